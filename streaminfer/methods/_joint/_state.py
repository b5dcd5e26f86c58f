"""The state: prox-newton's own, over all the coefficients. Its reservoir holds the rows as they came."""

from __future__ import annotations

from dataclasses import field, replace

import numpy as np

from streaminfer._block import Array, Block, padded
from streaminfer._records import record
from streaminfer.families._joint import JointLoss, Local
from streaminfer.methods._base import Problem
from streaminfer.methods._forgetting import aged
from streaminfer.methods._newton import _state as newton
from streaminfer.methods._newton._reservoir import Kept, Reservoir
from streaminfer.methods._newton._state import NewtonState
from streaminfer.methods._predictors import Predictors, differences


@record("joint", since=2)
class JointState:
    shape: Predictors
    newton: NewtonState
    constant: float = 0.0
    """The sum of each folded row's loss, less its gradient times the estimate at which it was folded in."""
    labels: Array = field(default_factory=lambda: np.zeros(0))
    """The weight of the folded rows of each label."""


def parts_of(problem: Problem) -> tuple[JointLoss, Predictors]:
    assert problem.family.joint is not None and problem.predictors is not None
    return problem.family.joint, problem.predictors


def with_labels(state: JointState, rows: Block) -> Array:
    """`state.labels` with the weights of `rows`."""
    count = state.shape.labels
    return state.labels + np.bincount(rows.y.astype(np.intp), rows.weights, count) if count else state.labels


def packed(local: Local) -> Array:
    """All but the first derivatives, side by side, as `Kept.second` holds them."""
    return np.column_stack([local.value, local.coupling, local.diagonal, local.direction])


def unpacked(kept: Kept) -> Local:
    diagonal, direction = np.hsplit(kept.second[:, 2:], 2)
    return Local(kept.second[:, 0], kept.first, diagonal, kept.second[:, 1], direction)


def init(problem: Problem) -> JointState:
    return JointState(parts_of(problem)[1], newton.init(problem))


def advanced(state: JointState, block: Block, problem: Problem) -> tuple[JointState, Block]:
    """The state with the problem's columns and labels, and both with their weights at the end of `block`."""
    old, new = state.shape, parts_of(problem)[1]
    if new.columns > old.columns:
        padding = np.eye(old.columns, new.columns)
        state = _remapped(
            state, replace(old, columns=new.columns), old.mapping(padding), old.mapping(padding.T)
        )
    if new.labels > old.labels:
        state = relabelled(state, np.arange(old.labels), new.labels)
    factor = aged(block, problem.setup)[0]
    inner, block = newton.advanced(state.newton, block, problem)
    return JointState(new, inner, state.constant * factor, padded(state.labels, new.labels) * factor), block


def _remapped(state: JointState, shape: Predictors, forward: Array, backward: Array) -> JointState:
    """With other coefficients, as for `newton.mapped`, and the same reservoir and pilot."""
    old = state.newton
    inner = newton.mapped(replace(old, reservoir=Reservoir()), forward, backward)
    pilot = None if old.pilot is None else old.pilot.mapped(forward, backward)
    return replace(state, shape=shape, newton=replace(inner, reservoir=old.reservoir, pilot=pilot))


def mapped(state: JointState, forward: Array, backward: Array) -> JointState:
    old = state.shape
    forward, backward = forward[: old.columns], backward[:, : old.columns]
    state = _remapped(state, replace(old, columns=len(backward)), old.mapping(forward), old.mapping(backward))
    return replace(state, newton=replace(state.newton, reservoir=state.newton.reservoir.mapped(forward)))


def relabelled(state: JointState, codes: Array, count: int) -> JointState:
    """A label that the state has not met had no part in its rows' expansions."""
    old, identity = state.shape, np.eye(state.shape.columns)
    moves, codes = np.eye(count)[codes[: old.labels]], codes[: old.labels]
    backward = (moves.T[1:] - moves.T[:1])[:, 1:]
    maps = (old.mapping(identity, labels) for labels in (differences(codes, count), backward))
    state = _remapped(state, replace(old, labels=count), *maps)

    def moved(kept: Kept) -> Kept:
        local = unpacked(kept)
        local = local._replace(diagonal=local.diagonal @ moves, direction=local.direction @ moves)
        rows = replace(kept.rows, y=codes[kept.rows.y.astype(np.intp)].astype(np.float64))
        return replace(kept, rows=rows, eta=kept.eta @ moves, first=kept.first @ moves, second=packed(local))

    reservoir = replace(state.newton.reservoir, parts=tuple(map(moved, state.newton.reservoir.parts)))
    labels = padded(state.labels, old.labels) @ moves
    return replace(state, newton=replace(state.newton, reservoir=reservoir), labels=labels)


def joined(left: JointState, right: JointState, width: int) -> JointState:
    return JointState(
        left.shape,
        newton.joined(left.newton, right.newton, width),
        left.constant + right.constant,
        left.labels + right.labels,
    )


def faded(state: JointState, factor: float) -> JointState:
    return JointState(
        state.shape, newton.faded(state.newton, factor), state.constant * factor, state.labels * factor
    )


def seeded_by(state: JointState, problem: Problem) -> JointState:
    return JointState(state.shape, newton.seeded_by(state.newton, problem))


def released(state: JointState) -> JointState:
    return replace(state, newton=newton.released(state.newton))
