"""The rows of several quiet checks, summed once at the last fit, for both the screen and the full tests."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streaminfer._block import Array, Block, block_sums, run_sums, segment_sums, written_out
from streaminfer._records import record
from streaminfer._roles import joined_roles
from streaminfer.families._base import Family
from streaminfer.methods._drift._inflation import PART
from streaminfer.methods._drift._summarise import (
    LARGEST_ERROR,
    LARGEST_MOVE,
    inverse_of,
    weighted_derivatives,
)
from streaminfer.methods._drift._sums import DriftSums

# A stretch that holds more of what is known of a column may have rows that the fit bends to.
_LARGEST_SHARE = 0.3


@record("drift-stretch", since=2)
class Stretch:
    """The sums of `blocks`, which all follow the same fit."""

    blocks: tuple[Block, ...]
    sums: DriftSums
    parts: Array
    """The score of each part."""
    squares: float
    largest: float
    """The sum, and the greatest, of the rows' squared derivatives."""

    @staticmethod
    def of(loss: Family, block: Block, theta: Array, size: int) -> Stretch:
        """`block` holds checks of `size` rows."""
        slopes, curvatures = weighted_derivatives(loss, block, theta)
        plain, squares = loss.quadratic and block.weight is None, slopes * slopes
        # Rounding is noise too, and the only noise of an exact fit.
        rounding = 1e-10 * max(block.y.max(), -block.y.min(), 1.0 * loss.counts)
        floor = (rounding if plain else rounding * curvatures) ** 2
        hessian, noise, gradient = block_sums(block.x, None if plain else curvatures, squares + floor, slopes)
        sums = DriftSums(hessian, hessian @ theta - gradient, noise)
        return Stretch(
            (block,), sums, part_sums(block, slopes, size), float(squares.sum()), float(squares.max())
        )

    def after(self, earlier: Stretch | None) -> Stretch:
        if earlier is None:
            return self
        return Stretch(
            earlier.blocks + self.blocks,
            earlier.sums + self.sums,
            np.concatenate([earlier.parts, self.parts]),
            earlier.squares + self.squares,
            max(earlier.largest, self.largest),
        )

    def fitted(self, loss: Family, past: DriftSums, theta: Array) -> tuple[Array, Array] | None:
        """The fit with the `past`, and its inverse Hessian, if one step from `theta` gives it. Else None."""
        hessian = past.hessian + self.sums.hessian
        inverse = inverse_of(hessian)
        if not (inverse * self.sums.hessian).sum(axis=1).max() < _LARGEST_SHARE:
            return None
        step = inverse @ (past.pull + self.sums.pull - hessian @ theta)
        if not loss.quadratic:
            scale, move = loss.parameters[1], max(np.abs(block.x @ step).max() for block in self.blocks)
            error = step @ self.sums.hessian @ step
            if not (move <= LARGEST_MOVE * scale and error <= LARGEST_ERROR * scale * self.squares**0.5):
                return None
        return theta + step, inverse


def part_sums(block: Block, slopes: Array, size: int) -> Array:
    """The score of each part of each check of `size` rows. A check's last part takes what is left."""
    if size % PART == 0:
        return segment_sums(block.x, slopes, PART)
    starts = np.arange(0, len(block), size)[:, None] + np.arange(max(size // PART, 1)) * PART
    return run_sums(block.x, slopes, starts.ravel())


def owned(block: Block) -> Block:
    """`block` without the caller's own arrays. A matrix `x` is never one of those."""
    return Block(written_out(block.x), block.y.copy(), *joined_roles([block.roles], [len(block)]))


def newest(blocks: Sequence[Block], rows: int) -> tuple[Block, ...]:
    """The last `rows` rows of `blocks`."""
    kept: list[Block] = []
    for block in reversed(blocks):
        if rows > 0:
            kept.append(block[len(block) - rows :] if len(block) > rows else block)
        rows -= len(block)
    return tuple(reversed(kept))
