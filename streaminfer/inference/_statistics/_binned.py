"""A summary of many numbers from which the sum of any smooth function of them can be had later."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import field

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record

_BINS_A_UNIT = 32


@record("binned", since=2)
class Binned:
    """In each narrow bin from number `first` on: the weight, and the first two moments about its start.

    A bin then stands as two points with the same mean and variance. That is exact for a quadratic, and
    within 1e-6 for `exp`. The numbers are logarithms, so a few hundred bins hold them all.
    """

    first: int = 0
    moments: Array = field(default_factory=lambda: np.zeros((3, 0)))

    @staticmethod
    def of(values: Array, *weightings: Array | None) -> list[Binned]:
        """A summary of `values` for each of the `weightings`."""
        scaled = values * _BINS_A_UNIT
        floors = np.floor(scaled)
        first, past = int(floors.min()), scaled - floors
        bins = (floors - first).astype(np.intp)
        summaries = []
        for weights in weightings:
            pulls = past if weights is None else weights * past
            moments = [np.bincount(bins, each) for each in (weights, pulls, pulls * past)]
            summaries.append(Binned(first, np.array(moments, dtype=float)))
        return summaries

    def __add__(self, other: Binned) -> Binned:
        if not (self.moments.size and other.moments.size):
            return self if self.moments.size else other
        first = min(self.first, other.first)
        moments = np.zeros((3, max(side.first + side.moments.shape[1] for side in (self, other)) - first))
        for side in (self, other):
            moments[:, side.first - first :][:, : side.moments.shape[1]] += side.moments
        return Binned(first, moments)

    def __mul__(self, factor: float) -> Binned:
        return Binned(self.first, self.moments * factor)

    def negated(self) -> Binned:
        """The summary of minus the numbers."""
        weight, pull, square = self.moments[:, ::-1]
        return Binned(
            -self.first - len(weight), np.array([weight, weight - pull, weight - 2 * pull + square])
        )

    def total(self, function: Callable[[Array], Array], weight: float) -> float:
        """The weighted sum of `function`. What the bins lack of `weight` lies at zero."""
        filled = np.flatnonzero(self.moments[0] > 0)
        weights, pull, square = self.moments[:, filled]
        mean = pull / weights
        spread = np.sqrt(np.maximum(square / weights - mean**2, 0.0))
        points = (self.first + filled + np.clip(mean, 0, 1) + np.minimum(spread, 0.5) * [[-1], [1]]).ravel()
        rest = weight - weights.sum()
        at_zero = rest * float(function(np.zeros(1))[0]) if rest > 1e-12 * weight else 0.0
        return float(np.tile(weights, 2) @ function(points / _BINS_A_UNIT)) / 2 + at_zero
