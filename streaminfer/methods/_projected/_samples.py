"""The iteration on a loss given as callables."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record
from streaminfer.constraints._solve import convexified
from streaminfer.errors import CallableError
from streaminfer.families._base import SampleLoss
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Problem, SampleAlgorithm
from streaminfer.methods._newton import _samples as newton
from streaminfer.methods._projected._average import (
    Average,
    as_published,
    constraints_of,
    curvature_at,
    reported,
)
from streaminfer.methods._projected._rule import ProjectedRule
from streaminfer.methods._projected._steps import Expansion

# The iterates start from the fit of this many samples, or of twice as many while that fit is unreliable.
_FIRST_START = 256
_UNRELIABLE = ("not-converged", "unidentified", "sparse")
_LATEST_START = 8192


@record("projected-run")
class Pending:
    """Sums over the samples since the last step."""

    count: int
    gradients: Array
    """Two rows: at the dual iterate, and at the averaged one."""
    hessian: Array


@record("projected-samples")
class ProjectedSampleState:
    sums: newton.NewtonSampleState
    hessian: Array
    """The mean over `seen` samples, at the iterates."""
    seen: int = 0
    average: Average | None = None
    pending: Pending | None = None
    curvature: Array | None = None
    """What the constraints add to the Hessian of the Lagrangian, as of when the stream last doubled."""


class ProjectedOnSamples(SampleAlgorithm[ProjectedSampleState]):
    def __init__(self, method: ProjectedRule) -> None:
        self.method = method

    def init(self, problem: Problem) -> ProjectedSampleState:
        return ProjectedSampleState(newton.init(problem), np.zeros((problem.width, problem.width)))

    def update(self, state: ProjectedSampleState, z: object, problem: Problem) -> ProjectedSampleState:
        state = replace(state, sums=newton.learn(state.sums, z, problem))
        try:
            if self.method.precondition:
                return _preconditioned(self.method, state, z, problem)
            loss = cast(SampleLoss, problem.setup.loss)
            average = as_published(
                self.method, state.average, state.sums.n, lambda at: loss.gradient(at, z), problem
            )
            return replace(_with_hessian(state, loss.hessian(average.iterates.theta, z), 1), average=average)
        except CallableError:
            if not self.method.precondition:
                raise
            # The default method took the sample, so it is valid: an iterate has left the loss's domain.
            return replace(state, average=None, pending=None)

    def fit(self, state: ProjectedSampleState, problem: Problem) -> Fit:
        batch = newton.fit(state.sums, problem)
        if batch.covariance is not None and state.pending is not None:
            state = _stepped(self.method, state, problem)
        mean = batch.estimate if state.average is None else state.average.mean
        return reported(self.method, batch, mean, state.hessian, problem, same_noise=not state.sums.random)


def _preconditioned(
    method: ProjectedRule, state: ProjectedSampleState, z: object, problem: Problem
) -> ProjectedSampleState:
    loss = cast(SampleLoss, problem.setup.loss)
    n = state.sums.n
    doubled = n >= _FIRST_START and n & (n - 1) == 0
    if state.average is None:
        return _started(state, problem) if doubled else state
    iterates = state.average.iterates
    if doubled and not constraints_of(problem).linear.all():
        state = replace(state, curvature=curvature_at(newton.fit(state.sums, problem), problem))
    gradient, hessian = loss.gradient(iterates.theta, z), loss.hessian(iterates.theta, z)
    shared = np.array_equal(iterates.theta, iterates.dual.theta)
    gradients = np.array([gradient if shared else loss.gradient(iterates.dual.theta, z), gradient])
    old = state.pending
    pending = (
        Pending(old.count + 1, old.gradients + gradients, old.hessian + hessian)
        if old
        else Pending(1, gradients, hessian)
    )
    state = replace(state, pending=pending)
    return (
        _stepped(method, state, problem) if pending.count >= method._run_length(n - pending.count) else state
    )


def _started(state: ProjectedSampleState, problem: Problem) -> ProjectedSampleState:
    constraints, sums = constraints_of(problem), state.sums
    batch = newton.fit(sums, problem)
    unreliable = sums.n < _LATEST_START and any(finding.code in _UNRELIABLE for finding in batch.findings)
    if unreliable or batch.covariance is None:
        return state
    loss = cast(SampleLoss, problem.setup.loss)
    buffered = () if sums.random else sums.buffer or ()
    hessian = sum((loss.hessian(batch.estimate, z) for z in buffered), sums.sums.hessian) / sums.n
    curvature = curvature_at(batch, problem)
    return ProjectedSampleState(
        sums, hessian, sums.n, Average.starting(batch.estimate, sums.n, constraints), None, curvature
    )


def _with_hessian(state: ProjectedSampleState, total: Array, count: int) -> ProjectedSampleState:
    seen = state.seen + count
    return replace(state, hessian=state.hessian + (total - count * state.hessian) / seen, seen=seen)


def _stepped(method: ProjectedRule, state: ProjectedSampleState, problem: Problem) -> ProjectedSampleState:
    """After the pending run's step, which is implicit in the run's quadratic expansion."""
    pending, average = state.pending, state.average
    assert pending is not None and average is not None
    state = _with_hessian(state, pending.hessian, pending.count)
    alpha = method._alpha(state.sums.n - pending.count + 1)
    metric = convexified(state.hessian + state.curvature, np.abs(np.diagonal(state.hessian)))
    steps = alpha * pending.count
    dual, own = (
        Expansion(steps, alpha * steps, alpha * row, alpha * pending.hessian) for row in pending.gradients
    )
    with np.errstate(all="ignore"):
        iterates = method._advance(average.iterates, (dual, own), metric, constraints_of(problem))
        average = average.joined(iterates, pending.count)
    return replace(state, average=average if average.is_finite else None, pending=None)
