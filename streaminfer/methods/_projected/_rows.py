"""The iteration on a regression."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from streaminfer._block import Array, Block, dense, padded
from streaminfer._records import record
from streaminfer.constraints._base import BoundConstraints
from streaminfer.constraints._solve import convexified, minimise_quadratic, violation
from streaminfer.errors import CallableError
from streaminfer.families._base import Family
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Problem, Setup, Tracker
from streaminfer.methods._default import default_on_rows
from streaminfer.methods._guided import (
    Guidance,
    GuidedAlgorithm,
    GuidedState,
    SteppingTracker,
    guide_slope,
    spaced_anchors,
)
from streaminfer.methods._newton._solver import Quadratic, minimise, regular_inverse
from streaminfer.methods._projected._average import Average, as_published, constraints_of, reported
from streaminfer.methods._projected._rule import ProjectedRule
from streaminfer.methods._projected._steps import nearest, pinned


@record("projected-rows")
class ProjectedRowState(GuidedState):
    average: Average | None = None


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


class ProjectedOnRows(GuidedAlgorithm[ProjectedRowState]):
    def __init__(self, method: ProjectedRule) -> None:
        self.method, self.centred = method, bool(method.precondition)

    def init(self, problem: Problem) -> ProjectedRowState:
        return ProjectedRowState(
            default_on_rows(problem.setup).init(problem), 0, np.zeros((problem.width, problem.width))
        )

    def advance(
        self, state: ProjectedRowState, block: Block, guidance: Guidance, problem: Problem
    ) -> ProjectedRowState:
        method, constraints, average = self.method, constraints_of(problem), None
        with np.errstate(all="ignore"), contextlib.suppress(CallableError, np.linalg.LinAlgError):
            if not method.precondition:
                average = _published(method, state.average, state.n, block, guidance.loss, problem)
            # Where the default method found no feasible point, a search at every step would only be slow.
            elif _is_feasible(constraints, guidance.centre):
                average = Average.starting(guidance.centre, guidance.n, constraints)
                if _mean(state, problem) is not None and not guidance.restarts():
                    swept = _swept(method, state, block, guidance.loss, guidance.curvatures, problem)
                    average = swept if swept.is_finite else average
        return replace(state, average=average)

    def report(self, state: ProjectedRowState, batch: Fit, problem: Problem) -> Fit:
        mean, hessian = _mean(state, problem), padded(state.hessian, problem.width) / max(state.n, 1)
        return reported(self.method, batch, batch.estimate if mean is None else mean, hessian, problem)

    def anchors(self, n: int, setup: Setup) -> tuple[int, int]:
        return super().anchors(n, setup) if self.method.precondition else spaced_anchors(n)

    def tracker(
        self, state: ProjectedRowState, tail: Block, settled: int, problem: Problem, lead: int, origin: Array
    ) -> Tracker:
        guide = default_on_rows(problem.setup)
        batch = None if self.method.precondition else guide.fit(state.sums, tail[:settled], problem)
        if batch is None or batch.covariance is None or batch.constraints is None:
            return super().tracker(state, tail, settled, problem, lead, origin)
        face, loss = (
            pinned(constraints_of(problem), batch.constraints.active),
            guide.loss(state.sums, problem),
        )

        def step(row: Block) -> None:
            nonlocal state
            average = None
            with np.errstate(all="ignore"), contextlib.suppress(CallableError, np.linalg.LinAlgError):
                average = _published(self.method, state.average, state.n, row, loss, problem)
            state = replace(state, average=average, n=state.n + 1)

        def estimate() -> Array:
            mean = _mean(state, problem)
            return nearest(batch.estimate if mean is None else mean, np.eye(problem.width), face)

        return SteppingTracker(step, estimate, tail, lead, origin)


def _published(
    method: ProjectedRule, average: Average | None, n: int, block: Block, loss: Family, problem: Problem
) -> Average | None:
    """`average`, that of `n` rows, after the paper's step for each row of `block`."""
    block = replace(block, x=dense(block.x))
    for k in range(len(block)):
        average = as_published(
            method, average, n + k + 1, partial(_gradient, loss, block[k : k + 1]), problem
        )
    return average


def _mean(state: ProjectedRowState, problem: Problem) -> Array | None:
    """The mean iterate, if there is one for all the columns."""
    return state.average.mean if state.average and len(state.average.mean) == problem.width else None


def _is_feasible(constraints: BoundConstraints, theta: Array) -> bool:
    size = np.abs(constraints.jacobian(theta)) @ np.abs(theta) + 1.0
    return bool((violation(constraints.value(theta), constraints.equality) <= 1e-3 * size).all())


def _metric(state: ProjectedRowState, n: int, problem: Problem) -> Array:
    """A row's mean Hessian of the Lagrangian. A tight curved constraint can outweigh the loss's by far."""
    metric, constraints = convexified(state.hessian / n), constraints_of(problem)
    if constraints.linear.all():
        return metric
    centre, gradient = guide_slope(state, problem)
    multipliers = minimise_quadratic(metric, gradient / state.sums.n, centre, constraints).multipliers
    return convexified(metric + constraints.hessian(centre, multipliers), np.diagonal(metric))


def _swept(
    method: ProjectedRule,
    state: ProjectedRowState,
    block: Block,
    loss: Family,
    curvature: Array,
    problem: Problem,
) -> Average:
    """The average after a step for each run of `block`, whose Hessian is already in the state's.

    Each iterate is weighted by its rows' Hessian, so that a rare level's mean is over the rows that it has.
    """
    assert state.average is not None
    iterates, mean, n = state.average.iterates, state.average.mean, state.n + len(block)
    metric, first = _metric(state, n, problem), 0
    constraints = constraints_of(problem)
    moved, total = np.empty(len(block)), np.zeros(len(mean))
    while first < len(block):
        rows = slice(first, first + method._run_length(state.n + first))
        run = _Rows(loss, block[rows], method._alpha(state.n + first + 1))
        iterates = method._advance(iterates, (run, run), metric, constraints)
        total += len(run.rows) * (iterates.theta - mean)
        moved[rows], first = run.rows.x @ (iterates.theta - mean), rows.stop
    pull = block.x.T @ (curvature * moved) + (metric - state.hessian / n) @ total
    return Average(iterates, mean + regular_inverse(metric) @ pull / n, n)
