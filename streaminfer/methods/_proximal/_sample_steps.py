"""The implicit step on a loss given as callables."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record
from streaminfer.errors import CallableError
from streaminfer.families._base import SampleLoss

_TOLERANCE = 1e-12
_MOST_TRIALS = 200


@record("proximal-step")
class Step:
    """The derivatives are at `start`, and `landed` is the gradient at `end`."""

    size: float
    start: Array
    end: Array
    gradient: Array
    hessian: Array
    landed: Array


@np.errstate(all="ignore")  # Trial points may leave the domain of the user's function.
def implicit_step(
    loss: SampleLoss, z: Any, start: Array, size: float, basis: Array | None, random: bool
) -> Step:
    """Solve `end = start - size P gradient(end)` by damped Newton, with `P = basis basis'` if given.

    A `random` loss is another function at each call, so the step is solved on its quadratic model instead.
    """
    gradient, hessian = loss.gradient(start, z), loss.hessian(start, z)
    basis = np.eye(len(start)) if basis is None else basis
    inverse = _jacobian_inverse(hessian, basis, size)
    move, residual = np.zeros(basis.shape[1]), size * (gradient @ basis)
    if random:
        change = basis @ -(inverse @ residual)
        return Step(size, start, start + change, gradient, hessian, gradient + hessian @ change)

    end, landed, fresh, length = start, gradient, True, 1.0
    newton, error = inverse @ residual, residual @ residual
    for _ in range(_MOST_TRIALS):
        if newton @ newton * length**2 <= _TOLERANCE**2 * (move @ move):
            break
        trial = move - length * newton
        point = start + basis @ trial
        if np.array_equal(point, end):
            break
        try:
            slope = loss.gradient(point, z)
        except CallableError:
            length /= 4  # The step left the loss's domain.
            continue
        remaining = trial + size * (slope @ basis)
        ratio = remaining @ remaining / error
        if ratio < 1.0:
            move, end, landed, residual, error, fresh = trial, point, slope, remaining, ratio * error, False
        elif fresh:
            length /= 2
            continue
        # Hessians are dear: the last one serves while it gains two digits a step.
        if ratio > 1e-4:
            inverse, fresh = _jacobian_inverse(loss.hessian(end, z), basis, size), True
        newton, length = inverse @ residual, 1.0
    return Step(size, start, end, gradient, hessian, landed)


def _jacobian_inverse(hessian: Array, basis: Array, size: float) -> Array:
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    values = 1.0 + size * values
    # Where the loss curves down by about as much as the proximal term curves up, Newton's step is no guide.
    return (vectors / np.where(values > 0.25, values, 1.0 - values)) @ vectors.T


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

    def own_moments(self) -> tuple[Array, Array]:
        values, vectors = np.linalg.eigh(self._all("hessian"))
        shrunk = values / np.maximum(1.0 + self.sizes[:, None] * values, 0.25)
        scores = self.scores()
        return (vectors * shrunk[:, None, :] @ vectors.transpose(0, 2, 1)).sum(axis=0), scores.T @ scores

    def loads(self) -> tuple[Array, Array]:
        products = self._all("hessian") * self.sizes[:, None, None]
        products = products if self._metric is None else self._metric @ products
        traces = np.maximum(np.einsum("kii->k", products), 1e-300)
        return traces, np.minimum(np.einsum("kij,kji->k", products, products), traces**2) / traces
