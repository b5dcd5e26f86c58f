"""A stretch of implicit steps, and what the covariances ask of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streaminfer._block import Array, Block, Matrix, block_sums, dense
from streaminfer.families._base import Family


class Steps(Protocol):
    """Step k goes from `t_(k-1)` to `t_k`. A row has gradient `g` and Hessian `H`; `P` preconditions."""

    @property
    def sizes(self) -> Array: ...

    @property
    def end(self) -> Array: ...

    @property
    def mean(self) -> Array:
        """Of the iterates `t_k`."""

    def iterates(self) -> Array: ...

    def scores(self) -> Array:
        """`g(t_k)` for each row."""

    def score(self) -> Array:
        """The sum of `scores`."""

    def moments(self) -> tuple[Array, Array, Array]:
        """The sums of `H`, `H t - g` and `g g'` at `t_(k-1)`."""

    def own_moments(self) -> tuple[Array, Array]:
        """The sums of `H (1 + size H)^-1`, by which a step really contracts, and of `g g'` at `t_k`."""

    def loads(self) -> tuple[Array, Array]:
        """For each row, the trace of `size P H` and its typical eigenvalue other than zero."""


@dataclass(frozen=True)
class RowSteps:
    """The steps over a block. The derivatives are weighted, and are in the predictor."""

    x: Matrix
    start: Array
    directions: Array
    sizes: Array
    end: Array
    mean: Array
    linear: Array
    slope: Array
    curvature: Array
    landed: Array
    load: Array

    def iterates(self) -> Array:
        return self.start - np.cumsum(self.directions * (self.sizes * self.landed)[:, None], axis=0)

    def scores(self) -> Array:
        return dense(self.x) * self.landed[:, None]

    def score(self) -> Array:
        return self.x.T @ self.landed

    def moments(self) -> tuple[Array, Array, Array]:
        pull = self.curvature * self.linear - self.slope
        hessian, score_moment, total = block_sums(self.x, self.curvature, self.slope**2, pull)
        return hessian, total, score_moment

    def own_moments(self) -> tuple[Array, Array]:
        return block_sums(self.x, self.curvature / (1.0 + self.load), self.landed**2, self.landed)[:2]

    def loads(self) -> tuple[Array, Array]:
        return self.load, self.load


def sweep_rows(loss: Family, rows: Block, start: Array, sizes: Array, metric: Array | None) -> RowSteps:
    """One implicit step for each row, preconditioned by `metric` if there is one."""
    from streaminfer.methods._proximal._sweep import compiled, unchecked_sweep

    x, weight = _packed(dense(rows.x)), rows.weight
    directions = x if metric is None else _packed(rows.x @ metric)
    vectors = map(_packed, (rows.y, rows.offsets, sizes if weight is None else sizes * weight, start))
    end, mean, (linear, slope, curvature, landed, reach) = unchecked_sweep(
        compiled(loss.scalar), loss.quadratic, *map(float, loss.parameters), x, directions, *vectors
    )
    load = reach * curvature
    if weight is not None:
        slope, curvature, landed = weight * slope, weight * curvature, weight * landed
    x = x if isinstance(rows.x, np.ndarray) else rows.x
    return RowSteps(x, start, directions, sizes, end, mean, linear, slope, curvature, landed, load)


def _packed(array: Array) -> Array:
    return np.ascontiguousarray(array, dtype=np.float64)
