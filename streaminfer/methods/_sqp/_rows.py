"""The safeguarded iteration on a regression: one row, one step, in a compiled loop.

The default method's sums run beside the iterate. They give it its start, the scale of a robust loss, the
covariance, and the warnings that are about the data. The Newton system is factorised once for a run of rows,
and the iterate is made feasible there, so that each row's step lies in the constraints' tangent space.
"""

from __future__ import annotations

import contextlib
import itertools
from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block, fills, padded
from streaminfer._records import record
from streaminfer.constraints._base import BoundConstraints
from streaminfer.constraints._face import eliminate
from streaminfer.constraints._solve import minimise_quadratic
from streaminfer.errors import CallableError
from streaminfer.families._base import Family
from streaminfer.inference._fit import Fit
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem, Tracker
from streaminfer.methods._convergence import open_terms
from streaminfer.methods._default import default_on_rows
from streaminfer.methods._guided import Guidance, GuidedAlgorithm, GuidedState, guide_slope
from streaminfer.methods._proximal._proxrm import update_rows
from streaminfer.methods._proximal._steps import row_steps
from streaminfer.methods._proximal._tracker import ImplicitWalker
from streaminfer.methods._sqp import _interval
from streaminfer.methods._sqp._rule import SQPRule
from streaminfer.methods._sqp._tracker import MeanTracker

_RUN = 0.25  # Curved constraints are linearised again once the step sizes add up to this.
_LEAST_CURVATURE = 0.25  # Of the Lagrangian, as a share of the loss's own.
_DENSE_ENTRIES = 2**20  # Of the rows in one run, which may have come as a sparse block.
_RIDGE = 1e-10
_ADVICE = "The rows may be sorted, or too few to pin these terms down. The default method copes better."


@record("sqp-rows")
class SQPRowState(GuidedState):
    theta: Array
    mean: Array
    """The mean of the iterates, each weighted by its row's Hessian: a late level's starts with its rows."""
    drawn: Array
    """An earlier iterate, drawn with probability proportional to its beta."""
    beta_sum: float = 0.0


class GuardedOnRows(GuidedAlgorithm[SQPRowState]):
    def __init__(self, method: SQPRule) -> None:
        self.method = method

    def init(self, problem: Problem) -> SQPRowState:
        zeros = np.zeros(problem.width)
        return SQPRowState(
            default_on_rows(problem.setup).init(problem),
            0,
            np.zeros((problem.width,) * 2),
            zeros,
            zeros,
            zeros,
        )

    def advance(self, state: SQPRowState, block: Block, guidance: Guidance, problem: Problem) -> SQPRowState:
        state, centre = _widened(state, problem.width), guidance.centre
        with np.errstate(all="ignore"), contextlib.suppress(CallableError, np.linalg.LinAlgError):
            if not guidance.restarts():
                after, landed = _swept(self.method, state, block, guidance.loss, problem)
                pull = block.x.T @ (guidance.curvatures * (landed - block.x @ state.mean))
                mean = state.mean + guidance.basis @ (pull @ guidance.basis)
                if np.isfinite(after.theta @ after.theta + mean @ mean):
                    return replace(after, mean=mean)
        return replace(state, theta=centre, mean=centre, drawn=centre, beta_sum=0.0)

    def report(self, state: SQPRowState, batch: Fit, problem: Problem) -> Fit:
        method, constraints, state = self.method, problem.constraints, _widened(state, problem.width)
        iterate = {"average": state.mean, "last": state.theta, "random": state.drawn}[method.output]
        estimate = _projected(iterate, state.hessian, constraints)
        gap = estimate - batch.estimate
        result = replace(batch, estimate=estimate, running_mean=method.output == "average")
        if batch.constraints is not None and constraints is not None:
            at_batch = -np.nan_to_num(batch.constraints.multipliers) @ constraints.jacobian(batch.estimate)
            residuals = _interval.residuals(constraints, estimate, at_batch + state.hessian @ gap / state.n)
            result = replace(result, constraints=replace(batch.constraints, **residuals))

        tangent = max(problem.width - state.in_force, 1)
        sketch_error = (1 - 1 / tangent) ** method._sketch_steps if method._sketch_steps else 0.0
        far = _interval.unconverged(method, result, gap, state.n, state.n, problem.transform)
        result = _interval.with_interval(method, result, gap, state.n, state.n, sketch_error)
        return _interval.withheld(result, far & open_terms(batch, problem.transform), _ADVICE)

    def tracker(
        self, state: SQPRowState, tail: Block, settled: int, problem: Problem, lead: int, origin: Array
    ) -> Tracker:
        """Rows after the anchor take their steps with the Newton system that is factorised there."""
        if self.method.output == "random":
            return super().tracker(state, tail, settled, problem, lead, origin)
        with np.errstate(all="ignore"), contextlib.suppress(CallableError, np.linalg.LinAlgError):
            if state.n and (tracker := self._stepping(state, tail, settled, problem, lead, origin)):
                return tracker
        return default_on_rows(problem.setup).tracker(state.sums, tail, settled, problem, lead, origin)

    def _stepping(
        self, state: SQPRowState, tail: Block, settled: int, problem: Problem, lead: int, origin: Array
    ) -> Tracker | None:
        """None if the block will restart the iterate, at the default method's estimate."""
        method, constraints, guide = self.method, problem.constraints, default_on_rows(problem.setup)
        early, rows, n = tail[:settled], tail[settled:], state.n + settled
        centre = guide.rough(state.sums, problem)
        if settled and not problem.family.quadratic:  # Only the rows' curvatures depend on it.
            centre = guide.anchor(state.sums, early, problem).theta
        guidance = Guidance(state, early, centre, problem)
        unseen, loss = guidance.hessian.diagonal() == 0, guidance.loss
        if guidance.restarts() or fills(rows, unseen):
            return None
        last = state.n + self.block_size(state.n, problem.width, False)
        sizes = _step_sizes(method, state.n, last)[1][settled:]
        state = _widened(replace(state, hessian=guidance.hessian), problem.width)
        state = self.advance(state, early, guidance, problem) if settled else state

        theta = _projected(state.theta, state.hessian, constraints)
        theta, basis = _linearised(state, theta, guide_slope(state, problem)[1], constraints)
        metric = n * basis @ basis.T
        if not np.isfinite(theta @ theta + metric.trace()):
            return None
        steps = row_steps(update_rows, loss, rows, theta, sizes[: len(rows)], rows.x @ metric)
        walker = ImplicitWalker(
            loss.for_rows, lead, origin, metric, sizes[len(rows) :], 1.0 * unseen, steps.end, None, 0, False
        )
        if method.output == "last":
            return walker
        mean = _projected(state.mean, state.hessian, constraints)
        return MeanTracker(walker, loss, mean, basis, rows, steps.after, lead, origin)


