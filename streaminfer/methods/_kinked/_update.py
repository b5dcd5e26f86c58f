"""One block's step: keep its rows, move the estimate, and thin the rows if they are too many."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block, gram, no_rows
from streaminfer.covariance._batch_means import BatchMeans
from streaminfer.covariance._expansion import Expansion
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._forgetting import aged, lives, rows_in_half_life
from streaminfer.methods._kinked._kink import Kink, Solution
from streaminfer.methods._kinked._state import (
    HORIZON,
    KinkedState,
    Precision,
    Sample,
    faded,
    widened_state,
    with_accumulators,
)
from streaminfer.methods._kinked._thinning import is_crowded, thinned

# By the clock, rows past the horizon stay while they hold this share of the weight. With a small share here,
# an incident that brought a burst of rows would fill a far tail long after it ended.
_SPARE = 0.25


def init(kink: Kink, problem: Problem) -> KinkedState:
    width = problem.width
    zeros = np.zeros((width, width))
    return KinkedState(
        Sample.of(no_rows(width), kink.marks, clustered=problem.setup.covariance.clustered),
        {},
        np.zeros(width),
        zeros,
        zeros,
        BatchMeans.empty(width),
        problem.setup.covariance.start(problem.family, width),
        None if problem.setup.half_life is None else zeros,
    )


def update(kink: Kink, state: KinkedState, block: Block, problem: Problem) -> KinkedState:
    solution = solved(kink, state, block, problem, rough=True)
    precision = solution.state.precision
    if precision is not None and is_crowded(solution.state.sample):
        return thinned(kink, solution, precision)
    return solution.state


def solved(kink: Kink, state: KinkedState, block: Block, problem: Problem, rough: bool = False) -> Solution:
    """The estimate after `block`, whose state has taken the block in and has a `precision` if it has rows."""
    before = widened_state(state, problem.width)
    state, block, used = _with_rows(kink, before, block, problem)
    if not len(state.sample):
        return kink.at(state)
    if state.pinned and rough:
        solution = kink.at(state)
    else:
        if not len(before.sample) and before.precision is None and problem.constant is not None:
            state = replace(
                state, theta=np.eye(problem.width)[problem.constant] * np.median(state.sample.rows.y)
            )
        solution = kink.solve(state, problem.constraints, rough and len(before.sample) > 0)
    precision = state.precision
    if (
        precision is None
        or not rough
        or (not state.pinned and _is_outdated(precision, state, solution, problem))
    ):
        precision = kink.precision(solution)
    state = replace(solution.state, precision=precision)
    if len(block):
        rows = slice(len(state.sample) - len(used), None)
        first, second = np.zeros((2, len(block)))
        first[used], second[used] = solution.first[rows], kink.second(solution, precision, rows)
        expansion = Expansion(block, block.predictor(state.theta), first, second)
        state = with_accumulators(state, lambda kept: kept.add(expansion))
        if problem.setup.covariance.clustered:
            lines = np.column_stack([first - second * (block.x @ state.theta), second])[used]
            lines = np.concatenate([state.sample.lines[: rows.start], lines])
            state = replace(state, sample=replace(state.sample, lines=lines))
        if before.n and not state.pinned and problem.setup.half_life is None:
            state = _with_surprise(state, expansion, problem)
    return replace(solution, state=state)


def _with_rows(
    kink: Kink, state: KinkedState, block: Block, problem: Problem
) -> tuple[KinkedState, Block, Array]:
    """The state with `block` among its rows; the block with faded weights; which of its rows were kept."""
    half_life, n = problem.setup.half_life, state.n + len(block)
    if not len(block):
        return state, block, np.zeros(0, dtype=int)
    state = replace(state, weightless=state.weightless + int((block.weights == 0).sum()))
    epochs, oldest = np.zeros(len(block)), 0.0
    if half_life is not None and state.seen is not None:
        factor, block = aged(block, problem.setup)
        state = replace(faded(state, factor), seen=state.seen + gram(block.x, 1.0 * (block.weights > 0)))
        epochs, newest = lives(state.n, block, problem)
        oldest = newest - HORIZON
        if problem.setup.timed:
            oldest = min(oldest, _oldest_that_counts(state.sample, block, epochs))
        if (state.sample.epoch < oldest).any() or any(epoch < oldest for epoch in state.folded):
            state = replace(
                state,
                weight=state.weight * _share_since(state.sample, oldest),
                sample=state.sample[np.flatnonzero(state.sample.epoch >= oldest)],
                folded={epoch: part for epoch, part in state.folded.items() if epoch >= oldest},
            )
    weights = block.weights
    used = np.flatnonzero((weights > 0) & (epochs >= oldest))
    new = Sample.of(block, kink.marks, epochs, problem.setup.covariance.clustered)
    state = replace(
        state,
        sample=state.sample.joined(new if len(used) == len(block) else new[used], problem.width),
        design=state.design + gram(block.x, None if block.weight is None else weights**2),
        n=n,
        weight=state.weight + float(weights.sum()),
        squared_weight=state.squared_weight + float(weights @ weights),
    )
    return state, block, used


def _share_since(sample: Sample, oldest: float) -> float:
    mass = sample.mass
    return float(mass @ (sample.epoch >= oldest)) / total if (total := float(mass.sum())) else 1.0


def _oldest_that_counts(sample: Sample, block: Block, epochs: Array) -> float:
    """The first epoch that cannot be spared, however old. A busy hour outweighs a quiet night for long."""
    epochs, mass = np.append(sample.epoch, epochs), np.append(sample.mass, block.weights)
    order = np.argsort(epochs, kind="stable")
    before = np.cumsum(mass[order])
    return float(epochs[order[np.searchsorted(before, before[-1] * _SPARE)]])


def _is_outdated(precision: Precision, before: KinkedState, solution: Solution, problem: Problem) -> bool:
    """Whether there are many more rows than `precision` knows of, or the estimate has jumped."""
    if before.n - precision.n > min(0.4 * precision.n, rows_in_half_life(problem)):
        return True
    move = solution.state.theta - before.theta
    known = whiten(precision.covariance)
    return bool(np.square(move @ known.basis).sum() > 10 + 2 * len(move))


def _with_surprise(state: KinkedState, block: Expansion, problem: Problem) -> KinkedState:
    """With the size of the block's summed score, against what chance would give."""
    assert state.precision is not None
    known = state.precision
    # Sums of few scores are far from normal, so each block is given the variance of some further rows.
    whole = known.hessian @ known.covariance @ known.hessian * (state.weight / max(known.weight, 1e-300))
    largest = float(np.abs(block.first).max()) * state.mean_weight
    further = state.design * (3 * len(state.theta) * largest**2 / max(state.squared_weight, 1e-300))
    share = float(block.rows.weights @ block.rows.weights) / max(state.squared_weight, 1e-300)
    basis = whiten(gram(block.rows.x, block.squared_score) / 2 + share * whole / 2 + further).basis
    if (bound := problem.constraints) is not None:
        # On any stream, the scores keep pressing against a constraint that holds the fit back.
        jacobian = bound.jacobian(state.theta)
        normals = jacobian @ basis
        sizes = np.linalg.norm(normals, axis=1)
        slack = -bound.value(state.theta)
        reach = np.abs(jacobian) @ np.sqrt(np.abs(known.covariance.diagonal()))
        held = (sizes > 0) & (bound.equality | (slack <= reach))
        normals = normals[held] / sizes[held, None]
        basis = basis @ whiten(normals.T @ normals, np.ones(basis.shape[1])).null
    return replace(
        state,
        surprise=state.surprise + float(np.square(block.gradient @ basis).sum()),
        freedom=state.freedom + basis.shape[1],
    )
