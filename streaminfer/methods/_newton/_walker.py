"""Recursive least squares, a row at a time, whose cost does not grow with the widest category.

A row fills at most one column of a category, so among those columns the Hessian is diagonal. They are
eliminated as absorbed effects are: each level keeps its weight and the mean of the other columns, and a step
costs the square of the number of those others alone.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from streaminfer._block import Array, packed
from streaminfer._loops import twinned
from streaminfer.families._base import RowLoss
from streaminfer.methods._base import loaded_row

FAR = 0.2
"""A row whose own step would change its predictor by more than this is expanded where that step ends."""
_FEWEST_LEVELS = 32


class Quadratic(NamedTuple):
    """A quadratic about its minimum. The columns are the *levels*, which are eliminated, and the *others*."""

    places: Array
    """For each column, its place among the others, or -1 less its place among the levels."""
    slopes: Array
    """The others' coefficients."""
    inverse: Array
    """The others' part of the inverse Hessian."""
    weights: Array
    """The Hessian's diagonal at the levels."""
    means: Array
    """Levels by others: the Hessian's entries, over `weights`."""
    heights: Array
    """Each level's coefficient, plus its `means` times the `slopes`."""

    @staticmethod
    def of(theta: Array, inverse: Array, hessian: Array, levels: Array) -> Quadratic:
        """A row fills one of the sorted columns `levels` at most. Only they need the `hessian`."""
        coupled = np.count_nonzero(hessian[np.ix_(levels, levels)]) > np.count_nonzero(
            hessian[levels, levels]
        )
        if coupled or len(levels) < _FEWEST_LEVELS:
            levels = levels[:0]
        places = np.zeros(len(theta))
        places[levels] = -1 - np.arange(len(levels))
        others = np.flatnonzero(places == 0)
        places[others] = np.arange(len(others))
        # As in `regular_inverse`, a column that nothing is known of has a weight of 1.
        weights = np.where(hessian[levels, levels] > 1e-200, hessian[levels, levels], 1.0)
        inverse = inverse[np.ix_(others, others)] if len(levels) else inverse
        means, slopes = hessian[np.ix_(levels, others)] / weights[:, None], theta[others]
        parts = places, slopes, 0.5 * (inverse + inverse.T), weights, means, theta[levels] + means @ slopes
        return Quadratic(*map(packed, parts))

    @property
    def theta(self) -> Array:
        theta = np.empty(len(self.places))
        theta[self.places >= 0], theta[self.places < 0] = self.slopes, self.heights - self.means @ self.slopes
        return theta


def expansion(loss: RowLoss, eta: float, y: float, reach: float) -> tuple[float, float]:
    """The slope and curvature at `eta` of a row's expansion. A unit of slope moves `eta` by `reach`."""
    first, second = loss.derivatives(eta, y)
    if abs(first) * reach <= FAR:
        return first, second
    # Bisect for the proximal step: change + reach * first(eta + change) = 0.
    near, far = 0.0, -math.copysign(min(abs(first) * reach, 200.0), first)
    for _ in range(50):
        change = 0.5 * (near + far)
        slope, second = loss.derivatives(eta + change, y)
        if (change + reach * slope) * first > 0:
            near = change
        else:
            far = change
    return slope - second * change, second


@twinned
class NewtonWalker:
    """The `at` and `add` of a tracker, which change `quadratic` in place. Its twin is in `_loops/_newton.c`.

    Rows are expanded by `start` and `metric`, the anchor's estimate and inverse Hessian. Each weighs `growth`
    times the last, which weighed `factor`. None is taken that fills a column marked 1 in `unseen`.
    """

    def __init__(
        self,
        loss: RowLoss,
        lead: int,
        origin: Array,
        unseen: Array,
        start: Array,
        metric: Array,
        factor: float,
        growth: float,
        quadratic: Quadratic,
    ) -> None:
        self._loss, self._lead, self._origin, self._unseen = loss, lead, origin, unseen.nonzero()[0]
        self._start, self._metric, self._factor, self._growth = start, metric, factor, growth
        self._quadratic, places = quadratic, quadratic.places
        self._others, self._levels = np.flatnonzero(places >= 0), np.flatnonzero(places < 0)

    def _split(self, x: Array) -> tuple[float, Array, int, float]:
        """The predictor; the others, less the level's means; the level; and its value, or 0 for none."""
        _, slopes, _, _, means, heights = self._quadratic
        if not len(self._levels):
            return float(x.dot(slopes)), x, 0, 0.0
        level = int((x[self._levels] != 0).argmax())
        value = float(x[self._levels[level]])
        rest = x[self._others] - value * means[level]
        return float(rest.dot(slopes) + value * heights[level]), rest, level, value

    def at(self, data: bytes | bytearray, start: int, /) -> float:
        return self._split(loaded_row(data, start, self._lead, self._origin))[0]

    def add(self, data: bytes | bytearray, start: int, y: float, weight: float, offset: float, /) -> bool:
        x = loaded_row(data, start, self._lead, self._origin)
        if len(self._unseen) and x[self._unseen].any():
            return False
        self._factor *= self._growth
        weight *= self._factor
        now, rest, level, value = self._split(x)
        if self._loss.quadratic:
            slope, curvature = weight * (now + offset - y), weight
        else:
            filled, anchored = x.nonzero()[0], float(x.dot(self._start))
            reach = weight * float(x[filled].dot(self._metric[filled]).dot(x))
            slope, second = expansion(self._loss, anchored + offset, y, reach)
            slope, curvature = weight * (slope + second * (now - anchored)), weight * second

        _, slopes, inverse, weights, means, heights = self._quadratic
        if value:
            before, weights[level] = weights[level], weights[level] + curvature * value * value
            heights[level] -= value * (slope - curvature * rest.dot(slopes)) / weights[level]
            means[level] += curvature * value / weights[level] * rest
            slope, curvature = slope * (share := before / weights[level]), curvature * share
        direction = rest.dot(inverse)
        gain = 1.0 / (1.0 + curvature * abs(float(rest.dot(direction))))
        slopes -= gain * slope * direction
        inverse -= (gain * curvature * direction)[:, None] * direction
        return True
