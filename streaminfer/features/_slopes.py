"""Exact sums over all rows that make a small sample of them enough for marginal effects.

An average marginal effect is a sum of the link's slope at each row, times something simple. That slope is not
known until the last row has come, but it is close to the slope at the estimate of the row's own time, whose
sums can be kept. The sample then measures only the difference.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from streaminfer._block import Array, Block, Matrix, padded, scale_rows
from streaminfer._records import record
from streaminfer.families._links import IDENTITY, Link
from streaminfer.features._rows import LARGEST_VALUE

ETA = "eta"
"""The role under which a sampled row keeps the linear predictor of its time."""


@record("slope-sums", since=2)
class SlopeSums:
    """Each row counts by its weight. The *bend* is the link's second derivative."""

    by_column: Array
    """Of the slope, and then of the bend, times each working column. Empty under the identity link."""
    totals: Array
    """Of the slope, of the bend times the predictor less its offset, and of the slope times each *inner*
    derivative, which is that of a computed variable in a column."""

    @staticmethod
    def of(
        block: Block, link: Link, eta: Array | None, fitted: Array | None, inner: Sequence[Any]
    ) -> SlopeSums:
        """`fitted` is `eta` without the offsets. Both are None under the identity link."""
        if eta is None or fitted is None:
            slope, totals, by_column = block.weights, [0.0, 0.0], np.zeros((0, block.x.shape[1]))
        else:
            slope, bend = (each if block.weight is None else each * block.weight for each in link.slopes(eta))
            first = slope @ block.x
            totals, by_column = (
                [float(slope.sum()), float(bend @ fitted)],
                np.array([first, first if bend is slope else bend @ block.x]),
            )
        return SlopeSums(
            by_column, np.array([*totals, *(slope @ _usable(each, len(block)) for each in inner)])
        )

    def merged(self, other: SlopeSums) -> SlopeSums:
        width = max(self.by_column.shape[1], other.by_column.shape[1])
        return SlopeSums(self._widened(width) + other._widened(width), self.totals + other.totals)

    def faded(self, factor: float) -> SlopeSums:
        return SlopeSums(self.by_column * factor, self.totals * factor)

    def mapped(self, forward: Array) -> SlopeSums:
        return SlopeSums(self._widened(len(forward)) @ forward, self.totals)

    def _widened(self, width: int) -> Array:
        lacking = width - self.by_column.shape[1]
        return np.pad(self.by_column, ((0, 0), (0, lacking))) if lacking else self.by_column

    def controls(
        self, x: Matrix, link: Link, eta: Array, fitted: Array, theta: Array, inner: Sequence[Any]
    ) -> tuple[list[Matrix], Array]:
        """Columns over sampled rows whose sums over all rows are known, and those sums.

        `eta` and `fitted` are the rows' own, and `x @ theta` is what `fitted` has become since.
        """
        inner = [_usable(each, len(eta))[:, None] for each in inner]
        if link == IDENTITY:
            return list(inner), self.totals[2:]
        slope, bend = link.slopes(eta)
        slopes, bends = (padded(sums, len(theta)) for sums in self.by_column)
        nearer = slope + bend * (x @ theta - fitted)
        columns = [
            nearer[:, None],
            slope[:, None],
            *(slope[:, None] * each for each in inner),
            scale_rows(x, slope),
        ]
        return columns, np.r_[
            self.totals[0] + bends @ theta - self.totals[1], self.totals[0], self.totals[2:], slopes
        ]


def _usable(values: Any, count: int) -> Array:
    """With 0 where a derivative is not finite: any rule will do that the sample's rows follow too."""
    values = np.broadcast_to(values, count)
    if values.min() >= -LARGEST_VALUE and values.max() <= LARGEST_VALUE:
        return values
    return np.where(np.abs(values) <= LARGEST_VALUE, values, 0.0)
