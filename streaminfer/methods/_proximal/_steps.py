"""A stretch of implicit steps, and what the covariances ask of it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streaminfer._block import Array, Block, dense, gram
from streaminfer.losses._base import PredictorLoss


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

    rows: Block
    start: Array
    directions: Array
    sizes: Array
    end: Array
    mean: Array
    linear: Array
    slope: Array
    curvature: Array | None
    """None if all ones."""
    landed: Array
    load: Array

    def iterates(self) -> Array:
        return self.start - np.cumsum(self.directions * (self.sizes * self.landed)[:, None], axis=0)

    def scores(self) -> Array:
        return dense(self.rows.x) * self.landed[:, None]

    def score(self) -> Array:
        return self.rows.x.T @ self.landed

    def moments(self) -> tuple[Array, Array, Array]:
        x, pull = self.rows.x, self.linear if self.curvature is None else self.curvature * self.linear
        return gram(x, self.curvature), x.T @ (pull - self.slope), gram(x, self.slope**2)

    def own_moments(self) -> tuple[Array, Array]:
        curvature = 1.0 if self.curvature is None else self.curvature
        return gram(self.rows.x, curvature / (1.0 + self.load)), gram(self.rows.x, self.landed**2)

    def loads(self) -> tuple[Array, Array]:
        return self.load, self.load


def sweep_rows(
    loss: PredictorLoss, rows: Block, start: Array, sizes: Array, metric: Array | None
) -> RowSteps:
    """One implicit step for each row, preconditioned by `metric` if there is one."""
    from streaminfer.methods._proximal._sweep import compiled, sweep

    x = np.ascontiguousarray(dense(rows.x))
    directions = x if metric is None else np.ascontiguousarray(rows.x @ metric)
    weight = rows.weight
    vectors = (rows.y, rows.offsets, sizes if weight is None else sizes * weight, start)
    end, mean, (linear, slope, curvature, landed, reach) = sweep(
        compiled(loss.scalar),
        loss.quadratic,
        *loss.parameters,
        x,
        directions,
        *map(np.ascontiguousarray, vectors),
    )
    load = reach * curvature
    if weight is not None:
        slope, curvature, landed = weight * slope, weight * curvature, weight * landed
    elif loss.quadratic:
        curvature = None
    return RowSteps(rows, start, directions, sizes, end, mean, linear, slope, curvature, landed, load)
