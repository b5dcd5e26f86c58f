"""The state of prox-newton on a regression, and what is done to it as a whole."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block, padded, stacked, widened
from streaminfer._records import record
from streaminfer.inference._batch_means import BatchMeans
from streaminfer.losses._base import PredictorLoss
from streaminfer.losses._scaled import ScaledLoss
from streaminfer.methods._base import Problem
from streaminfer.methods._newton._reservoir import Reservoir, mapped_rows
from streaminfer.methods._newton._sums import Sums


@record("newton")
class State:
    sums: Sums
    reservoir: Reservoir
    batches: BatchMeans
    sizes: Array
    """The typical size of each column's values other than zero; 0 until there is one."""
    n: int = 0
    exposure: float = 0.0
    """The sum, over blocks, of a block's share of the rows so far: `Sums.lag` grows with it by chance."""
    careful_until: int = 0
    """Leverage is uneven, so it is computed row by row up to this position."""
    held: Block | None = None
    """For a kinked loss, rows that are too influential to be folded in yet."""
    spread: Array | None = None
    """For a scaled loss, each block's spread times its rows, summed; the last entry counts the rows."""
    pinned: bool = False
    """Whether rows are folded in at a fixed estimate, as in a refining pass."""
    pinned_scale: float | None = None
    pilot: Sums | None = None
    """A pilot fit's sums. They only steady the estimates at which a shard's first rows are folded in."""
    shared_exposure: float = 0.0
    """The part of `exposure` that comes from the pilot's error, which is the same in every shard."""


def loss_of(problem: Problem) -> PredictorLoss:
    loss = problem.setup.loss
    assert isinstance(loss, PredictorLoss)
    return loss


def init(problem: Problem) -> State:
    loss = loss_of(problem)
    design = problem.setup.covariance == "classical" and not (loss.quadratic or loss.counts)
    return State(
        Sums.empty(problem.width, design),
        Reservoir(),
        BatchMeans.empty(problem.width),
        np.zeros(problem.width),
    )


def pinned_at(theta: Array, scale: float | None, problem: Problem) -> State:
    state = init(problem)
    return replace(state, sums=replace(state.sums, centre=theta), pinned=True, pinned_scale=scale)


def seeded_by(pilot: State, problem: Problem) -> State:
    state = init(problem)
    return replace(
        state, sums=replace(state.sums, centre=pilot.sums.centre), sizes=pilot.sizes, pilot=pilot.sums
    )


def advanced(state: State, block: Block, problem: Problem) -> tuple[State, Block]:
    """The state and `block` at the problem's width, with the weights that they have at the block's end."""
    width, half_life = problem.width, problem.setup.half_life
    if width != len(state.sizes):
        batches = replace(state.batches, sums=widened(state.batches.sums, width))
        state = replace(
            state, sums=state.sums.widened(width), batches=batches, sizes=padded(state.sizes, width)
        )
    if half_life is None or not len(block):
        return state, block
    fading = np.exp2(np.maximum(np.arange(-len(block), 1) / half_life, -300.0))
    factor, held = float(fading[0]), state.held
    state = replace(
        state,
        sums=state.sums.decayed(factor),
        reservoir=state.reservoir.decayed(factor),
        held=None if held is None else replace(held, weight=held.weights * factor),
        spread=None if state.spread is None else state.spread * factor,
    )
    return state, replace(block, weight=block.weights * fading[1:])


def effective_rows(n: int, half_life: float | None) -> float:
    """The number of equal rows that would say as much as `n` fading ones."""
    if half_life is None:
        return n
    rate = np.log(2.0) / half_life
    return float(np.tanh(n * rate / 2) / np.tanh(rate / 2))


def with_held(state: State, block: Block, width: int) -> Block:
    return block if state.held is None else stacked([state.held, block], width)


def scaled_loss(state: State, n: int, problem: Problem) -> PredictorLoss:
    """The loss at the scale that the state's spread gives after `n` rows."""
    loss = loss_of(problem)
    if not isinstance(loss, ScaledLoss) or state.spread is None:
        return loss if state.pinned_scale is None else loss.at(state.pinned_scale)
    rows = effective_rows(n, problem.setup.half_life)
    return loss.at(loss.scale_for(state.spread[:-1] / state.spread[-1], rows, problem.width))


def with_spread(state: State, block: Block, theta: Array, problem: Problem) -> State:
    """The state with the spread of `block`'s residuals at `theta` counted in."""
    loss = loss_of(problem)
    if not isinstance(loss, ScaledLoss) or not len(block):
        return state
    spread = loss.spread(block.y - block.predictor(theta), block.y, block.weight, problem.width)
    half_life = problem.setup.half_life
    rows = len(block) if half_life is None else -np.expm1(-len(block) * np.log(2) / half_life) * half_life
    part = rows * np.append(spread, 1.0)
    return replace(state, spread=part if state.spread is None else state.spread + part)


def mapped(state: State, forward: Array, backward: Array) -> State:
    """The state for the columns `x @ forward`, in which coefficients `theta` are `backward @ theta`."""
    width = len(forward)
    return replace(
        state,
        sums=state.sums.widened(width).mapped(forward, backward),
        pilot=None,
        reservoir=state.reservoir.mapped(forward),
        batches=state.batches.mapped(forward),
        sizes=np.abs(padded(state.sizes, width)[:, None] * forward).max(axis=0),
        held=None if state.held is None else mapped_rows(state.held, forward),
    )


def joined(left: State, right: State, width: int) -> State:
    """The state of both streams, which must have the same columns."""
    held = [rows for rows in (left.held, right.held) if rows is not None]
    spreads = [spread for spread in (left.spread, right.spread) if spread is not None]
    return State(
        left.sums + right.sums.moved(left.sums.centre),
        left.reservoir.joined(right.reservoir, width),
        left.batches.joined(right.batches),
        np.maximum(left.sizes, right.sizes),
        left.n + right.n,
        left.exposure + right.exposure,
        careful_until=2 * (left.n + right.n),
        shared_exposure=left.shared_exposure + right.shared_exposure,
        held=stacked(held, width) if held else None,
        spread=np.sum(spreads, axis=0) if spreads else None,
    )
