"""One model's estimates over time, thinned so that their number is bounded."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._fit import Alarm
from streaminfer.inference._snapshot import Snapshot
from streaminfer.inference._table import Table, table_fields

_MOST_ALARMS = 100


def effects_and_terms(snapshot: Snapshot) -> Table:
    """All that is followed over time. The effects come first, since the user asked for them by name."""
    effects = [row for row in snapshot.effects if row.term not in snapshot.terms]
    return Table(**table_fields([*effects, *snapshot], snapshot.level)) if effects else snapshot


class Band(NamedTuple):
    """One term over time. Its values are NaN where it had not appeared or was not identified.

    Attributes
    ----------
    rows
        The number of rows learned at each snapshot that was kept.
    estimate, lower, upper
        The term's estimate and the ends of its interval at each of them.
    """

    rows: Array
    estimate: Array
    lower: Array
    upper: Array


class Point(NamedTuple):
    """One snapshot. `values` has the rows estimate, lower and upper; `positions` gives a term's column."""

    rows: int
    positions: dict[str, int]
    values: Array
    time: str | None = None


@dataclass(frozen=True)
class Track:
    """One model's points, `spacing` rows or more apart but for the newest. Threads share it freely."""

    points: tuple[Point, ...] = ()
    spacing: float = 0.0
    alarms: tuple[Alarm, ...] = ()
    level: float = 0.95
    anytime: bool = False

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.points[-1].positions) if self.points else ()

    @property
    def times(self) -> Array:
        """Each point's event time in UTC; NaT if the model has no `time` column."""
        return np.array([(point.time or "NaT").removesuffix("Z") for point in self.points], "datetime64[ms]")

    def extended(self, snapshot: Snapshot, most: int) -> Track:
        """The track with `snapshot` as its newest point, thinned to at most `most` points."""
        points, spacing, alarms = self.points, self.spacing, self.alarms
        if points and snapshot.n < points[-1].rows:
            points, spacing, alarms = (), 0.0, ()
        table = effects_and_terms(snapshot)
        same_terms = points and self.terms == table.terms
        positions = points[-1].positions if same_terms else {term: k for k, term in enumerate(table.terms)}
        if points and (
            points[-1].rows == snapshot.n or (points[1:] and points[-1].rows - points[-2].rows < spacing)
        ):
            points = points[:-1]
        points += (
            Point(
                snapshot.n,
                positions,
                np.array([table.estimate, table.lower, table.upper]),
                snapshot.time,
            ),
        )
        if len(points) > most:
            spacing = 1.5 * (snapshot.n - points[0].rows) / (most - 2)
            kept = [points[0]]
            for point in points[1:-1]:
                if point.rows - kept[-1].rows >= spacing:
                    kept.append(point)
            points = (*kept, points[-1])
        return Track(
            points, spacing, (snapshot.alarms or alarms)[-_MOST_ALARMS:], snapshot.level, snapshot.anytime
        )

    def band(self, term: str) -> Band:
        absent = np.full(3, np.nan)
        values = [p.values[:, p.positions[term]] if term in p.positions else absent for p in self.points]
        return Band(np.array([point.rows for point in self.points]), *np.array(values).reshape(-1, 3).T)

    def leading_terms(self, most: int) -> list[str]:
        """At most `most` terms, in their own order, preferring those that an alarm names."""
        alarmed = {term for alarm in self.alarms for term in alarm.terms}
        chosen = set(sorted(self.terms, key=lambda term: term not in alarmed)[:most])
        return [term for term in self.terms if term in chosen]
