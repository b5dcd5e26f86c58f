"""One model's estimates over time, thinned so that their number is bounded."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._fit import Alarm
from streaminfer.inference._monitor_snapshot import MonitorSnapshot
from streaminfer.inference._snapshot import Snapshot
from streaminfer.inference._table import Table, table_fields

_MOST_ALARMS = 100
_WILD_SECONDS = 20 * 365 * 86_400


def effects_and_terms(snapshot: Snapshot) -> Table:
    """The effects come first, since the user asked for them by name."""
    effects = [row for row in snapshot.effects if row.term not in snapshot.terms]
    return Table(**table_fields([*effects, *snapshot], snapshot.level)) if effects else snapshot


def rows_read(snapshot: Snapshot) -> int:
    """The rows learned; for a monitor, the predictions, with or without a label."""
    return snapshot.labels.predictions if isinstance(snapshot, MonitorSnapshot) else snapshot.n


def seconds(time: str | None) -> float:
    """An event time as seconds since 1970; NaN if there is none."""
    return math.nan if time is None else int(np.datetime64(time.removesuffix("Z"), "ms").astype(int)) / 1000


def moments(times: Array) -> Array:
    """Seconds since 1970 as NumPy's `datetime64`."""
    return np.round(1000 * np.asarray(times, float)).astype("datetime64[ms]")


