"""Predictions between solves."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block, packed
from streaminfer._loops import twinned
from streaminfer.families._links import SOFTMAX
from streaminfer.methods._base import Problem, Setup, Tracker, add_rows, loaded_row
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
        self.theta = packed(np.column_stack([np.zeros(shape.columns), shape.coefficients(theta)]))
        inverse = packed(inverse)
        add_rows(LabelWalker(0, np.zeros(shape.columns), self.theta, inverse).add, rows)
        walker = LabelWalker(lead, packed(origin), self.theta, inverse)
        self.at, self.add = walker.at, walker.add


@twinned
class LabelWalker:
    """The `at` and `add` of a tracker, which change `theta` in place. Its twin is in `_loops/_labels.c`."""

    def __init__(self, lead: int, origin: Array, theta: Array, inverse: Array) -> None:
        self._lead, self._origin, self._theta = lead, origin, theta
        self._inverse = inverse.reshape((theta.shape[1] - 1, len(theta)) * 2)

    def at(self, data: bytes | bytearray, start: int, /) -> list[float]:
        return (loaded_row(data, start, self._lead, self._origin) @ self._theta).tolist()

    def add(self, data: bytes | bytearray, start: int, y: float, weight: float, offset: float, /) -> bool:
        x = loaded_row(data, start, self._lead, self._origin)
        shares, pulls = SOFTMAX.mean(x @ self._theta)[1:], weight * (self._inverse @ x)
        reach = x @ pulls
        first = shares - (np.arange(1, len(shares) + 1) == y)
        second = np.diag(shares) - np.outer(shares, shares)
        # Only rounding makes this system singular, at a row far out. Such a row waits for the next solve.
        with contextlib.suppress(np.linalg.LinAlgError):
            if np.isfinite(factors := np.linalg.solve(np.eye(len(shares)) + second @ reach, first)).all():
                factors /= max(np.abs(reach @ factors).max(initial=0.0) / _LONGEST_STEP, 1.0)
                self._theta[:, 1:] -= (pulls @ factors).T
        return True
