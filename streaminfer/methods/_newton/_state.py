"""The state of prox-newton on a regression, and what is done to it as a whole."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array, Block, padded
from streaminfer._records import Conversion, Fields, Stored, fields_of, later, record
from streaminfer.covariance._base import Covariance
from streaminfer.covariance._batch_means import BatchMeans
from streaminfer.covariance._classical import Classical
from streaminfer.methods._base import Problem
from streaminfer.methods._forgetting import aged
from streaminfer.methods._newton._losses import NO_LOSSES, Losses
from streaminfer.methods._newton._reservoir import Reservoir
from streaminfer.methods._newton._sums import FoldedSums


def _read(fields: Fields) -> Fields:
    """In a file, the classical covariance's matrix stands among the method's sums."""
    sums = dict(fields["sums"].fields)
    design = sums.pop("design", None)
    own = {} if design is None else {"covariance": Classical(design)}
    return fields | own | {"sums": Stored("newton-sums", sums)}


def _written(fields: Fields) -> Fields:
    if not isinstance(own := fields["covariance"], Classical):
        return fields
    sums = Stored("newton-sums", fields_of(fields["sums"]) | {"design": own.design})
    return fields | {"sums": sums, "covariance": None}


@record("newton", conversion=Conversion(_read, _written))
class NewtonState:
    sums: FoldedSums
    reservoir: Reservoir
    batches: BatchMeans
    sizes: Array
    """The typical size of each column's values other than zero; 0 until there is one."""
    n: int = 0
    exposure: float = 0.0
    """The sum, over blocks, of a block's share of the rows so far: `sums.lag` grows with it by chance."""
    careful_until: int = 0
    """Leverage is uneven, so it is computed row by row up to this position."""
    held: Block | None = None
    """This, `spread` and `pinned_scale` come only from version 1 checkpoints: see `_kinked/_migration.py`."""
    spread: Array | None = None
    pinned: bool = False
    """Whether rows are folded in at a fixed estimate, as in a refining pass."""
    pinned_scale: float | None = None
    pilot: FoldedSums | None = None
    """A pilot fit's sums. They only steady the estimates at which a shard's first rows are folded in."""
    shared_exposure: float = 0.0
    """The part of `exposure` that comes from the pilot's error, which is the same in every shard."""
    covariance: Covariance | None = later(2)
    """The model's covariance, if it keeps sums of its own."""
    weightless: int = later(2, 0)
    """How many of the rows had a weight of zero."""
    losses: Losses | None = later(2)
    """None for least squares, and if a version 1 checkpoint brought rows whose loss it had not recorded."""
    copies: float = later(2, 0.0)
    """How many more rows those of some weight stand for, as their copies."""


def observations(state: NewtonState, n: int) -> float:
    """How many rows of some weight the `n` so far stand for."""
    return n - state.weightless + state.copies


def losses_of(state: NewtonState) -> Losses | None:
    return state.losses if state.sums.totals.weight else NO_LOSSES


def with_accumulators(state: NewtonState, change: Callable[[Any], Any]) -> NewtonState:
    """The state with `change` applied to the batch means and to the model's own covariance."""
    own = None if state.covariance is None else change(state.covariance)
    return replace(state, batches=change(state.batches), covariance=own)


def covariance_of(state: NewtonState, problem: Problem) -> Covariance:
    """The accumulator of the covariance that the model asks for."""
    kind = problem.setup.covariance
    return (
        next((kept for kept in (state.covariance, state.batches) if isinstance(kept, kind)), None) or kind()
    )


def init(problem: Problem) -> NewtonState:
    width = problem.width
    own = problem.setup.covariance.start(problem.family, width)
    return NewtonState(
        FoldedSums.empty(width), Reservoir(), BatchMeans.empty(width), np.zeros(width), covariance=own
    )


def pinned_at(theta: Array, problem: Problem) -> NewtonState:
    state = init(problem)
    return replace(state, sums=replace(state.sums, centre=theta), pinned=True)


def seeded_by(state: NewtonState, problem: Problem) -> NewtonState:
    empty = init(problem)
    return replace(
        empty, sums=replace(empty.sums, centre=state.sums.centre), sizes=state.sizes, pilot=state.sums
    )


def released(state: NewtonState) -> NewtonState:
    return replace(state, pinned=False, pilot=None)


def widened_state(state: NewtonState, width: int) -> NewtonState:
    if width == len(state.sizes):
        return state
    padding = np.eye(len(state.sizes), width)
    state = with_accumulators(state, lambda kept: kept.map(padding, padding.T))
    return replace(state, sums=state.sums.widened(width), sizes=padded(state.sizes, width))


def advanced(state: NewtonState, block: Block, problem: Problem) -> tuple[NewtonState, Block]:
    """The state and `block` at the problem's width, with the weights that they have at the block's end."""
    state = widened_state(state, problem.width)
    if block.weight is not None and not block.weight.all():
        state = replace(state, weightless=state.weightless + int((block.weight == 0).sum()))
    if block.has_copies:
        state = replace(state, copies=state.copies + float((block.copies - 1) @ (block.weights > 0)))
    if problem.setup.half_life is None or not len(block):
        return state, block
    factor, block = aged(block, problem.setup)
    return faded(state, factor), block


def faded(state: NewtonState, factor: float) -> NewtonState:
    """With every row's weight times `factor`."""
    return replace(
        with_accumulators(state, lambda kept: kept.decay(factor)),
        sums=state.sums.decayed(factor),
        reservoir=state.reservoir.decayed(factor),
        pilot=None if state.pilot is None else state.pilot.decayed(factor),
        losses=state.losses and state.losses.decay(factor),
    )


def mapped(state: NewtonState, forward: Array, backward: Array) -> NewtonState:
    """The state for the columns `x @ forward`, in which coefficients `theta` are `backward @ theta`."""
    state = widened_state(state, len(forward))
    return replace(
        with_accumulators(state, lambda kept: kept.map(forward, backward)),
        sums=state.sums.mapped(forward, backward),
        pilot=None,
        reservoir=state.reservoir.mapped(forward),
        losses=state.losses and state.losses.map(forward),
        sizes=np.abs(state.sizes[:, None] * forward).max(axis=0, initial=0.0),
    )


def relabelled(state: NewtonState, codes: Array, count: int) -> NewtonState:
    """With the two labels swapped, which turns the sign of every predictor and coefficient."""
    turn = -np.eye(len(state.sizes))
    return replace(mapped(state, turn, turn), reservoir=state.reservoir.mirrored())


def joined(left: NewtonState, right: NewtonState, width: int) -> NewtonState:
    """The state of both streams, which must have the same columns."""
    mine, theirs = losses_of(left), losses_of(right)
    return NewtonState(
        left.sums + right.sums.moved(left.sums.centre),
        left.reservoir.joined(right.reservoir, width),
        left.batches.merge(right.batches),
        np.maximum(left.sizes, right.sizes),
        left.n + right.n,
        left.exposure + right.exposure,
        careful_until=2 * (left.n + right.n),
        shared_exposure=left.shared_exposure + right.shared_exposure,
        covariance=left.covariance and right.covariance and left.covariance.merge(right.covariance),
        copies=left.copies + right.copies,
        weightless=left.weightless + right.weightless,
        losses=mine and theirs and mine.merge(theirs),
    )
