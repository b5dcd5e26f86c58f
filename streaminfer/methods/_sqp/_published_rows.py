"""The published iteration on a regression: each row is a sample, as on a loss given by callables.

The columns are taken as they come, so the recursion may converge slowly or not at all. The default method's
sums run beside it. They give the scale of a robust loss and the covariance, and each term is checked against
their estimate.
"""

from __future__ import annotations

import contextlib
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from streaminfer._block import Array, Block, dense, padded
from streaminfer._records import Record
from streaminfer.constraints._base import BoundConstraints
from streaminfer.errors import CallableError
from streaminfer.families._base import Family
from streaminfer.inference._diagnostics import variances
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Problem, Setup, Tracker
from streaminfer.methods._convergence import open_terms
from streaminfer.methods._default import default_on_rows
from streaminfer.methods._guided import GuidedBlocks, SteppingTracker, spaced_anchors
from streaminfer.methods._sqp import _guarded, _interval, _samples
from streaminfer.methods._sqp._geometry import constraints_of, restore
from streaminfer.methods._sqp._linear_walker import LinearWalker
from streaminfer.methods._sqp._rule import SQPRule
from streaminfer.methods._sqp._samples import SQPSampleState
from streaminfer.methods._sqp._window import EpochSums, windows

PublishedRowState: TypeAlias = tuple[Record, SQPSampleState]

_LARGEST = 1e70  # Of a derivative whose square can be summed.
# One row's Hessian has rank one, so the mean of the first few is singular but for rounding error.
_ROUNDING = 1e-13
_ADVICE = "The published steps need scaled columns and a tuned step. Use safeguards=True."


class PublishedOnRows(GuidedBlocks[PublishedRowState]):
    centred = False

    def __init__(self, method: SQPRule) -> None:
        self.method = method

    def init(self, problem: Problem) -> PublishedRowState:
        return default_on_rows(problem.setup).init(problem), _samples.init(self.method, problem)

    def update(self, state: PublishedRowState, block: Block, problem: Problem) -> PublishedRowState:
        sums = default_on_rows(problem.setup).update(state[0], block, problem)
        return sums, self._advance(sums, state[1], block, problem)

    def fit(self, state: PublishedRowState, tail: Block, problem: Problem) -> Fit:
        batch = default_on_rows(problem.setup).fit(state[0], tail, problem)
        if batch.covariance is None:
            return batch
        path = self._advance(*state, tail, problem)
        with np.errstate(all="ignore"):
            return _report(self.method, path, batch, problem)

    def anchors(self, n: int, setup: Setup) -> tuple[int, int]:
        return spaced_anchors(n)

    def tracker(
        self, state: PublishedRowState, tail: Block, settled: int, problem: Problem, lead: int, origin: Array
    ) -> Tracker:
        """The iterates are a snapshot's own. The mean keeps to the window that is chosen at the anchor."""
        method, guide, sums = self.method, default_on_rows(problem.setup), state[0]
        batch = guide.fit(sums, tail[:settled], problem)
        if batch.covariance is None:
            return guide.tracker(sums, tail, settled, problem, lead, origin)
        path = self._advance(*state, tail[:settled], problem)
        with np.errstate(all="ignore"):
            window = _nearest_window(path, batch, problem)[0]
        total, count = window.theta, window.count

        def step(row: Block) -> None:
            nonlocal path, total, count
            path = self._advance(sums, path, row, problem)
            total, count = total + path.previous, count + 1

        @np.errstate(all="ignore")
        def estimate() -> Array:
            mean = _feasible(total / count, problem) if method.output == "average" else total
            return _estimate(method, path, mean, problem)

        if walker := LinearWalker.of(
            method, guide.loss(sums, problem), path, constraints_of(problem), _ROUNDING
        ):
            averaged, feasible = count * (method.output == "average"), method._no_interval() is None
            return walker.tracker(estimate(), averaged, feasible, tail[settled:], lead, origin)
        return SteppingTracker(step, estimate, tail[settled:], lead, origin)

    def _advance(self, sums: Record, path: SQPSampleState, block: Block, problem: Problem) -> SQPSampleState:
        """`path` after a step for each row."""
        method, constraints = self.method, constraints_of(problem)
        loss = default_on_rows(problem.setup).loss(sums, problem)
        path = _widened(path, problem.width, len(constraints.labels))
        y, weights, offsets = block.y, block.weights, block.offsets
        with np.errstate(all="ignore"):
            if len(block) and (walker := LinearWalker.of(method, loss, path, constraints, _ROUNDING)):
                return walker.advanced(block)
            iterate = path.iterate
            if not path.n:
                iterate = replace(iterate, theta=_start(path, constraints))
            for k in range(len(block)):
                x = block.x[k] if isinstance(block.x, np.ndarray) else dense(block.x[k : k + 1])[0]
                eta = x @ iterate.theta + offsets[k : k + 1]
                gradient, hessian = _derivatives(loss, x, eta, y[k : k + 1], weights[k])
                after = None
                with contextlib.suppress(CallableError, np.linalg.LinAlgError):
                    after = method._plain_step(iterate, path.n, gradient, hessian, constraints, _ROUNDING)
                path = _samples.recorded(method, path, iterate, after, gradient, hessian)
                iterate = path.iterate
        return path


