"""A stretch of implicit steps, and what the covariances ask of it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from streaminfer._block import Array, Block, Matrix, block_sums, dense, packed
from streaminfer._records import record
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
        """The sums of `H`, `H t - g` and `g g'` at `t_(k-1)`. The first and last are the paper's (12)."""

    def finite_step_moments(self) -> tuple[Array, Array]:
        """The sums of `H (1 + size H)^-1`, by which a step really contracts, and of `g g'` at `t_k`."""

    def loads(self) -> tuple[Array, Array]:
        """For each row, the trace of `size P H` and its typical eigenvalue other than zero."""


@dataclass(frozen=True)
class RowSteps:
    """The steps over a block. The derivatives are weighted, and are in the predictor.

    `linear` is `x @ theta` before a row's step, where `slope` and `curvature` are taken too. `landed` is the
    slope after it, `after` is `x @ theta` there, and `load` is the trace of `size P H`.
    """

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
    after: Array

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

    def finite_step_moments(self) -> tuple[Array, Array]:
        return block_sums(self.x, self.curvature / (1.0 + self.load), self.landed**2, self.landed)[:2]

    def loads(self) -> tuple[Array, Array]:
        return self.load, self.load


def row_steps(
    loop: Callable[..., None], loss: Family, rows: Block, start: Array, sizes: Array, directions: Array | None
) -> RowSteps:
    """The steps that `loop` takes over `rows`: along `directions`, or else along the rows themselves."""
    x, weight = np.require(dense(rows.x), np.float64, "A"), rows.weight
    directions = x if directions is None else directions
    vectors = map(packed, (rows.y, rows.offsets, sizes if weight is None else sizes * weight))
    end, total, per_row = start.copy(), np.zeros(len(start)), np.empty((5, len(rows)))
    with np.errstate(all="ignore"):
        loop(loss.for_rows, x, directions, *vectors, end, total, per_row)
    mean, (linear, slope, curvature, landed, reach) = total / max(len(rows), 1), per_row
    load, after = reach * curvature, linear - reach * landed
    if weight is not None:
        slope, curvature, landed = weight * slope, weight * curvature, weight * landed
    x = x if isinstance(rows.x, np.ndarray) else rows.x
    return RowSteps(x, start, directions, sizes, end, mean, linear, slope, curvature, landed, load, after)


@record("proximal-step")
class Step:
    """The derivatives are at `start`, and `landed` is the gradient at `end`."""

    size: float
    start: Array
    end: Array
    gradient: Array
    hessian: Array
    landed: Array


class SampleSteps:
    """Several steps, as `Steps`."""

    def __init__(self, steps: Sequence[Step], metric: Array | None) -> None:
        self._steps, self._metric = steps, metric
        self.sizes = self._all("size")
        self.end = steps[-1].end
        self.mean = self.iterates().mean(axis=0)

    def _all(self, field: str) -> Array:
        return np.array([getattr(step, field) for step in self._steps])

    def iterates(self) -> Array:
        return self._all("end")

    def scores(self) -> Array:
        return self._all("landed")

    def score(self) -> Array:
        return self.scores().sum(axis=0)

    def moments(self) -> tuple[Array, Array, Array]:
        hessians, gradients = self._all("hessian"), self._all("gradient")
        pull = np.einsum("kij,kj->i", hessians, self._all("start")) - gradients.sum(axis=0)
        return hessians.sum(axis=0), pull, gradients.T @ gradients

    def finite_step_moments(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self._all("hessian"))
        shrunk = values / np.maximum(1.0 + self.sizes[:, None] * values, 0.25)
        scores = self.scores()
        return (vectors * shrunk[:, None, :] @ vectors.transpose(0, 2, 1)).sum(axis=0), scores.T @ scores

    def loads(self) -> tuple[Array, Array]:
        products = self._all("hessian") * self.sizes[:, None, None]
        products = products if self._metric is None else self._metric @ products
        traces = np.maximum(np.einsum("kii->k", products), 1e-300)
        return traces, np.minimum(np.einsum("kij,kji->k", products, products), traces**2) / traces
