"""A bounded record of snapshots."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np

from streaminfer._block import Array
from streaminfer._text import did_you_mean, listing
from streaminfer.errors import ConfigurationError
from streaminfer.inference._fit import Alarm
from streaminfer.inference._snapshot import Snapshot

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Result: TypeAlias = Snapshot | Mapping[Any, Snapshot]
"""One model's snapshot, or one for each group."""

_MOST_ALARMS = 100


def by_group(result: Result) -> dict[str | None, Snapshot]:
    """The snapshots by group name; a lone snapshot is under None."""
    if isinstance(result, Snapshot):
        return {None: result}
    if isinstance(result, Mapping) and all(isinstance(value, Snapshot) for value in result.values()):
        return {str(name): snapshot for name, snapshot in result.items()}
    raise ConfigurationError(f"Expected the result of model.snapshot(), not a {type(result).__name__}.")


class Band(NamedTuple):
    """One term over time. It is NaN where the term had not appeared or was not identified."""

    rows: Array
    estimate: Array
    lower: Array
    upper: Array


class Point(NamedTuple):
    rows: int
    positions: dict[str, int]
    values: Array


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

    def extended(self, snapshot: Snapshot, most: int) -> Track:
        points, spacing, alarms = self.points, self.spacing, self.alarms
        if points and snapshot.n < points[-1].rows:
            points, spacing, alarms = (), 0.0, ()
        same_terms = points and self.terms == snapshot.terms
        positions = points[-1].positions if same_terms else {term: k for k, term in enumerate(snapshot.terms)}
        if points and (
            points[-1].rows == snapshot.n or (points[1:] and points[-1].rows - points[-2].rows < spacing)
        ):
            points = points[:-1]
        points += (
            Point(snapshot.n, positions, np.array([snapshot.estimate, snapshot.lower, snapshot.upper])),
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


class History:
    """Each coefficient and its interval over time, in bounded memory.

    Parameters
    ----------
    max_points
        The most snapshots kept for a model. Past it they are thinned to an even spacing in rows; the first
        and the newest always stay.

    Examples
    --------
    >>> import streaminfer as si
    >>> model, history = si.LinearRegression("y ~ 1"), si.History()
    >>> for y in [1.0, 3.0, 8.0]:
    ...     model.learn_one({"y": y})
    ...     history.add(model.snapshot())
    >>> band = history.band("Intercept")
    >>> band.rows.tolist(), band.estimate.round(6).tolist()
    ([1, 2, 3], [1.0, 2.0, 4.0])
    """

    def __init__(self, max_points: int = 300) -> None:
        if not isinstance(max_points, Integral) or max_points < 4:
            raise ConfigurationError(f"max_points must be a whole number, at least 4, not {max_points!r}.")
        self.max_points: int = max_points
        self._tracks: dict[str | None, Track] = {}

    def add(self, snapshot: Result) -> None:
        """Record a snapshot, or a dict of them by group. One with fewer rows than the last starts afresh."""
        for name, one in by_group(snapshot).items():
            if one.n:
                self._tracks[name] = self._tracks.get(name, Track()).extended(one, self.max_points)

    def band(self, term: str, group: object = None) -> Band:
        """The arrays `rows`, `estimate`, `lower` and `upper` of one term."""
        track = self._track(group)
        return track.band(chosen_terms(term, track.terms)[0])

    def plot(self, terms: str | Sequence[str] | None = None, *, group: object = None) -> Figure:
        """Draw each term's band against the rows learned, with the alarms marked. Needs the `plot` extra.

        Parameters
        ----------
        terms
            The terms to draw. By default the first 24, with those that an alarm names among them.
        group
            The group to draw. By default the first 8 are drawn over one another.
        """
        from streaminfer.monitor._plots import bands

        if group is None and len(self._tracks) > 1:
            return bands(dict(self._tracks), terms)
        return bands({None if group is None else str(group): self._track(group)}, terms)

    def _track(self, group: object) -> Track:
        if not self._tracks:
            raise ConfigurationError("This history is empty. Add a snapshot with at least one row to it.")
        if group is None and len(self._tracks) == 1:
            return next(iter(self._tracks.values()))
        name = None if group is None else str(group)
        if name in self._tracks:
            return self._tracks[name]
        if None in self._tracks:
            raise ConfigurationError("This history has no groups.")
        names = list(self._tracks)
        raise ConfigurationError(
            f"group must be one of {listing(names)}, not {group!r}.{did_you_mean(group, names)}"
        )


def chosen_terms(wanted: str | Sequence[str], known: Sequence[str]) -> list[str]:
    """The terms that a user named, in the model's spelling."""
    from streaminfer.constraints._expression import find_term

    names = [wanted] if isinstance(wanted, str) else list(wanted)
    if not names:
        raise ConfigurationError("terms is empty, so there is nothing to draw.")
    return [known[find_term(str(name), tuple(known))] for name in names]
