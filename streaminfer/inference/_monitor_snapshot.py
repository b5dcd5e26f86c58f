"""The result of a `ModelMonitor`: a snapshot of metrics, with its features, labels and calibration."""

from __future__ import annotations

import dataclasses
from dataclasses import dataclass
from typing import Any

from streaminfer.inference._parts import Estimate, plain
from streaminfer.inference._render import Page, number
from streaminfer.inference._snapshot import Snapshot
from streaminfer.inference._table import Table, table_cells

_FEATURES_SHOWN, _MOVES_SHOWN = 40, 10


@dataclass(frozen=True, slots=True)
class Move:
    """A feature's mean, level share or missing rate that has changed, as an entry of `moved`.

    Attributes
    ----------
    feature, term
        The column, and its row of the `features` table, such as "share[country=FR]".
    start
        About the first prediction after the change, counting from 1.
    before, after
        The term's value up to `start`, and from there on.
    change, std_error
        `after - before`, and its standard error, which allows for dependent rows.
    size
        The change in standard deviations of one row's value.
    """

    feature: str
    term: str
    start: int
    before: float
    after: float
    change: float
    std_error: float
    size: float


@dataclass(frozen=True, slots=True)
class LabelCounts:
    """What has become of the predictions and labels that a monitor has read.

    Attributes
    ----------
    predictions
        The predictions read, without repeats. The features are theirs.
    scored
        Those that have their label. The metrics are theirs.
    waiting_predictions, waiting_labels
        Those that wait for their other half.
    expired_predictions, expired_labels
        Those that waited too long, or among too many, and were dropped.
    repeated
        The rows that were left out because their id had already brought the same half.
    """

    predictions: int = 0
    scored: int = 0
    waiting_predictions: int = 0
    waiting_labels: int = 0
    expired_predictions: int = 0
    expired_labels: int = 0
    repeated: int = 0


@dataclass(frozen=True, slots=True)
class CalibrationPoint:
    """About a tenth of the rows, with neighbouring predictions: one point of a calibration plot.

    Attributes
    ----------
    predicted, observed
        Their mean prediction, and their mean label: for a classifier, the share of events.
    lower, upper
        An interval for `observed`, at the snapshot's level. It holds for one look.
    share
        Their share of all rows.
    """

    predicted: float
    observed: float
    lower: float
    upper: float
    share: float


class MonitorSnapshot(Snapshot):
    """A `Snapshot` whose terms are a deployed model's metrics. Immutable.

    It has every attribute of a `Snapshot`, where `n` counts the predictions that are scored, and these.

    Attributes
    ----------
    task
        "classification" or "regression".
    features
        A table of each feature's `mean[age]` or `share[country=FR]`, and its `missing[age]` rate. The
        snapshot finds those names too.
    moved
        The features' terms that have changed, each a `Move`, the largest first.
    labels
        The `LabelCounts`.
    """

    task: str
    features: Table
    moved: tuple[Move, ...]
    labels: LabelCounts
    _calibration: tuple[tuple[str, tuple[CalibrationPoint, ...]], ...]

    @property
    def calibration(self) -> dict[str, tuple[CalibrationPoint, ...]]:
        """The points of a calibration plot, for each column of predictions."""
        return dict(self._calibration)

    def __getitem__(self, term: str | int) -> Estimate:
        return self.features[term] if term in self.features.terms else super().__getitem__(term)

    def __contains__(self, term: object) -> bool:
        return term in self.features.terms or super().__contains__(term)

    def to_dict(self) -> dict[str, Any]:
        """The snapshot as plain data that is strict JSON.

        Returns
        -------
        dict
            That of any snapshot, with `task`, `labels`, `features`, `moved` and `calibration`.
        """
        calibration = {name: list(map(dataclasses.asdict, points)) for name, points in self._calibration}
        more = {
            "task": self.task,
            "labels": dataclasses.asdict(self.labels),
            "features": list(map(dataclasses.asdict, self.features)),
            "moved": list(map(dataclasses.asdict, self.moved)),
            "calibration": calibration,
        }
        return super().to_dict() | {key: plain(value) for key, value in more.items()}

    def _page(self) -> Page:
        page, counts = super()._page(), self.labels
        heading = [line.replace(f", {self.method},", ",") for line in page.heading]
        if counts != LabelCounts(self.n, self.n):
            fields = dataclasses.asdict(counts).items()
            heading.append(", ".join(f"{n:,} {name.replace('_', ' ')}" for name, n in fields if n))
        tables = [
            [["" if cell == "NaN" and k == 5 else cell for k, cell in enumerate(row)] for row in table]
            for table in page.tables
        ]
        notes = []
        if self.features.terms:
            header, *rows = (row[:-1] for row in table_cells(self.features))
            tables.append([["feature", *header[1:]], *rows[:_FEATURES_SHOWN]])
            if len(rows) > _FEATURES_SHOWN:
                notes.append(f"Feature terms not shown: {len(rows) - _FEATURES_SHOWN:,}.")
            if not self.moved:
                notes.append("No feature has moved.")
        if self.moved:
            tables.append([["moved", "before", "after", "change", "in SDs", "from row"]])
            for move in self.moved[:_MOVES_SHOWN]:
                values = map(number, (move.before, move.after, move.change))
                tables[-1].append([move.term, *values, f"{move.size:+.2f}", f"{move.start:,}"])
            if len(self.moved) > _MOVES_SHOWN:
                notes.append(f"Smaller moves not shown: {len(self.moved) - _MOVES_SHOWN:,}.")
        return Page(heading, tables, [*notes, *page.notes])
