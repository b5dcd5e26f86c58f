"""Predictions between solves."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block, dense
from streaminfer.families._links import SOFTMAX
from streaminfer.methods._base import Problem, Setup, Tracker
from streaminfer.methods._joint._state import JointState, advanced, parts_of
from streaminfer.methods._joint._update import proximal_step
from streaminfer.methods._newton import _tracker as newton
from streaminfer.methods._newton._solver import regular_inverse
from streaminfer.methods._newton._update import ridge_of
from streaminfer.methods._predictors import Predictors

# The labels' model is solved afresh this often, so that a new label is soon predicted well.
_SPACING = 64
_LONGEST_STEP = 2.0


def anchors(n: int, setup: Setup) -> tuple[int, int]:
    last, following = newton.anchors(n, setup)
    if not getattr(setup.loss, "many_labels", False):
        return last, following
    return max(last, n - n % _SPACING), min(following, n - n % _SPACING + _SPACING)


def tracker(
    state: JointState, tail: Block, settled: int, problem: Problem, lead: int, origin: Array
) -> Tracker:
    (loss, shape), (state, rows) = parts_of(problem), advanced(state, tail[:settled], problem)
    inner, theta = proximal_step(state.newton, rows, problem)
    weight = rows.mean_weight or inner.sums.totals.mean_weight
    hessian = inner.sums.hessian + np.diag(ridge_of(inner, problem, weight, theta))
    hessian += shape.hessian(rows.x, loss.local(shape.at(rows, theta), rows.y), rows.weights)
    if shape.labels:
        return LabelTracker(shape, theta, regular_inverse(hessian, 1e-9), tail[settled:], lead, origin)
    # Between solves the dispersion stays as it is, which leaves a loss of one predictor.
    family = problem.family.at(float(theta[-1]))
    anchor = newton.SizedAnchor(theta[:-1], hessian[:-1, :-1], family, inner.sizes[:-1], weight)
    return newton.NewtonTracker(anchor, tail[settled:], replace(problem, width=shape.columns), lead, origin)


class LabelTracker:
    """A proximal step for each row, in the metric of the last solution. `theta` is columns by labels."""

    def __init__(
        self, shape: Predictors, theta: Array, inverse: Array, rows: Block, lead: int, origin: Array
    ) -> None:
        self.theta = np.column_stack([np.zeros(shape.columns), shape.coefficients(theta)])
        self._inverse = inverse.reshape((shape.linear, shape.columns) * 2)
        self._lead, self._origin = lead, origin
        for x, y, weight in zip(dense(rows.x), rows.y, rows.weights, strict=True):
            self._step(x, y, weight)

    def _row(self, data: bytes | bytearray, start: int) -> Array:
        x = np.ones(len(self.theta))
        x[self._lead :] = np.frombuffer(data, count=len(x) - self._lead, offset=start)
        return x - self._origin

    def _step(self, x: Array, y: float, weight: float) -> None:
        if not len(self._inverse):
            return
        shares, pulls = SOFTMAX.mean(x @ self.theta)[1:], weight * (self._inverse @ x)
        reach = x @ pulls
        first = shares - (np.arange(1, len(shares) + 1) == y)
        second = np.diag(shares) - np.outer(shares, shares)
        factors = np.linalg.lstsq(np.eye(len(shares)) + second @ reach, first, rcond=None)[0]
        factors /= max(np.abs(reach @ factors).max() / _LONGEST_STEP, 1.0)
        self.theta[:, 1:] -= (pulls @ factors).T

    def at(self, data: bytes | bytearray, start: int, /) -> Array:
        return self._row(data, start) @ self.theta

    def add(self, data: bytes | bytearray, start: int, y: float, weight: float, offset: float) -> bool:
        self._step(self._row(data, start), y, weight)
        return True
