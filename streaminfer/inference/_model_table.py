"""A table with the facts of the model behind it: all of a snapshot that is shown or exported."""

from __future__ import annotations

import dataclasses
from typing import Any

from streaminfer._block import Array
from streaminfer.inference._fit import Alarm
from streaminfer.inference._parts import ConstraintResult, plain
from streaminfer.inference._render import Page, describe_alarm, describe_clusters, number
from streaminfer.inference._table import Table, bounds_header, table_cells, warning_notes

_ALARMS_SHOWN = 5


class ModelTable(Table):
    """The base of `Snapshot`, which documents these attributes and adds what is computed on request."""

    n: int
    skipped: int
    effective_n: float
    anytime: bool
    anytime_rows: int | None
    model: str
    formula: str | None
    method: str
    covariance_kind: str
    event: object
    alarms: tuple[Alarm, ...]
    constraints: tuple[ConstraintResult, ...]
    fixed: Array
    feasibility: float | None
    stationarity: float | None
    _clusters: tuple[tuple[str, int], ...] = ()

    @property
    def clusters(self) -> dict[str, int]:
        """The number of clusters in each cluster column."""
        return dict(self._clusters)

    def to_dict(self) -> dict[str, Any]:
        """The snapshot as plain data that is strict JSON.

        Returns
        -------
        dict
            The facts of the model, with the lists `terms`, `warnings`, `alarms` and, if there are any,
            `constraints`. None stands for NaN and for infinity.
        """
        terms = [dataclasses.asdict(row) for row in self]
        result = {
            "n": self.n,
            "skipped": self.skipped,
            "level": self.level,
            "method": self.method,
            "model": self.model,
            "formula": self.formula,
            "covariance": self.covariance_kind,
            "anytime": self.anytime,
            "anytime_rows": self.anytime_rows,
            "effective_n": self.effective_n,
            "event": self.event,
            "terms": terms,
            "warnings": [dataclasses.asdict(warning) for warning in self.warnings],
            "alarms": [dataclasses.asdict(alarm) for alarm in self.alarms],
        }
        if self.clusters:
            result["clusters"] = self.clusters
        if self.constraints:
            for term, fixed in zip(terms, self.fixed, strict=True):
                term["fixed"] = fixed
            result["constraints"] = [dataclasses.asdict(constraint) for constraint in self.constraints]
            result |= {"feasibility": self.feasibility, "stationarity": self.stationarity}
        return {key: plain(value) for key, value in result.items()}

    def _page(self) -> Page:
        title = self.model if self.formula is None else f"{self.model}: {self.formula}"
        if self.event is not None:
            title += f"  (event: {self.event})"
        facts = [f"n = {self.n:,}"]
        if self.skipped:
            facts.append(f"{self.skipped:,} skipped")
        if self.effective_n != self.n:
            facts.append(f"effective n = {self.effective_n:,.0f}")
        facts += describe_clusters(self.clusters)
        facts += [self.method, f"{self.covariance_kind} covariance"]
        heading = [title, ", ".join(facts)]
        if self.anytime:
            heading.append(f"Anytime intervals and p-values, tuned for {self.anytime_rows:,} rows")

        cells = table_cells(self)
        for row, fixed, std_error in zip(cells[1:], self.fixed, self.std_error, strict=True):
            if fixed or (self.constraints and std_error == 0):
                row[2:] = "fixed" if fixed else "at bound", "", "", ""
        tables = [cells] if self.terms else []
        notes = []
        if self.constraints:
            cells = [["constraint", "multiplier", "std error", *bounds_header(self), "active"]]
            for c in self.constraints:
                values = (c.multiplier, c.std_error, c.lower, c.upper)
                cells.append([c.constraint, *map(number, values), "yes" if c.active else "no"])
            tables.append(cells)
            notes.append(
                f"residuals: feasibility {self.feasibility:.1e}, stationarity {self.stationarity:.1e}"
            )
        if (earlier := len(self.alarms) - _ALARMS_SHOWN) > 0:
            notes.append(f"Earlier alarms not shown: {earlier:,}.")
        notes += map(describe_alarm, self.alarms[-_ALARMS_SHOWN:])
        return Page(heading, tables, [*notes, *warning_notes(self)])