class Band(NamedTuple):
    """One term over time. Its values are NaN where it had not appeared or was not identified.

    Attributes
    ----------
    rows
        The number of rows learned at each snapshot that was kept. For a monitor's feature it is the number of
        predictions, with or without a label.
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
    read: int
    time: float
    positions: dict[str, int]
    values: Array


class Spacing(NamedTuple):
    """Points are worth keeping if they are this many rows apart, or this many seconds of event time."""

    rows: float = 0.0
    seconds: float = math.inf

    @classmethod
    def to_keep(cls, points: tuple[Point, ...], count: float) -> Spacing:
        """A spacing that leaves `count` of the points or fewer, besides the two ends."""
        rows = points[-1].rows + points[-1].read - points[0].rows - points[0].read
        steps = np.diff([point.time for point in points])
        span = float(steps[(steps > 0) & (steps < _WILD_SECONDS)].sum())
        return cls(2 * rows / count, 2 * span / count) if span else cls(rows / count)

    def separates(self, earlier: Point, later: Point) -> bool:
        rows = later.rows + later.read - earlier.rows - earlier.read
        return rows >= self.rows or later.time - earlier.time >= self.seconds


@dataclass(frozen=True)
class Track:
    """One model's points, kept apart by `spacing` but for the newest. Threads share it freely."""

    points: tuple[Point, ...] = ()
    spacing: Spacing = Spacing()  # noqa: RUF009
    alarms: tuple[Alarm, ...] = ()
    level: float = 0.95
    anytime: bool = False
    features: tuple[str, ...] = ()
    """The terms that are a monitor's features."""
    moved: tuple[str, ...] = ()

    @property
    def terms(self) -> tuple[str, ...]:
        return tuple(self.points[-1].positions) if self.points else ()

    @functools.cached_property
    def clock(self) -> Array:
        """Each point's place on an axis of event time, in seconds. It is NaN for a point that has none: its
        time was wild, or a later point has the same time or an earlier one."""
        times = np.array([point.time for point in self.points])
        later = np.fmin.accumulate(np.r_[times, np.inf][::-1])[::-1][1:]
        times[~(times < later)] = np.nan
        known = np.flatnonzero(np.isfinite(times))
        leaps = np.diff(times[known])
        if len(
            wild := np.flatnonzero(leaps > np.maximum(_WILD_SECONDS, 100 * (times[-1:] - times[known[1:]])))
        ):
            times[: known[wild[-1]] + 1] = np.nan
        return times

    @property
    def by_time(self) -> bool:
        """Whether event time makes the better axis. It does not if the rows are so far out of order that the
        clock has stood still for most of them."""
        placed = np.isfinite(self.clock)
        if placed.sum() < 2:
            return False
        counts = np.array([point[:2] for point in self.points])
        # The rows that came without moving the clock, and the most between two points of the axis.
        lost = np.diff(counts, axis=0)[~placed[:-1]].sum(axis=0)
        standing = np.diff(counts[placed], axis=0).max(axis=0)
        return bool((np.minimum(lost, standing) <= counts[-1] / 2).all())

    def extended(self, snapshot: Snapshot, most: int) -> Track:
        """The track with `snapshot` as its newest point, thinned to at most `most` points."""
        points, spacing, alarms, read = self.points, self.spacing, self.alarms, rows_read(snapshot)
        if points and (snapshot.n < points[-1].rows or read < points[-1].read):
            points, spacing, alarms = (), Spacing(), ()
        tables = [effects_and_terms(snapshot)]
        features: tuple[str, ...] = ()
        moved: tuple[str, ...] = ()
        if isinstance(snapshot, MonitorSnapshot):
            tables.append(snapshot.features)
            features, moved = snapshot.features.terms, tuple(move.term for move in snapshot.moved)
        terms = tables[0].terms + features
        same_terms = points and self.terms == terms
        positions = points[-1].positions if same_terms else {term: k for k, term in enumerate(terms)}
        if points and (
            points[-1][:2] == (snapshot.n, read) or (points[1:] and not spacing.separates(*points[-2:]))
        ):
            points = points[:-1]
        values = np.hstack([[table.estimate, table.lower, table.upper] for table in tables])
        points += (Point(snapshot.n, read, seconds(snapshot.time), positions, values),)
        if len(points) > most:
            spacing, kept = Spacing.to_keep(points, (most - 2) / 1.5), [points[0]]
            for point in points[1:-1]:
                if spacing.separates(kept[-1], point):
                    kept.append(point)
            points = (*kept[: most - 1], points[-1])
        alarms = (snapshot.alarms or alarms)[-_MOST_ALARMS:]
        return Track(points, spacing, alarms, snapshot.level, snapshot.anytime, features, moved)

    def band(self, term: str) -> Band:
        absent, feature = np.full(3, np.nan), term in self.features
        values = [p.values[:, p.positions[term]] if term in p.positions else absent for p in self.points]
        rows = [point.read if feature else point.rows for point in self.points]
        return Band(np.array(rows), *np.array(values).reshape(-1, 3).T)

    def rows_at(self, alarm: Alarm) -> tuple[float, float]:
        """The rows learned at an alarm's start and when it was raised. A monitor's alarms count predictions,
        which are ahead of its labelled rows."""
        rows, read = np.array([point[:2] for point in self.points]).T
        places = np.array([alarm.start, alarm.row])
        start, raised = (places - np.interp(places, read, read - rows)).tolist()
        return start, raised

    def time_at(self, read: int) -> float:
        """About when `read` rows had been read. NaN unless the points on either side are close in time."""
        known = np.isfinite(self.clock)
        times, counts = self.clock[known], np.array([point.read for point in self.points])[known]
        k = int(np.searchsorted(counts, read))
        if not self.by_time or not 0 < k < len(times) or times[k] - times[k - 1] > 0.15 * np.ptp(times):
            return math.nan
        return float(np.interp(read, counts, times))

    def leading_terms(self, most: int) -> list[str]:
        """At most `most` terms, in their own order, preferring those that an alarm names. A monitor's
        features are among them only if they have moved, or if it has no metrics yet."""
        alarmed = {term for alarm in self.alarms for term in alarm.terms}
        features = set(self.features)
        terms = [term for term in self.terms if term not in features]
        others = [term for term in dict.fromkeys((*self.moved, *self.features)) if term in alarmed]
        others += self.moved if terms else (*self.moved, *self.features)
        others = list(dict.fromkeys(others))[: max(most // 4, most - len(terms))]
        chosen = {*others, *sorted(terms, key=lambda term: term not in alarmed)[: most - len(others)]}
        return [term for term in self.terms if term in chosen]
