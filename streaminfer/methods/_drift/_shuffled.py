"""Dependence between rows that come in another order than they happened in, as those with late labels do.

Shuffling parts neighbours, so the rows seem independent while their sums wander as far as ever. The wander is
therefore measured in the rows' own order too. The tests keep to the order of arrival: the newest rows in
their own order are only those with quick labels, which may always differ from the rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streaminfer._block import Array, widened
from streaminfer._records import record
from streaminfer.methods._drift._inflation import PART, Inflation, inflation_at
from streaminfer.methods._drift._means import mean_of, noise_of, sums_of
from streaminfer.methods._drift._wander import Wander

OWN_PLACE = "own place"
"""The role that holds a row's place in the order in which the rows happened."""


@record("drift-shuffled", since=2)
class Shuffled:
    """The wander of the rows in their own order. It takes those from place `since` on, which have `sums`."""

    wander: Wander = Wander.empty()
    since: int = 0
    sums: Array | None = None

    def added(self, names: tuple[str, ...], places: Array, values: Array, weights: Array) -> Shuffled:
        wander, fresh = self.wander.renamed(names), places >= self.since
        if not fresh.any():
            return replace(self, wander=wander)
        places, values, weights = places[fresh], values[fresh], weights[fresh]
        sums = sums_of(values, weights) + (0.0 if self.sums is None else widened(self.sums, len(names)))
        mean, rows = mean_of(sums), max(sums[0].max(), len(places))
        scores = np.nan_to_num(
            weights * (values - mean) / np.sqrt(noise_of(sums, mean) / rows), False, 0, 0, 0
        )
        return Shuffled(wander.inserted(places, scores, len(places) / rows), self.since, sums)

    def reading(self) -> Array:
        """The `ratios` of all rows so far. A mark keeps them, since later rows will fall among these."""
        return np.array(self.wander.ratios(np.zeros(1, dtype=int)))[:, :, 0]

    def rearmed(self, forget: bool) -> Shuffled:
        """After an alarm. Stragglers lie on both sides of the change, which must not pass for dependence."""
        return Shuffled(Wander.empty() if forget else self.wander, max(self.since, self.wander.now * PART))


def allowing_for(inflation: Inflation, readings: Sequence[Array], lengths: Array, stride: float) -> Inflation:
    """At least the inflation of windows of `lengths` parts, were their rows neighbours.

    Each window has the reading from before it. There are `stride` places to a row, since some never come.
    """
    table = np.zeros((2, max(one.shape[1] for one in readings), *inflation.own.shape))
    table[0] = 1.0
    for window, one in enumerate(readings):
        table[:, : one.shape[1], window, : one.shape[2]] = one
    placed = inflation_at(stride * lengths, table[0], table[1], inflation.past[:, 0])
    return inflation.at_least(replace(placed, reach=placed.reach / stride))
