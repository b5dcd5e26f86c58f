"""The iteration on a regression."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from streaminfer._block import Array, Block, dense, gram, no_rows, padded
from streaminfer._records import record
from streaminfer.constraints._base import BoundConstraints
from streaminfer.constraints._solve import convexified, minimise_quadratic, violation
from streaminfer.errors import CallableError
from streaminfer.families._base import Family
from streaminfer.inference._fit import Fit
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._newton import _state as newton
from streaminfer.methods._newton._method import NEWTON_ON_ROWS
from streaminfer.methods._newton._solver import Quadratic, minimise, regular_inverse
from streaminfer.methods._projected._average import Average, as_published, constraints_of, reported

if TYPE_CHECKING:
    from streaminfer.methods._projected._base import ProjectedMethod

# A block with this share of all the curvature in some direction starts the iterates afresh.
_NOVELTY = 0.9


@record("projected-rows")
class RowState:
    sums: newton.NewtonState
    n: int
    hessian: Array
    """Summed over the rows, at the default method's estimates."""
    average: Average | None = None
    in_force: int = 0
    """How many constraints were not waiting for a term."""


@dataclass(frozen=True)
class _Rows:
    """A run of rows that have the same step size, which takes an exact implicit step."""

    loss: Family
    rows: Block
    alpha: float

    @property
    def steps(self) -> float:
        return self.alpha * len(self.rows)

    @property
    def squared_steps(self) -> float:
        return self.alpha * self.steps

    def descend(
        self, theta: Array, force: Array, metric: Array, constraints: BoundConstraints
    ) -> tuple[Array, Array]:
        rows = replace(self.rows, weight=self.alpha * self.rows.weights)
        landed = minimise(
            self.loss, rows, Quadratic(theta, metric, -force), theta, constraints, tolerance=1e-2
        ).theta
        return landed, _gradient(self.loss, rows, landed)


def _gradient(loss: Family, rows: Block, theta: Array) -> Array:
    return rows.x.T @ (rows.weights * loss.derivatives(rows.predictor(theta), rows.y)[0])


def init(problem: Problem) -> RowState:
    return RowState(NEWTON_ON_ROWS.init(problem), 0, np.zeros((problem.width, problem.width)))


def update(method: ProjectedMethod, state: RowState, block: Block, problem: Problem) -> RowState:
    sums = NEWTON_ON_ROWS.update(state.sums, block, problem)
    return _advanced(method, replace(state, sums=sums), block, sums.sums.centre, problem)


def fit(method: ProjectedMethod, state: RowState, tail: Block | None, problem: Problem) -> Fit:
    batch = NEWTON_ON_ROWS.fit(state.sums, no_rows(problem.width) if tail is None else tail, problem)
    if batch.covariance is not None and tail is not None and len(tail):
        state = _advanced(method, state, tail, batch.estimate, problem)
    known = state.average is not None and len(state.average.mean) == problem.width
    mean = state.average.mean if state.average and known else batch.estimate
    return reported(method, batch, mean, padded(state.hessian, problem.width) / max(state.n, 1), problem)


def _advanced(
    method: ProjectedMethod, state: RowState, block: Block, centre: Array, problem: Problem
) -> RowState:
    """The state after `block`. `centre`, the default method's estimate, is where Hessians are taken."""
    constraints, n = constraints_of(problem), state.n + len(block)
    loss, in_force = newton.scaled_loss(state.sums, n, problem), int(np.count_nonzero(~constraints.waiting))
    hessian, average = padded(state.hessian, problem.width), None
    with np.errstate(all="ignore"), contextlib.suppress(CallableError, np.linalg.LinAlgError):
        curvature = block.weights * loss.derivatives(block.predictor(centre), block.y)[1]
        part = gram(block.x, curvature)
        hessian = hessian + part if np.isfinite(hessian + part).all() else hessian
        if not method.precondition:
            average, block = state.average, replace(block, x=dense(block.x))
            for k in range(len(block)):
                gradient = partial(_gradient, loss, block[k : k + 1])
                average = as_published(method, average, state.n + k + 1, gradient, problem)
            return RowState(state.sums, n, hessian, average, in_force)

        # Where the default method found no feasible point, a search at every step would only be slow.
        feasible = _is_feasible(constraints, centre)
        average = Average.starting(centre, n, constraints) if feasible else None
        same = state.average and len(state.average.mean) == problem.width and in_force == state.in_force
        basis = whiten(hessian).basis
        if feasible and same and np.linalg.eigvalsh(basis.T @ part @ basis).max(initial=0.0) < _NOVELTY:
            swept = _swept(method, replace(state, hessian=hessian), block, loss, curvature, constraints)
            average = swept if swept.is_sound else average
    return RowState(state.sums, n, hessian, average, in_force)


def _is_feasible(constraints: BoundConstraints, theta: Array) -> bool:
    size = np.abs(constraints.jacobian(theta)) @ np.abs(theta) + 1.0
    return bool((violation(constraints.value(theta), constraints.equality) <= 1e-3 * size).all())


def _metric(state: RowState, n: int, constraints: BoundConstraints) -> Array:
    """A row's mean Hessian of the Lagrangian. A tight curved constraint can outweigh the loss's by far."""
    metric = convexified(state.hessian / n)
    if constraints.linear.all():
        return metric
    sums = state.sums.sums.widened(len(metric))
    multipliers = minimise_quadratic(
        metric, sums.gradient / state.sums.n, sums.centre, constraints
    ).multipliers
    return convexified(metric + constraints.hessian(sums.centre, multipliers), np.diagonal(metric))


def _swept(
    method: ProjectedMethod,
    state: RowState,
    block: Block,
    loss: Family,
    curvature: Array,
    constraints: BoundConstraints,
) -> Average:
    """The average after a step for each run of `block`, whose Hessian is already in the state's.

    Each iterate is weighted by its rows' Hessian, so that a rare level's mean is over the rows that it has.
    """
    assert state.average is not None
    iterates, mean, n = state.average.iterates, state.average.mean, state.n + len(block)
    metric, first = _metric(state, n, constraints), 0
    moved, total = np.empty(len(block)), np.zeros(len(mean))
    while first < len(block):
        rows = slice(first, first + method._run_length(state.n + first))
        run = _Rows(loss, block[rows], method._alpha(state.n + first + 1))
        iterates = method._advance(iterates, (run, run), metric, constraints)
        total += len(run.rows) * (iterates.theta - mean)
        moved[rows], first = run.rows.x @ (iterates.theta - mean), rows.stop
    pull = block.x.T @ (curvature * moved) + (metric - state.hessian / n) @ total
    return Average(iterates, mean + regular_inverse(metric) @ pull / n, n)
