"""prox-newton on a loss given as callables.

The first samples are kept, and the result is their batch fit. Once that has converged they are folded
into sums, and each later sample is evaluated once, at an anchor that follows the estimate. A sample that
brings a large share of all that is known about a parameter opens the buffer again.
"""

from __future__ import annotations

import copy
from collections.abc import Iterable
from dataclasses import field, replace
from typing import Any

import numpy as np

from streaminfer._block import Array, Block
from streaminfer._records import record
from streaminfer.covariance._batch_means import BatchMeans
from streaminfer.covariance._expansion import Expansion
from streaminfer.errors import CallableError
from streaminfer.families._base import SampleLoss
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Problem
from streaminfer.methods._newton._sample_fit import fit_sums, unsettled_terms
from streaminfer.methods._newton._sample_solve import SampleObjective, SampleSums, minimum, solve

_BUFFER = 2048
_LONGEST_BUFFER = 4 * _BUFFER
_NOVEL_SHARE = 0.1
_SCORES = 256


@record("newton-samples")
class NewtonSampleState:
    n: int
    sums: SampleSums
    """Of the folded samples, around the anchor. With a random loss, of the buffered ones too."""
    buffer: tuple[Any, ...] | None = ()
    """None while samples go straight into the sums."""
    random: bool = False
    """Whether the gradient draws its own noise. A snapshot must not use up its draws then."""
    scores: tuple[Array, ...] = ()
    """The gradients of the newest folded samples, on their way into `batches`."""
    batches: BatchMeans = field(default_factory=BatchMeans.empty)
    next_move: int = 0
    marks: tuple[SampleSums, ...] = ()
    """The sums as they stood the last two times that the stream had doubled."""
    unsettled: tuple[int, ...] = ()
    """Parameters that were still moving when the buffer had to be folded in."""


def init(problem: Problem) -> NewtonSampleState:
    return NewtonSampleState(
        0, SampleSums.empty(np.zeros(problem.width) if problem.start is None else problem.start)
    )


def update(state: NewtonSampleState, samples: Iterable[Any], problem: Problem) -> NewtonSampleState:
    for z in samples:
        state = learn(state, z, problem)
    return state


def fit(state: NewtonSampleState, problem: Problem) -> Fit:
    sums, unsettled, scores = state.sums, state.unsettled, None
    if state.buffer and not state.random:
        objective = _objective(state, problem)
        sums, converged = solve(objective, sums.theta)
        scores = objective.gradients(sums.theta)
        if not converged:
            unsettled += unsettled_terms(sums, problem)
    return fit_sums(sums, _batched(state, problem, scores), state.marks, unsettled, state.n, problem)


def merge(a: NewtonSampleState, b: NewtonSampleState, problem: Problem) -> NewtonSampleState:
    if b.buffer is not None and len(b.buffer) == b.n:
        return update(a, b.buffer, problem)
    if a.buffer is not None and len(a.buffer) == a.n:
        return update(b, a.buffer, problem)
    sums = a.sums + b.sums
    sums = sums.at(minimum(sums, problem.constraints))
    samples = (*(a.buffer or ()), *(b.buffer or ()))
    random = a.random or b.random
    folded = a.n + b.n - (0 if random else len(samples))
    batches = _batched(a, problem).merge(_batched(b, problem))
    both = NewtonSampleState(
        folded, sums, None, random, (), batches, folded + 1, (a.sums,), a.unsettled + b.unsettled
    )
    return both if random or not samples else update(replace(both, buffer=()), samples, problem)


def is_random(loss: SampleLoss, theta: Array, z: object, n: int) -> bool:
    """Whether the gradient draws its own noise. It is tried on the first few samples only."""
    return n <= 32 and not np.allclose(loss.gradient(theta, z), loss.gradient(theta, z), rtol=1e-13, atol=0.0)


def _rest(state: NewtonSampleState) -> tuple[BatchMeans, int, tuple[SampleSums, ...], tuple[int, ...]]:
    """The fields that a sample leaves alone; `replace` is too slow to run on each."""
    return state.batches, state.next_move, state.marks, state.unsettled


