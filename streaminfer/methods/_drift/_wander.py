"""How far a stream wanders by itself, measured from its own past, and what that asks of an alarm.

The sum of `n` independent scores has `n` times the variance of one. If nearby rows move together it has more,
by an *inflation* that grows with `n` until the dependence has faded. `Wander` keeps the running sum of each
watched series at a few hundred knots, which are sparser with age. That gives the inflation at every scale.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record

PART = 25
"""The rows in a part, which is the unit of length here."""

_KNOTS = 96  # at each scale
_LONGEST = 2**13  # parts between knots
# Dependence that fades within 4 parts is measured so well that the strict test can allow for it.
_SHORT_SCALE = 1
_FEWEST_STRETCHES = 6.0
_LOUDEST = 4.0
# Rows count as dependent past this inflation.
_DEPENDENT = 2.5
# On dependent rows a change must last this many times the rows that are worth one, and follow this many
# parts. That is waived if it is plain: this many times as large as it needs to be.
_LASTING, _SHORTEST_PAST, _PLAIN = 16.0, 80, 2.5
# Dependence may be weak and yet long, so a change must also outlast a swing this many times.
_OUTLASTS = 4.0
# Past the longest scale measured, inflation is taken to grow at least as this power of the length.
_GROWTH = 0.5
# A critical value rises by this over the number of stretches behind its variance, as Student's t does.
_DOUBT = 4.0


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

        They are that `share` of the rows behind the fit. A fit that bends to them hides their wander, and a
        burst of noise would be all that is measured, so both count less.
        """
        calm = np.minimum(_LOUDEST * PART / np.maximum(variance, 1e-300), 1.0) * max(1 - share, 0.2) ** 2
        steps = np.arange(1, len(parts) + 1)
        knots = np.append(self.knots, self.now + steps)
        sums = np.vstack([self.sums, self.sums[-1] + np.cumsum(parts, axis=0) * np.sqrt(calm)])
        variances = np.vstack([self.variances, self.variances[-1] + np.outer(steps, calm * variance)])
        # `k & -k` is the largest power of 2 that divides k.
        spacing = np.where(knots > 0, np.minimum(knots & -knots, _LONGEST), _LONGEST)
        kept = knots[-1] - knots <= _KNOTS * spacing
        return Wander(self.names, knots[kept], sums[kept], variances[kept])

    def without_last(self, parts: int) -> Wander:
        count = max(int(np.searchsorted(self.knots, self.now - parts, side="right")), 1)
        return replace(
            self, knots=self.knots[:count], sums=self.sums[:count], variances=self.variances[:count]
        )

    def measured(self, spans: Array, scales: Array) -> Inflation:
        """The inflation over `scales` parts, from what came before each of the last `spans` parts."""
        steps = 2 ** np.arange(max(min(self.now // 8, _LONGEST).bit_length(), 1))[:, None]
        # Stretches of two steps, which overlap by half: a row of them for each scale.
        edges = (self.now // steps - np.arange(_KNOTS)) * steps
        places = np.minimum(np.searchsorted(self.knots, edges), len(self.knots) - 1)
        known = self.knots[places] == edges
        used = (known[:, 2:] & known[:, :-2])[:, None] & (edges[:, None, :-2] <= self.now - spans[:, None])
        used = used.astype(float)
        sums, variances = (path[places[:, :-2]] - path[places[:, 2:]] for path in (self.sums, self.variances))
        expected = used @ variances
        counts = expected**2 / np.maximum(used @ variances**2, 1e-300) / 1.5
        ratios = np.maximum(used @ sums**2 / np.maximum(expected, 1e-300), 1.0)
        return _inflation(ratios, counts, np.log2(np.maximum(scales, 2)) - 1, self.now - spans)

    def persists(self, spans: Array) -> Array:
        """Whether each series has leant one way all through each of the last `spans` parts."""
        cuts = self.now - np.outer(spans, [1, 2 / 3, 1 / 3, 0])
        places = np.minimum(np.searchsorted(self.knots, cuts), len(self.knots) - 1)
        thirds = np.diff(self.sums[places], axis=1)
        shares = np.diff(self.knots[places], axis=1) / np.maximum(spans, 1)[:, None]
        whole = thirds.sum(axis=1, keepdims=True)
        return (thirds * whole >= whole**2 * shares[:, :, None] / 3).all(axis=1)


@dataclass(frozen=True)
class Inflation:
    """Arrays of windows by series. Each count is how many independent stretches a measurement rests on."""

    short: Array
    short_count: Array
    own: Array
    """At the window's own scale."""
    own_count: Array
    longest: Array
    """The greatest at any scale that could be measured."""
    reach: Array
    """The rows over which the inflation comes to half of that: about how long a swing lasts."""
    past: Array
    """The parts before each window."""

    @property
    def dependent(self) -> Array:
        return self.longest > _DEPENDENT * (1 + 3 / np.sqrt(self.short_count))

    @property
    def likely(self) -> Array:
        """The factor for a change's standard error. Long scales are noisy, so independent rows do without."""
        return np.where(self.dependent, self.own, self.short)

    def borrowed(self, mixes: Array) -> Inflation:
        """For windows with `mixes` times the usual share of the rows that bear on each series.

        Dependence follows that share: a level that was scattered may come in a run. Such a series, like one
        with no past, is allowed the strongest dependence that any has shown.
        """
        shares = np.clip(np.nan_to_num(mixes, nan=np.inf) / 1.5 - 1, 0.0, 1.0)
        shares = np.where(self.short_count > 1, shares, 1.0)
        short, own, longest = (
            values + shares * (values.max(axis=1, keepdims=True) - values)
            for values in (self.short, self.own, self.longest)
        )
        short_count, own_count = (
            np.where(self.short_count > 1, counts, counts.max(axis=1, keepdims=True))
            for counts in (self.short_count, self.own_count)
        )
        return Inflation(short, short_count, own, own_count, longest, self.reach, self.past)

    def needed(self, strict: float, lenient: float) -> Array:
        """The z statistic, worked out as for independent rows, that a change must pass.

        It must pass the `strict` critical value under short dependence, and the `lenient` one under all the
        wander at its own scale. A stream has too few weeks to show what one in a million looks like.
        """
        doubt = (1 - 1 / self.short) * (strict**2 + 1) / (4 * self.short_count)
        return np.maximum(
            strict * np.sqrt(self.short) * (1 + doubt),
            lenient * np.sqrt(self.own) * (1 + _DOUBT / self.own_count),
        )

    def upholds(
        self,
        z: Array,
        rows: Array,
        persists: Array,
        strict: float,
        lenient: float,
        values: Array | None = None,
    ) -> Array:
        """Which `z` statistics stand, for comparisons that are worth `rows` rows, of which `values` count."""
        plainness = z**2 / (rows[:, None] if values is None else values)
        # The variance behind z includes the square of the shift itself, which is no part of the wander.
        margin = z / np.sqrt(np.maximum(1 - plainness, 0.1)) / self.needed(strict, lenient)
        # Where some terms swing often, the others do now and then.
        swings = np.maximum(self.longest, self.own)
        swings = np.sqrt(swings * swings.max(axis=1, keepdims=True))
        shortest = np.maximum(_LASTING * swings, _OUTLASTS * self.reach * self.dependent)
        lasting = persists & (rows[:, None] >= shortest) & (self.past >= _SHORTEST_PAST)
        return (margin > 1) & (lasting | (margin > _PLAIN) | ~self.dependent.any(axis=1, keepdims=True))


def _inflation(ratios: Array, counts: Array, wanted: Array, past: Array) -> Inflation:
    """From measurements by scale, window and series. Scale k has stretches of `2 ** (k + 1)` parts."""
    scales = np.arange(len(ratios))[:, None, None]
    sound = counts >= _FEWEST_STRETCHES
    first, last = sound.argmax(axis=0), len(sound) - 1 - sound[::-1].argmax(axis=0)
    none = ~sound.any(axis=0)
    first[none] = last[none] = counts.argmax(axis=0)[none]

    def at(values: Array, scale: Array) -> Array:
        return np.take_along_axis(values, scale[None], axis=0)[0]

    # Beyond the longest scale that was measured, the inflation goes on growing as it did up to it.
    lower = np.maximum(last - 2, first)
    growth = np.log2(at(ratios, last) / at(ratios, lower)) / np.maximum(last - lower, 1)
    growth = np.where(last > lower, np.clip(growth, _GROWTH, 1.0), 1.0)

    def inflation(scale: Array) -> tuple[Array, Array]:
        within = np.clip(scale, first, last)
        below, above = np.floor(within).astype(int), np.ceil(within).astype(int)
        ratio = at(ratios, below) * (at(ratios, above) / at(ratios, below)) ** (within - below)
        excess = (ratio - 1) * 2 ** (growth * np.maximum(scale - last, 0))
        return 1 + excess, np.maximum(at(counts, below), 1.0)

    longest = np.where((scales >= first) & (scales <= last), ratios, 1.0).max(axis=0)
    reach = 2 * PART * 2 ** ((scales >= first) & (ratios >= longest / 2)).argmax(axis=0)
    short = inflation(np.full(first.shape, _SHORT_SCALE))
    return Inflation(*short, *inflation(wanted[:, None]), longest, reach, past[:, None])