def _step_sizes(method: SQPRule, first: int, last: int) -> tuple[Array, Array, np.random.Generator]:
    """The betas and step sizes of a block from after row `first` to row `last`, and the rest of its draws."""
    generator = np.random.default_rng([method.seed, first])
    betas = np.minimum(method._beta(np.arange(first + 1.0, last + 1.0)), 1.0)
    return betas, method._block_steps(betas, generator), generator


def _widened(state: SQPRowState, width: int) -> SQPRowState:
    theta, mean, hessian, drawn = (
        padded(a, width) for a in (state.theta, state.mean, state.hessian, state.drawn)
    )
    return replace(state, theta=theta, mean=mean, hessian=hessian, drawn=drawn)


def _swept(
    method: SQPRule, state: SQPRowState, block: Block, loss: Family, problem: Problem
) -> tuple[SQPRowState, Array]:
    """The state with the iterate after `block`, and each row's `x @ theta` just after its step."""
    constraints, n = problem.constraints, state.n + len(block)
    betas, steps, generator = _step_sizes(method, state.n, n)
    steps = steps * n  # The Hessian is a sum, not a mean.
    curved = constraints is not None and not constraints.linear.all()
    run = int(min(_RUN / betas[0] if curved else len(block), _DENSE_ENTRIES / problem.width))
    cuts = {*range(0, len(block), max(run, 16)), len(block)}
    theta, drawn, beta_sum, chosen = state.theta, state.drawn, state.beta_sum + float(betas.sum()), -1
    if method.output == "random":
        chosen = int(np.searchsorted(np.cumsum(betas), generator.random() * beta_sum))
        cuts.add(min(chosen, len(block)))

    theta = _projected(theta, state.hessian, constraints)
    gradient = guide_slope(state, problem)[1]
    landed, ends = np.empty(len(block)), sorted(cuts)
    for first, last in itertools.pairwise(ends):
        rows = block[first:last]
        if curved or not first:
            theta, basis = _linearised(state, theta, gradient, constraints)
        drawn = theta if first == chosen else drawn
        solved = rows.x @ basis
        if method._sketch_steps and (rank := basis.shape[1]):
            # In this basis the system is the identity, so a Kaczmarz step solves for one coordinate.
            solved *= generator.multinomial(method._sketch_steps, np.full(rank, 1 / rank), size=len(rows)) > 0
        taken = row_steps(update_rows, loss, rows, theta, steps[first:last], solved @ basis.T)
        theta, landed[first:last] = taken.end, taken.after
    return replace(state, theta=theta, drawn=drawn, beta_sum=beta_sum), landed


def _sizes(hessian: Array) -> Array:
    return np.sqrt(np.where(hessian.diagonal() > 1e-200, hessian.diagonal(), 1.0))


def _projected(theta: Array, hessian: Array, constraints: BoundConstraints | None) -> Array:
    """The feasible point whose predictions are nearest to those of `theta`."""
    if constraints is None:
        return theta
    metric = hessian + np.diag(_RIDGE * _sizes(hessian) ** 2)
    return minimise_quadratic(metric, np.zeros(len(theta)), theta, constraints).theta


def _linearised(
    state: SQPRowState, theta: Array, gradient: Array, constraints: BoundConstraints | None
) -> tuple[Array, Array]:
    """`theta` after the normal step, and a tangent basis that whitens the Lagrangian's Hessian."""
    if constraints is None:
        return theta, whiten(state.hessian).basis
    face = eliminate(constraints.jacobian(theta), np.flatnonzero(~constraints.waiting), _sizes(state.hessian))
    basis = face.tangent @ whiten(face.tangent.T @ state.hessian @ face.tangent).basis
    if constraints.linear.all():
        return theta, basis
    normals = face.inverse - basis @ (basis.T @ state.hessian @ face.inverse)
    multipliers = np.zeros(len(constraints.labels))
    multipliers[face.rows] = -gradient @ normals
    bends, axes = np.linalg.eigh(basis.T @ constraints.hessian(theta, multipliers) @ basis)
    theta = theta - normals @ constraints.value(theta)[face.rows]
    return theta, basis @ axes / np.sqrt(np.maximum(1.0 + bends, _LEAST_CURVATURE))
