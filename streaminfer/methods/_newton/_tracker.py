"""Predictions between solves: a proximal step for each row, in the metric of the last solution.

Every row after the anchor is expanded at a point that depends on that row and the anchor alone. The result
is then a weighted least squares update, the same whether rows come one at a time or together.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array, Block, dense, gram, packed, quadratic_forms
from streaminfer.families._base import Family
from streaminfer.methods._base import Problem, Setup
from streaminfer.methods._guide import Anchor
from streaminfer.methods._newton._solver import regular_inverse, restricted
from streaminfer.methods._newton._state import NewtonState, advanced
from streaminfer.methods._newton._update import proximal_step, ridge_of
from streaminfer.methods._newton._walker import FAR, NewtonWalker, Quadratic, expansion

_JITTER = 1e-9
_SOLVE_EACH_ROW_BELOW = 64


@dataclass(frozen=True)
class SizedAnchor(Anchor):
    sizes: Array
    weight: float


def anchor_at(state: NewtonState, rows: Block, problem: Problem) -> SizedAnchor:
    """The solution after `rows`, which follow the state's."""
    state, rows = advanced(state, rows, problem)
    state, theta = proximal_step(state, rows, problem, 1e-5)
    second = problem.family.derivatives(rows.predictor(theta), rows.y)[1]
    weight = rows.mean_weight if len(rows) else state.sums.totals.mean_weight
    hessian = (
        state.sums.hessian + gram(rows.x, rows.weights * second) + np.diag(ridge_of(state, problem, weight))
    )
    return SizedAnchor(theta, hessian, problem.family, state.sizes, weight or 1.0)


def anchors(n: int, setup: Setup) -> tuple[int, int]:
    """The last position up to `n` at which the estimate is solved for afresh, and the next."""
    if setup.timed:
        return n, n + 1
    if isinstance(setup.loss, Family) and setup.loss.quadratic and not setup.constrained:
        # The steps between are exact, and solving only renews their precision.
        spacing = 4 ** ((max(n, 1).bit_length() - 1) // 2)
        last, following = spacing * (n > 0), 4 * spacing
    else:
        spacing = 1 if n < _SOLVE_EACH_ROW_BELOW else 2 ** (n.bit_length() - 2)
        last, following = n - n % spacing, n - n % spacing + spacing
    if setup.half_life is None:
        return last, following
    spacing = math.ceil(setup.half_life)
    return max(last, n - n % spacing), min(following, n - n % spacing + spacing)


def tracker(
    state: NewtonState,
    tail: Block,
    settled: int,
    problem: Problem,
    lead: int,
    origin: Array,
    start: Callable[[Anchor], Array] | None = None,
) -> NewtonTracker:
    anchor = anchor_at(state, tail[:settled], problem)
    anchor = anchor if start is None else replace(anchor, theta=start(anchor))
    return NewtonTracker(anchor, tail[settled:], problem, lead, origin)


class NewtonTracker:
    """The estimate after the anchor and the rows since. It is a cache, and so is changed in place."""

    def __init__(self, anchor: SizedAnchor, rows: Block, problem: Problem, lead: int, origin: Array) -> None:
        """Single rows will come as doubles for the columns from `lead` on, with `origin` yet to subtract."""
        loss, half_life = anchor.loss, problem.setup.half_life
        growth = 1.0 if half_life is None else 2.0 ** min(1 / half_life, 60.0)

        # A column that the anchor knows nothing of takes its size from its first value.
        sizes, blind = anchor.sizes.copy(), np.flatnonzero(anchor.sizes == 0)
        if len(blind) and len(rows):
            values = np.abs(dense(rows.x[:, blind]))
            sizes[blind] = values[(values > 0).argmax(axis=0), np.arange(len(blind))]
        prior = _JITTER if loss.quadratic else 0.01
        hessian = anchor.hessian + np.diag(anchor.weight * prior * sizes**2 * (anchor.sizes == 0))
        # A quadratic loss is expanded alike everywhere, so the anchor's own inverse may not be needed.
        needed = not (loss.quadratic and len(rows) and problem.constraints is None)
        metric = tangent(regular_inverse(hessian, _JITTER), anchor.theta, problem) if needed else hessian

        theta, inverse, hessian = anchor.theta, metric, hessian + _JITTER * np.diag(hessian.diagonal())
        if len(rows):
            weights = rows.weights * growth ** np.arange(1.0, len(rows) + 1)
            first, second = _expansions(anchor, metric, rows, weights)
            information, gradient = gram(rows.x, weights * second), rows.x.T @ (weights * first)
            if problem.constraints is None:
                inverse = regular_inverse(hessian := hessian + information, 1e-15)
            else:
                inverse = np.linalg.solve(np.eye(problem.width) + metric @ information, metric)
            theta = theta - inverse @ gradient
        levels = np.array(problem.exclusive if problem.constraints is None else (), dtype=np.intp)
        self._quadratic = Quadratic.of(theta, inverse, hessian, levels)
        arrays = packed(origin), packed(sizes == 0), packed(anchor.theta), packed(metric)
        walker = NewtonWalker(loss.for_rows, lead, *arrays, growth ** len(rows), growth, self._quadratic)
        self.at, self.add = walker.at, walker.add

    @property
    def theta(self) -> Array:
        return self._quadratic.theta


def _expansions(anchor: Anchor, metric: Array, rows: Block, weights: Array) -> tuple[Array, Array]:
    """Each row's expansion, as its slope and curvature at the anchor."""
    eta, loss = rows.predictor(anchor.theta), anchor.loss.for_rows
    first, second = anchor.loss.derivatives(eta, rows.y)
    if not loss.quadratic:
        reach = weights * quadratic_forms(rows.x, metric)
        for i in np.flatnonzero(np.abs(first) * reach > FAR):
            first[i], second[i] = expansion(loss, float(eta[i]), float(rows.y[i]), float(reach[i]))
    return first, second


def tangent(inverse: Array, theta: Array, problem: Problem) -> Array:
    """`inverse` for steps that keep to the constraints that bind at `theta`."""
    constraints = problem.constraints
    if constraints is None:
        return inverse
    jacobian = constraints.jacobian(theta)
    binding = constraints.equality | (
        constraints.value(theta) > -1e-7 * (np.abs(jacobian) @ np.abs(theta) + 1e-9)
    )
    return restricted(inverse, jacobian[binding])
