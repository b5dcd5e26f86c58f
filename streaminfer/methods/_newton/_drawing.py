"""The priority of each row for the reservoir, and its draw. Few rows pass, so the rest get only a bound."""

from __future__ import annotations

import functools
from typing import NamedTuple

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


def draws(position: int, count: int, rows: slice | Array = slice(None)) -> Array:
    """Evenly spread numbers in (0, 1] for `rows` of the `count` rows after `position`, alike on every run."""
    values = _golden_steps(count)[rows] + _turn(position)
    values -= values > 1.0
    return values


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

    def at(self, rows: slice | Array) -> Array:
        by_score = self.squared_score[rows] * self.of_score
        by_weight = self.of_weight * (1.0 if self.shares is None else self.shares[rows])
        if self.spread is None:
            return by_score * (1 / 3) + by_weight * (2 / 3)
        spread = np.maximum(self.spread[rows], 0.0)
        rarity, leverage = (
            spread * self.of_spread,
            spread if self.curvature is None else spread * self.curvature[rows],
        )
        # An expansion's error grows with the predictor's variance, and its effect with the root of that.
        return (
            (leverage + by_score * rarity + by_weight) / 3 * np.sqrt(np.minimum(np.maximum(rarity, 1.0), 1e4))
        )

    def likely(self, position: int, threshold: float) -> tuple[Array, bool]:
        """Rows among which are all that pass `threshold` by their draws, and whether leverage is uneven."""
        rows, uneven = likely_rows(self, _golden_steps(len(self.squared_score)), _turn(position), threshold)
        return np.frombuffer(rows, np.int64), uneven


@twinned
def likely_rows(p: Priorities, steps: Array, turn: float, threshold: float) -> tuple[bytes, bool]:
    """`Priorities.likely`, with the rows as int64. In C a few more may come, which spares a root a row."""
    turned = steps + turn
    rows = np.flatnonzero(p.at(slice(None)) > threshold * (turned - (turned > 1.0))).astype(np.int64)
    leverage = (
        0.0 if p.spread is None else np.maximum(p.spread, 0.0) * (1.0 if p.curvature is None else p.curvature)
    )
    return rows.tobytes(), bool(np.any(leverage > 30 * p.of_weight * (1.0 if p.shares is None else p.shares)))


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
    if careful or share > 0.3 or (inverse * part.hessian).sum(axis=1).max() > 3 * share:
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
