"""What a method needs to forget, whether the half-life counts rows or time."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block
from streaminfer._clock import fading, ticks_of
from streaminfer.methods._base import Problem, Setup


def ages(block: Block, setup: Setup) -> tuple[float, Array | None]:
    """The factor by which earlier rows fade during `block`, and what is left of its own (None if all)."""
    if setup.half_life is None or not len(block):
        return 1.0, None
    return fading(ticks_of(block, setup.half_life))


def aged(block: Block, setup: Setup) -> tuple[float, Block]:
    """The factor by which earlier rows fade during `block`, and `block` with the weights at its end."""
    factor, shares = ages(block, setup)
    return factor, block if shares is None else replace(block, weight=block.weights * shares)


def effective_rows(n: int, problem: Problem) -> float:
    """The number of equal rows that would say as much as the `n` so far, which may have faded."""
    half_life = problem.setup.half_life
    if half_life is None:
        return n
    if problem.clock is not None:
        return problem.clock.worth
    rate = np.log(2.0) / half_life
    return float(np.tanh(n * rate / 2) / np.tanh(rate / 2))


def lives(n: int, block: Block, problem: Problem) -> tuple[Array, float]:
    """In which half-life of the stream each row of `block` came, after `n` rows, and in which it ends."""
    half_life, clock = problem.setup.half_life, problem.clock
    assert half_life is not None
    if clock is None or clock.now is None:
        return np.arange(n, n + len(block)) // half_life, (n + len(block) - 1) // half_life
    ticks, end = ticks_of(block, half_life), clock.now / half_life
    return np.floor(end + (ticks - ticks.max(initial=0.0))), float(np.floor(end))


def rows_in_half_life(problem: Problem) -> float:
    """About how many rows come in one half-life; infinitely many without forgetting."""
    if problem.clock is not None:
        return problem.clock.weight * np.log(2.0)
    return problem.setup.half_life or np.inf
