"""By how much dependence inflates the variance of a window's sum, and what that asks of an alarm."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array

PART = 25
"""The rows in a part, which is the unit of length here."""

# Dependence that fades within 4 parts is measured so well that the strict test can allow for it.
_SHORT_SCALE = 1
_FEWEST_STRETCHES = 6.0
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

    def at_least(self, other: Inflation) -> Inflation:
        """The greater of two measurements of the same windows, at each scale."""

        def greater(name: str, companion: str) -> list[Array]:
            theirs = getattr(other, name) > getattr(self, name)
            return [np.where(theirs, getattr(other, one), getattr(self, one)) for one in (name, companion)]

        (short, short_count), (own, own_count) = greater("short", "short_count"), greater("own", "own_count")
        longest, reach = greater("longest", "reach")
        return Inflation(short, short_count, own, own_count, longest, reach, self.past)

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


def inflation_at(lengths: Array, ratios: Array, counts: Array, past: Array) -> Inflation:
    """Over `lengths` parts, from measurements by scale, window and series.

    Scale k has stretches of `2 ** (k + 1)` parts.
    """
    wanted = np.log2(np.maximum(lengths, 2)) - 1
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