def _batched(state: NewtonSampleState, problem: Problem, more: Array | None = None) -> BatchMeans:
    scores = np.array([*state.scores, *(() if more is None else more)])
    if not len(scores):
        return state.batches
    batches, ones, weights = state.batches, np.ones(len(scores)), None
    if problem.setup.half_life is not None:
        fading = _fade(problem) ** np.arange(len(scores), -1, -1)
        batches, weights = batches.decay(float(fading[0])), fading[1:]
    return batches.add(Expansion(Block(scores, ones, weights), ones, ones, None))


def learn(state: NewtonSampleState, z: object, problem: Problem) -> NewtonSampleState:
    loss: Any = problem.setup.loss
    sums = state.sums.faded(_fade(problem))
    gradient, hessian = loss.gradient(sums.theta, z), loss.hessian(sums.theta, z)
    n, buffer = state.n + 1, state.buffer
    random = state.random or is_random(loss, sums.theta, z, n)
    if buffer is None:
        following = sums.added(gradient, hessian)
        if random or not (np.abs(hessian.diagonal()) > _NOVEL_SHARE * following.powers[0]).any():
            state = NewtonSampleState(n, following, None, random, (*state.scores, gradient), *_rest(state))
            if len(state.scores) >= _SCORES:
                state = replace(state, scores=(), batches=_batched(state, problem))
            return _moved(state, z, problem) if n >= state.next_move else state
        buffer = ()
    sums = sums.added(gradient, hessian) if random else sums
    state = NewtonSampleState(n, sums, (*buffer, _kept(z)), random, state.scores, *_rest(state))
    size = len(buffer) + 1
    due = size & (size - 1) == 0 and (random or size >= _BUFFER or size in (32, 256))
    return _solved(state, problem) if due else state


def _solved(state: NewtonSampleState, problem: Problem) -> NewtonSampleState:
    """After a batch fit of the buffer, which is folded in if it is full."""
    objective = _objective(state, problem)
    sums, converged = solve(objective, state.sums.theta)
    size = len(objective.samples)
    if size >= (_BUFFER if converged else _LONGEST_BUFFER):
        unsettled = state.unsettled + (() if converged else unsettled_terms(sums, problem))
        batches = _batched(state, problem, objective.gradients(sums.theta))
        return NewtonSampleState(
            state.n, sums, None, state.random, (), batches, state.n + 1, state.marks, unsettled
        )
    if state.random:
        return replace(state, sums=sums)
    return replace(state, sums=state.sums.at(sums.theta)) if converged else state


def _moved(state: NewtonSampleState, z: object, problem: Problem) -> NewtonSampleState:
    """With the anchor at the present estimate, or as near it as the loss is defined."""
    loss: Any = problem.setup.loss
    sums, marks = state.sums, state.marks
    step = minimum(sums, problem.constraints) - sums.theta
    for share in (1.0, 0.25, 0.0625):
        try:
            loss.gradient(sums.theta + share * step, z)
        except CallableError:
            continue
        sums = sums.at(sums.theta + share * step)
        break
    if problem.setup.half_life is None and (not marks or sums.weight >= 2 * marks[-1].weight):
        marks = (*marks[-1:], sums)
    return replace(state, sums=sums, marks=marks, next_move=state.n + 1 + int(sums.weight / 16))


def _objective(state: NewtonSampleState, problem: Problem) -> SampleObjective:
    loss: Any = problem.setup.loss
    prior = SampleSums.empty(state.sums.theta) if state.random else state.sums
    return SampleObjective(loss, prior, state.buffer or (), _fade(problem), problem.constraints, state.random)


def _fade(problem: Problem) -> float:
    half_life = problem.setup.half_life
    return 1.0 if half_life is None else 0.5 ** (1.0 / half_life)


def _kept(z: object) -> Any:
    """A copy, since the caller may reuse its arrays for the next sample."""
    if z is None or isinstance(z, float | int | str | np.number):
        return z
    if type(z) is np.ndarray:
        kept: Array = z.copy()
        return kept
    if type(z) is tuple:
        return tuple(map(_kept, z))
    if isinstance(z, np.random.Generator | np.random.RandomState):
        return z
    try:
        return copy.deepcopy(z)
    except Exception:
        return z
