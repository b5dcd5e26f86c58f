"""The priority of each row for the reservoir, and its draw."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np

from streaminfer._block import Array, packed, quadratic_forms
from streaminfer._loops import twinned
from streaminfer.covariance._expansion import Expansion
from streaminfer.methods._newton._sums import FoldedSums

_GOLDEN = 0x9E3779B97F4A7C15


@functools.lru_cache(maxsize=4)
def _golden_steps(count: int) -> Array:
    return (np.arange(1, count + 1, dtype=np.uint64) * np.uint64(_GOLDEN)) / 2.0**64


def _turn(position: int) -> float:
    return (position * _GOLDEN % 2**64) / 2.0**64


class Drawn(NamedTuple):
    """The rows whose priority passes a threshold times their draw. A key is a priority over its draw."""

    rows: Array
    priority: Array
    key: Array


def drawn(priority: Array, position: int, threshold: float) -> Drawn:
    """Of the rows after `position`. Their draws are spread evenly over (0, 1], and the same on every run."""
    return _passing(priority, _golden_steps(len(priority)), _turn(position), threshold)


def _passing(priority: Array, steps: Array, turn: float, threshold: float) -> Drawn:
    draws = steps + turn
    draws -= draws > 1.0
    rows = np.flatnonzero(priority > threshold * draws).astype(np.int64)
    return Drawn(rows, priority[rows], priority[rows] / draws[rows])


class Priorities(NamedTuple):
    """A row's priority averages its shares of three sums: the Hessian, the squared scores and the weight."""

    squared_score: Array
    spread: Array | None
    """The variance of each row's predictor, by the inverse Hessian. None if leverage is taken as even."""
    curvature: Array | None
    """None if it is all ones, as with `shares`."""
    shares: Array | None
    """The weights, with more for the rows that are near a steep fit's boundary."""
    of_spread: float
    of_score: float
    of_weight: float

    def drawn(self, position: int, threshold: float) -> tuple[Drawn, bool]:
        """`drawn` for these priorities, and whether the rows' leverage is uneven."""
        steps = _golden_steps(len(self.squared_score))
        rows, priority, key, uneven = passing_rows(self, steps, _turn(position), threshold)
        return Drawn(np.frombuffer(rows, np.int64), np.frombuffer(priority), np.frombuffer(key)), uneven


@twinned
def passing_rows(p: Priorities, steps: Array, turn: float, threshold: float) -> tuple[Any, Any, Any, bool]:
    """The buffers of `Priorities.drawn`."""
    by_score, by_weight = p.squared_score * p.of_score, p.of_weight * (1.0 if p.shares is None else p.shares)
    if p.spread is None:
        return *_passing(by_score * (1 / 3) + by_weight * (2 / 3), steps, turn, threshold), False
    spread = np.maximum(p.spread, 0.0)
    rarity, leverage = spread * p.of_spread, spread if p.curvature is None else spread * p.curvature
    # An expansion's error grows with the predictor's variance, and its effect with the root of that.
    priority = (leverage + by_score * rarity + by_weight) / 3 * np.sqrt(rarity.clip(1.0, 1e4))
    return *_passing(priority, steps, turn, threshold), bool((leverage > 30 * by_weight).any())


def priorities(
    expanded: Expansion, part: FoldedSums, sums: FoldedSums, inverse: Array, careful: bool
) -> Priorities:
    """Of the rows of `part`, the newest in `sums`.

    Leverage costs half as much as the sums do, so unless `careful` it is taken as even until a block
    suggests otherwise.
    """
    totals, weight, width = sums.totals, expanded.rows.weight, len(inverse)
    share, nearness = part.totals.weight / totals.weight, _nearness(expanded.second)
    shares = weight if nearness is None else nearness if weight is None else weight * nearness
    spread = curvature = None
    if careful or share > 0.3 or np.vecdot(inverse, part.hessian).max() > 3 * share:
        spread, curvature = quadratic_forms(expanded.rows.x, inverse), expanded.curvature
    return Priorities(
        expanded.squared_score,
        spread,
        None if curvature is None else packed(curvature),
        None if shares is None else packed(shares),
        totals.curvature / width,
        width / max(totals.squared_score, 1e-300),
        width / totals.weight,
    )


def _nearness(second: Array | None) -> Array | None:
    """Factors that average one. Where a few rows have all the curvature, they favour those and their like.

    In a steep fit, only rows near the boundary between the labels can have a wrong expansion.
    """
    if second is None:
        return None
    roots = np.sqrt(np.abs(second))
    mean = roots.sum() / len(roots)
    if not 0 < mean**2 < 0.3 * (second.sum() / len(roots)):
        return None
    roots = np.sqrt(roots)
    return 0.1 + 0.9 * roots / roots.mean()
