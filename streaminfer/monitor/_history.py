"""A bounded record of snapshots."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING

import numpy as np

from streaminfer._block import Array
from streaminfer._text import did_you_mean, listing
from streaminfer.errors import ConfigurationError
from streaminfer.inference._drawing import chosen_terms
from streaminfer.monitor._groups import Result, by_group
from streaminfer.monitor._plots import bands
from streaminfer.monitor._track import Band, Track, moments, rows_read

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class History:
    """Each coefficient, or a monitor's metric or feature, with its interval over time, in bounded memory.

    Parameters
    ----------
    max_points
        The most snapshots kept for a model. Past it they are thinned to an even spacing in rows, and in
        event time if there is one; the first and the newest always stay.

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
        """Record a snapshot. One with fewer rows than the last starts the record afresh.

        Parameters
        ----------
        snapshot
            A snapshot, or a dict of them by group.
        """
        for name, one in by_group(snapshot).items():
            if rows_read(one):
                self._tracks[name] = self._tracks.get(name, Track()).extended(one, self.max_points)

    def band(self, term: str, group: object = None) -> Band:
        """One term's estimate and interval over time.

        Parameters
        ----------
        term
            The term's name.
        group
            The group to read. It is needed only if the history has several.

        Returns
        -------
        Band
            The arrays `rows`, `estimate`, `lower` and `upper`, oldest first.
        """
        track = self._track(group)
        return track.band(chosen_terms(term, track.terms)[0])

    def times(self, group: object = None) -> Array:
        """The event time of each snapshot that was kept, to go with a `band`.

        Parameters
        ----------
        group
            The group to read. It is needed only if the history has several.

        Returns
        -------
        array
            NumPy's `datetime64` in UTC, oldest first; NaT if the model has no `time` column.
        """
        return moments(np.array([point.time for point in self._track(group).points]))

    def plot(
        self, terms: str | Sequence[str] | None = None, *, group: object = None, axis: str = "auto"
    ) -> Figure:
        """Draw each term's band over time, with the alarms marked. Needs the `plot` extra.

        Parameters
        ----------
        terms
            The terms to draw. By default the first 24, with those that an alarm names among them. A
            monitor's features are drawn if they have moved.
        group
            The group to draw. By default the first 8 are drawn over one another.
        axis
            `"time"` for event time, or `"rows"` for the rows learned. `"auto"` is event time if the model has
            a `time` column and its rows come roughly in order.

        Returns
        -------
        matplotlib.figure.Figure
            A new figure, with one panel for each term.
        """
        if group is None and len(self._tracks) > 1:
            return bands(dict(self._tracks), terms, axis)
        return bands({None if group is None else str(group): self._track(group)}, terms, axis)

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
