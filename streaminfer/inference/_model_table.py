"""A table with the facts of the model behind it: all of a snapshot that is shown or exported."""

from __future__ import annotations

import dataclasses
import functools
from typing import Any

from streaminfer._block import Array
from streaminfer.errors import ConfigurationError
from streaminfer.inference._effects._sample_ratio import SampleRatio
from streaminfer.inference._effects._shown import ShownEffects
from streaminfer.inference._fit import Alarm
from streaminfer.inference._instruments import ConfidenceSet, FirstStage
from streaminfer.inference._parts import ConstraintResult, SplineKnots, WaldTest, plain
from streaminfer.inference._render import Page, describe_alarm, describe_clusters, number
from streaminfer.inference._statistics._statistics import Statistics
from streaminfer.inference._summary import Summary, summary_of
from streaminfer.inference._table import Table, bounds_header, table_cells, table_fields, warning_notes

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
    time: str | None = None
    variant: str | None = None
    sample_ratio: SampleRatio | None = None
    statistics: Statistics = Statistics()
    _shown: ShownEffects = ShownEffects()
    _clusters: tuple[tuple[str, int], ...] = ()
    _splines: tuple[tuple[str, SplineKnots], ...] = ()
    _absorbed: tuple[tuple[str, int], ...] = ()
    _first_stage: tuple[tuple[str, FirstStage], ...] = ()
    _anderson_rubin: ConfidenceSet | None = None

    @property
    def effects(self) -> Table:
        """The lifts and contrasts that the model was asked to show."""
        return Table(**table_fields(self._shown.rows(), self.level, self.warnings, "Effects"))

    @property
    def joint_tests(self) -> dict[str, WaldTest]:
        """For each category, and each interaction with one, the test that all its terms are zero."""
        return dict(self._joint_tests)

    @functools.cached_property
    def _joint_tests(self) -> dict[str, WaldTest]:
        return {}

    def summary(self) -> Summary:
        """The table of terms, with a joint test of each category and the statistics of the fit.

        Returns
        -------
        str
            What the command prints. A notebook shows it as tables.
        """
        return summary_of(self._page(), self.statistics, self._joint_tests, self.warnings)

    @property
    def clusters(self) -> dict[str, int]:
        """The number of clusters in each cluster column."""
        return dict(self._clusters)

    @property
    def splines(self) -> dict[str, SplineKnots]:
        """The knots of each spline, by its name in the formula."""
        return dict(self._splines)

    @property
    def absorbed(self) -> dict[str, int]:
        """The number of levels in each absorbed column."""
        return dict(self._absorbed)

    @property
    def first_stage(self) -> dict[str, FirstStage]:
        """For each endogenous term, how well the instruments predict it."""
        return dict(self._first_stage)

    def anderson_rubin(self) -> ConfidenceSet:
        """The confidence set of the one endogenous term that holds however weak the instruments are.

        Returns
        -------
        ConfidenceSet
            The values that the Anderson-Rubin test does not reject, at the snapshot's level.
        """
        if self._anderson_rubin is None:
            raise ConfigurationError(
                "An Anderson-Rubin interval needs rows, and a formula with one endogenous term, such as "
                f"y ~ x | price ~ cost. This snapshot has {len(self._first_stage)}."
            )
        return self._anderson_rubin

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
        if self.variant:
            result["variant"] = self.variant
        if self.time:
            result["time"] = self.time
        result |= self._shown.to_dict()
        if (statistics := self.statistics) or statistics.left_out:
            result["statistics"] = dict(statistics)
            marks = {
                "statistics_approximate": statistics.approximate,
                "statistics_left_out": statistics.left_out,
            }
            result |= {key: mark for key, mark in marks.items() if mark}
        if self._joint_tests:
            result["joint_tests"] = [
                {"term": name, "statistic": test.statistic, "df": test.df, "p_value": test.p_value}
                for name, test in self._joint_tests.items()
            ]
        if self.sample_ratio is not None:
            result["sample_ratio"] = dataclasses.asdict(self.sample_ratio)
        if self.clusters:
            result["clusters"] = self.clusters
        if self._splines:
            result["splines"] = {name: dataclasses.asdict(knots) for name, knots in self._splines}
        if self._absorbed:
            result["absorbed"] = self.absorbed
        if self._first_stage:
            result["first_stage"] = {term: dataclasses.asdict(stage) for term, stage in self._first_stage}
        if self._anderson_rubin is not None:
            result["anderson_rubin"] = dataclasses.asdict(self._anderson_rubin)
        if self.constraints:
            for term, fixed in zip(terms, self.fixed, strict=True):
                term["fixed"] = fixed
            result["constraints"] = [dataclasses.asdict(constraint) for constraint in self.constraints]
            result |= {"feasibility": self.feasibility, "stationarity": self.stationarity}
        return {key: plain(value) for key, value in result.items()}

    def _page(self) -> Page:
        title = self.model + f", {self.variant}" * bool(self.variant)
        if self.formula is not None:
            title += f": {self.formula}"
        if self.event is not None:
            title += f"  (event: {self.event})"
        facts = [f"n = {self.n:,}"]
        if self.time:
            facts[0] += f" up to {self.time}"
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
        if (effects := self.effects).terms:
            tables.append(cells := table_cells(effects))
            cells[0][0] = "effect"
        notes = describe_panel(self) + [f"{self.sample_ratio}."] * (self.sample_ratio is not None)
        notes += [f"Knots of {name}: {knots}." for name, knots in self._splines]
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


def describe_panel(table: ModelTable) -> list[str]:
    """A sentence each on the absorbed columns, the first stages and the Anderson-Rubin interval."""
    columns = ", ".join(f"{column} ({count:,} levels)" for column, count in table.absorbed.items())
    notes = [f"Absorbed: {columns}."] if columns else []
    notes += [f"First stage of {term}: F = {stage.f:.4g}." for term, stage in table.first_stage.items()]
    if len(table.first_stage) == 1:
        found = table.anderson_rubin()
        notes.append(f"Anderson-Rubin interval of {found.term}: {found}.")
    return notes
