"""An epoch: the rows since the last alarm, in bounded memory."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaminfer._block import Array, Block, padded, stacked
from streaminfer._records import later, record
from streaminfer.families._base import Family
from streaminfer.methods._base import Problem
from streaminfer.methods._drift._batches import Batches
from streaminfer.methods._drift._places import Place
from streaminfer.methods._drift._stretch import Stretch, newest, owned, part_sums
from streaminfer.methods._drift._summarise import first_guess, summarise
from streaminfer.methods._drift._sums import DriftSums

_LONGEST_WINDOW = 2048  # blocks
_MARK_CELLS = 2**23
_MOST_IGNORED = 5
_OUTLIER_RATIO = 4.0
_RECENT_ROWS = 8000
_RECENT_CELLS = 2**18


@record("drift-mark")
class Mark:
    """The sums of an epoch's first `blocks` checks, or `rows` rows: a place where a change may lie."""

    blocks: int
    rows: int
    sums: DriftSums
    next: Place | None = later(2)
    """That of the row after."""


@record("drift-epoch")
class Epoch:
    """`now` sums every row. `marks` are earlier values of it, oldest first, and sparser with age."""

    now: Mark
    marks: tuple[Mark, ...]
    recent: tuple[Block, ...]
    """The newest rows, which date and size a change once it is noticed."""
    theta: Array
    """The coefficients that fit the whole epoch."""
    scale: float
    """The scale of a quantile or Huber loss. It is held fixed, since the coefficients depend on it."""
    weight: float
    """The sum of the rows' weights."""
    batches: Batches | None
    """Only version 1 checkpoints have them."""
    squares: float = 0.0
    """The sum of the rows' squared derivatives."""
    ignored: int = 0
    """How many outliers have been left out."""

    def loss(self, problem: Problem) -> Family:
        loss = problem.setup.loss
        assert isinstance(loss, Family)
        return loss.at(self.scale)

    def least_dispersion(self, problem: Problem) -> float:
        """A floor on the scores' variance per unit of curvature; 0 unless the targets are counts or events.

        Events vary at least as the model says, even while a level has had none.
        """
        loss = self.loss(problem)
        return self.weight / self.now.rows if loss.counts and not loss.dispersed else 0.0

    def due(self) -> list[Mark]:
        """The marks to test now."""
        return [mark for mark in self.marks if is_due(mark.blocks, self.now.blocks)]


def is_due(mark: int, now: int) -> bool:
    """Whether check `now` tests the window since check `mark`. A long one changes slowly, so seldom."""
    return now % max(1, _floor_power(now - mark) // 8) == 0


def is_kept(mark: int, now: int) -> bool:
    """`b & -b` is the largest power of 2 that divides b, so the marks that stay are sparser with age."""
    return now - mark < min(4 * (mark & -mark), _LONGEST_WINDOW)


def new_epoch(block: Block, problem: Problem) -> Epoch:
    """An epoch with no rows, whose first will be `block`."""
    assert isinstance(problem.setup.loss, Family)
    theta, scale = first_guess(problem.setup.loss, block)
    return Epoch(Mark(0, 0, DriftSums.empty(problem.width)), (), (), theta, scale, 0.0, None)


class Step(NamedTuple):
    """An `epoch` with further rows, their own `sums` and `parts`, and the `inverse` Hessian of all."""

    epoch: Epoch
    sums: DriftSums
    parts: Array
    inverse: Array


def advance(epoch: Epoch, rows: Block | Stretch, problem: Problem, size: int) -> Step:
    """The epoch after the `rows` of some checks of `size` rows."""
    width, before = problem.width, epoch.now
    past = before.sums.widened(width)
    loss, theta, ignored = epoch.loss(problem), padded(epoch.theta, width), epoch.ignored
    if isinstance(rows, Block) and len(rows) > size:
        rows = Stretch.of(loss, rows, theta, size)
    if (
        isinstance(rows, Stretch)
        and not _may_be_wild(loss, rows.largest, epoch.squares, _MOST_IGNORED - ignored)
        and (fit := rows.fitted(loss, past, theta))
    ):
        (theta, inverse), blocks, sums, parts, squares = fit, rows.blocks, rows.sums, rows.parts, rows.squares
    else:
        block = stacked([owned(one) for one in rows.blocks], width) if isinstance(rows, Stretch) else rows
        summary = summarise(loss, block, past, theta)
        while len(outliers := _outliers(loss, summary.slopes, epoch.squares, _MOST_IGNORED - ignored)):
            weights = block.weights.copy()
            weights[outliers] = 0.0
            block, ignored = replace(block, weight=weights), ignored + len(outliers)
            summary = summarise(loss, block, past, theta if before.rows else first_guess(loss, block)[0])
        theta, inverse, blocks, sums = summary.theta, summary.inverse, (block,), summary.sums
        parts, squares = part_sums(block, summary.slopes, size), float(summary.slopes @ summary.slopes)
    count = sum(map(len, blocks))
    now = Mark(before.blocks + max(count // size, 1), before.rows + count, past + sums)

    marks = (*epoch.marks, replace(before, next=Place.of(blocks[0].others, 0))) if before.rows else ()
    most_marks = max(3, _MARK_CELLS // (2 * width * width))
    marks = tuple(mark for mark in marks if is_kept(mark.blocks, now.blocks))[-most_marks:]
    if len(epoch.theta) < width:
        marks = tuple(replace(mark, sums=mark.sums.widened(width)) for mark in marks)
    wanted = math.ceil(min(_RECENT_ROWS, _RECENT_CELLS // width) / size) * size
    recent = (*newest(epoch.recent, wanted - count), *map(owned, newest(blocks, wanted)))
    weight = epoch.weight + sum(len(one) if one.weight is None else float(one.weight.sum()) for one in blocks)
    epoch = Epoch(now, marks, recent, theta, epoch.scale, weight, None, epoch.squares + squares, ignored)
    return Step(epoch, sums, parts, inverse)


def _may_be_wild(loss: Family, square: float, past_squares: float, most: int) -> bool:
    return bool(most) and not (loss.scaled or loss.two_labels or square <= _OUTLIER_RATIO * past_squares)


def _outliers(loss: Family, slopes: Array, past_squares: float, most: int) -> Array:
    """At most `most` rows that each hold several times the noise of all the others so far.

    One such value, say a code for "unknown", would hide every later change. Only a few are ignored, so that
    rare events still count.
    """
    squares = slopes * slopes
    if not _may_be_wild(loss, squares.max(), past_squares, most):
        return np.zeros(0, dtype=int)
    order = np.argsort(-squares)
    top = order[:most]
    return top[squares[top] > _OUTLIER_RATIO * (past_squares + squares[order[most:]].sum())]


def _floor_power(count: int) -> int:
    """The largest power of 2 that is at most `count`."""
    return 1 << (count.bit_length() - 1)