def _start(path: SQPSampleState, constraints: BoundConstraints) -> Array:
    """Zero, unless that is a singular point of curved constraints, such as the centre of a sphere."""
    with contextlib.suppress(CallableError, np.linalg.LinAlgError):
        if not constraints.linear.all() and _guarded.is_singular(constraints, path.iterate.theta):
            return _guarded.start(path.iterate, constraints).theta
    return path.iterate.theta


def _derivatives(loss: Family, x: Array, eta: Array, y: Array, weight: float) -> tuple[Array, Array]:
    """One row's gradient and Hessian; zeros if the iterate is so far off that they overflow."""
    first, second = loss.derivatives(eta, y)
    gradient, hessian = weight * first[0] * x, np.multiply.outer(weight * second[0] * x, x)
    if gradient.dot(gradient) < _LARGEST**2 and abs(hessian.trace()) < _LARGEST:
        return gradient, hessian
    return np.zeros_like(gradient), np.zeros_like(hessian)


def _widened(path: SQPSampleState, width: int, constraints: int) -> SQPSampleState:
    """With the new columns' coefficients at zero, where they would have stayed in the earlier rows."""
    if len(path.drawn) == width and len(path.iterate.multipliers) == constraints:
        return path
    old = path.iterate
    iterate = replace(
        old,
        theta=padded(old.theta, width),
        multipliers=old.multipliers if len(old.multipliers) == constraints else np.zeros(constraints),
        hessian=padded(old.hessian, width),
        diagonal=np.zeros(width),
        scale=np.ones(width),
        momentum=np.zeros(width),
    )
    epochs = tuple(sums.widened(width) for sums in path.epochs)
    previous, drawn = padded(path.previous, width), padded(path.drawn, width)
    return replace(path, iterate=iterate, previous=previous, epochs=epochs, drawn=drawn)


def _feasible(point: Array, problem: Problem) -> Array:
    with contextlib.suppress(CallableError):
        return restore(constraints_of(problem), point)
    return point


def _nearest_window(path: SQPSampleState, batch: Fit, problem: Problem) -> tuple[EpochSums, Array]:
    """The run of newest iterates whose mean is nearest to the batch fit, and that mean made feasible."""
    assert batch.covariance is not None
    units = variances(problem.transform, batch.covariance)
    free = open_terms(batch, problem.transform) & (units > 0)
    if batch.constraints is not None:
        free &= ~batch.constraints.fixed

    def distance(window: tuple[EpochSums, Array]) -> float:
        return float(((problem.transform @ (window[1] - batch.estimate))[free] ** 2 / units[free]).sum())

    means = ((sums, _feasible(sums.theta / sums.count, problem)) for sums in windows(path.epochs, path.n))
    return min(means, key=distance)


def _estimate(method: SQPRule, path: SQPSampleState, mean: Array, problem: Problem) -> Array:
    estimate = {"average": mean, "last": path.iterate.theta, "random": path.drawn}[method.output]
    return _feasible(estimate, problem) if method._no_interval() is None else estimate


def _report(method: SQPRule, path: SQPSampleState, batch: Fit, problem: Problem) -> Fit:
    assert batch.covariance is not None
    iterate, (sums, mean) = path.iterate, _nearest_window(path, batch, problem)
    estimate = _estimate(method, path, mean, problem)
    gap, bias = estimate - batch.estimate, mean - batch.estimate
    result = replace(batch, estimate=estimate, running_mean=method.output == "average")
    if batch.constraints is not None and problem.constraints is not None:
        residuals = {"feasibility": np.nan, "stationarity": np.nan}
        with contextlib.suppress(CallableError):
            gradient = sums.gradient_at(estimate) / sums.count
            residuals = _interval.residuals(problem.constraints, estimate, gradient)
        solved = replace(
            batch.constraints, feasibility=residuals["feasibility"], stationarity=residuals["stationarity"]
        )
        result = replace(result, constraints=solved)

    # Terms that the constraints fix are judged too: the iterate may have found another root.
    reference = replace(batch, constraints=None)
    far = _interval.unconverged(method, reference, gap, path.n, iterate.clock, problem.transform)
    result = _interval.with_interval(method, result, gap, path.n, iterate.clock, iterate.sketch_error)
    if method.output != "average" and result.covariance is not None:
        # The plug-in is the last iterate's spread once the start is forgotten. What is left of the start
        # shows in the mean, and no iterate is more precise than the batch fit.
        far |= _interval.unconverged(method, reference, bias, path.n, iterate.clock, problem.transform)
        shortfall = max(1.0 - path.n * method._variance_rate(iterate.clock), 0.0)
        covariance = result.covariance + shortfall * batch.covariance + np.outer(bias, bias)
        result = replace(result, covariance=covariance)
    return _interval.withheld(result, far & open_terms(batch, problem.transform), _ADVICE)
