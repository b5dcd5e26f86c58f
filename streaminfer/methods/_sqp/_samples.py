"""The iteration on a loss given by callables: one sample, one step."""

from __future__ import annotations

import dataclasses
from typing import cast

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record
from streaminfer.errors import CallableError
from streaminfer.families._base import SampleLoss
from streaminfer.methods._base import Problem
from streaminfer.methods._sqp import _guarded
from streaminfer.methods._sqp._draws import next_draw, uniform
from streaminfer.methods._sqp._geometry import constraints_of
from streaminfer.methods._sqp._iterate import Iterate
from streaminfer.methods._sqp._rule import SQPRule
from streaminfer.methods._sqp._window import EpochSums, record_sample

_RETREATS = 12


@record("sqp-samples")
class SQPSampleState:
    n: int
    iterate: Iterate
    previous: Array
    """The last point at which the loss could be evaluated."""
    epochs: tuple[EpochSums, ...]
    drawn: Array
    """An earlier iterate, drawn with probability proportional to its beta."""
    beta_sum: float


def init(method: SQPRule, problem: Problem) -> SQPSampleState:
    theta = np.zeros(problem.width) if problem.start is None else problem.start
    iterate = Iterate.at(theta, len(constraints_of(problem).labels), method._first_merit(), method.seed)
    return SQPSampleState(0, iterate, theta, (), theta, 0.0)


def update(method: SQPRule, state: SQPSampleState, z: object, problem: Problem) -> SQPSampleState:
    constraints = constraints_of(problem)
    iterate = state.iterate
    if method.safeguards and not state.n:
        iterate = _guarded.start(iterate, constraints)
    theta, gradient, hessian = _derivatives(
        cast(SampleLoss, problem.setup.loss), iterate.theta, state.previous, z
    )
    if theta is not iterate.theta:
        iterate = dataclasses.replace(iterate, theta=theta)
    with np.errstate(all="ignore"):
        if method.safeguards:
            after = _guarded.advance(method, iterate, state.n, gradient, hessian, constraints)
        else:
            after = method._plain_step(iterate, state.n, gradient, hessian, constraints)
        return recorded(method, state, iterate, after, gradient, hessian)


def recorded(
    method: SQPRule,
    state: SQPSampleState,
    iterate: Iterate,
    after: Iterate | None,
    gradient: Array,
    hessian: Array,
) -> SQPSampleState:
    """The state after the step from `iterate` to `after`. A step that failed or overflowed is not taken."""
    theta = iterate.theta
    if after is None or not after.finite:
        after = dataclasses.replace(iterate, clock=iterate.clock + 1, draw=next_draw(iterate.draw))
    drawn, beta_sum = state.drawn, state.beta_sum
    if method.output == "random":
        beta = method._beta(iterate.clock)
        beta_sum += beta
        if uniform(after.draw) * beta_sum < beta:
            drawn = theta
    epochs = record_sample(state.epochs, state.n, theta, gradient, hessian)
    return SQPSampleState(state.n + 1, after, theta, epochs, drawn, beta_sum)


def _derivatives(loss: SampleLoss, theta: Array, previous: Array, z: object) -> tuple[Array, Array, Array]:
    """The derivatives at `theta`, or nearer to `previous` if the last step left the loss's domain."""
    try:
        return theta, loss.gradient(theta, z), loss.hessian(theta, z)
    except CallableError as error:
        outside = error.__cause__ is None or isinstance(error.__cause__, ArithmeticError | ValueError)
        if outside and not np.array_equal(theta, previous):
            for retreat in range(_RETREATS):
                nearer = previous + (theta - previous) / 2 ** (1 + 2 * retreat)
                try:
                    return nearer, loss.gradient(nearer, z), loss.hessian(nearer, z)
                except CallableError:
                    continue
        raise
