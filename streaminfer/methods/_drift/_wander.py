"""How far a stream wanders by itself, measured from its own past.

The sum of `n` independent scores has `n` times the variance of one. If nearby rows move together it has more,
by an *inflation* that grows with `n` until the dependence has faded. `Wander` keeps the running sum of each
watched series at a few hundred knots, which are sparser with age. That gives the inflation at every scale.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record
from streaminfer.methods._drift._inflation import PART, Inflation, inflation_at

_KNOTS = 96  # at each scale
_LONGEST = 2**13  # parts between knots
_SPACINGS = 2 ** np.arange(_LONGEST.bit_length())[:, None]
_LOUDEST = 4.0


@record("drift-wander", since=2)
class Wander:
    """For each of `names`, the scores' sum up to each knot, and its variance were the rows independent."""

    names: tuple[str, ...]
    knots: Array
    sums: Array
    variances: Array

    @staticmethod
    def empty() -> Wander:
        return Wander((), np.zeros(1, dtype=np.int64), np.zeros((1, 0)), np.zeros((1, 0)))

    @property
    def now(self) -> int:
        return int(self.knots[-1])

    def renamed(self, names: tuple[str, ...]) -> Wander:
        """For the series `names`, of which the new ones have no past."""
        if names == self.names:
            return self
        places = {name: k for k, name in enumerate(self.names)}
        columns = [places.get(name, -1) for name in names]
        sums, variances = (np.pad(old, ((0, 0), (0, 1)))[:, columns] for old in (self.sums, self.variances))
        return Wander(names, self.knots, sums, variances)

    def extended(self, parts: Array, variance: Array, share: float) -> Wander:
        """With the sums of further `parts`, each of `variance`, in units where a typical row's is 1.

        They are that `share` of the rows behind the fit.
        """
        calm = _calm(variance, share)
        knots = np.concatenate([self.knots, np.arange(self.now + 1, self.now + len(parts) + 1)])
        # `k & -k` is the largest power of 2 that divides k.
        spacing = np.where(knots > 0, np.minimum(knots & -knots, _LONGEST), _LONGEST)
        kept = np.flatnonzero(knots[-1] - knots <= _KNOTS * spacing)
        old = int(np.searchsorted(kept, len(self.knots)))
        steps = knots[kept[old:]] - self.now
        sums, variances = (path.take(kept, axis=0, mode="clip") for path in (self.sums, self.variances))
        sums[old:] += np.cumsum(parts, axis=0)[steps - 1] * np.sqrt(calm)
        variances[old:] += steps[:, None] * (calm * variance)
        return Wander(self.names, knots[kept], sums, variances)

    def inserted(self, places: Array, scores: Array, share: float) -> Wander:
        """With rows that belong at `places`, counted in rows, which may lie before or after `now`."""
        scores = scores * np.sqrt(_calm(PART * np.mean(scores**2, axis=0), share))
        order = np.argsort(places)
        parts, scores = places[order] // PART, scores[order]
        knots = _knots(max(self.now, int(parts[-1]) + 1))
        old, new = np.searchsorted(self.knots, knots, side="right") - 1, np.searchsorted(parts, knots)
        sums, variances = (
            path[old] + np.vstack([np.zeros(len(self.names)), np.cumsum(values, axis=0)])[new]
            for path, values in ((self.sums, scores), (self.variances, scores**2))
        )
        return Wander(self.names, knots, sums, variances)

    def without_last(self, parts: int) -> Wander:
        count = max(int(np.searchsorted(self.knots, self.now - parts, side="right")), 1)
        return replace(
            self, knots=self.knots[:count], sums=self.sums[:count], variances=self.variances[:count]
        )

    def measured(self, spans: Array, scales: Array) -> Inflation:
        """The inflation over `scales` parts, from what came before each of the last `spans` parts."""
        return inflation_at(scales, *self.ratios(spans), self.now - spans)

    def ratios(self, spans: Array) -> tuple[Array, Array]:
        """By scale, span and series: the inflation before the last `spans` parts, and the stretches in it."""
        steps = _SPACINGS[: max((self.now // 8).bit_length(), 1)]
        # Stretches of two steps, which overlap by half: a row of them for each scale.
        edges = (self.now // steps - np.arange(_KNOTS)) * steps
        places = np.minimum(np.searchsorted(self.knots, edges), len(self.knots) - 1)
        known = self.knots[places] == edges
        used = (known[:, 2:] & known[:, :-2])[:, None] & (edges[:, None, :-2] <= self.now - spans[:, None])
        used = used.astype(float)
        sums, variances = (path[places[:, :-2]] - path[places[:, 2:]] for path in (self.sums, self.variances))
        expected = used @ variances
        counts = expected**2 / np.maximum(used @ variances**2, 1e-300) / 1.5
        return np.maximum(used @ sums**2 / np.maximum(expected, 1e-300), 1.0), counts

    def persists(self, spans: Array) -> Array:
        """Whether each series has leant one way all through each of the last `spans` parts."""
        cuts = self.now - np.outer(spans, [1, 2 / 3, 1 / 3, 0])
        places = np.minimum(np.searchsorted(self.knots, cuts), len(self.knots) - 1)
        thirds = np.diff(self.sums[places], axis=1)
        shares = np.diff(self.knots[places], axis=1) / np.maximum(spans, 1)[:, None]
        whole = thirds.sum(axis=1, keepdims=True)
        return (thirds * whole >= whole**2 * shares[:, :, None] / 3).all(axis=1)


def _calm(variance: Array, share: float) -> Array:
    """How much parts of `variance` count, if they are that `share` of the rows behind the fit.

    A fit that bends to them hides their wander, and a burst of noise would be all that is measured.
    """
    return np.minimum(_LOUDEST * PART / np.maximum(variance, 1e-300), 1.0) * max(1 - share, 0.2) ** 2


def _knots(now: int) -> Array:
    """The knots that are kept after `now` parts: the newest multiples of each power of 2."""
    knots = np.unique((now // _SPACINGS - np.arange(_KNOTS + 1)) * _SPACINGS)
    return knots[knots >= 0]
