"""Exact sums over all rows that make a small sample of them enough for marginal effects.

An average marginal effect is a sum of the link's slope at each row, times something simple. That slope is not
known until the last row has come, but it is close to the slope at the estimate of the row's own time, whose
sums can be kept. The sample then measures only the difference.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streaminfer._block import Array, Matrix, dense
from streaminfer._records import record
from streaminfer.families._links import IDENTITY, LOG, SOFTMAX, Link
from streaminfer.features._rows import LARGEST_VALUE, Rows
from streaminfer.features._sources import Sources
from streaminfer.features._variables import Variables

# Of a multinomial model's labels, this many have sums of their own.
_LABELS = 6

Moment = dict[str, Array]
"""What the estimate of their time says of some rows. A sampled row keeps it among its roles."""


@record("slope-sums", since=2)
class SlopeSums:
    """The weighted sums of `Slopes.of_rows`: of each of its vectors, and of the first times each column."""

    by_column: Array
    totals: Array

    def merged(self, other: SlopeSums) -> SlopeSums:
        width = max(self.by_column.shape[1], other.by_column.shape[1])
        return SlopeSums(self.widened(width) + other.widened(width), self.totals + other.totals)

    def faded(self, factor: float) -> SlopeSums:
        return SlopeSums(self.by_column * factor, self.totals * factor)

    def mapped(self, forward: Array) -> SlopeSums:
        return SlopeSums(self.widened(len(forward)) @ forward, self.totals)

    def widened(self, width: int) -> Array:
        lacking = width - self.by_column.shape[1]
        return np.pad(self.by_column, ((0, 0), (0, lacking))) if lacking else self.by_column


@dataclass(frozen=True)
class Slopes:
    """Those of one model. Its linear predictor is `sign` times the working one."""

    link: Link
    sources: Sources
    variables: Variables
    sign: float

    def moment(self, x: Matrix, theta: Array | None) -> Moment:
        """Of the rows `x`. Any `theta` leaves the effects unbiased; one near the last makes them precise."""
        count, width = x.shape
        if theta is None or len(theta) < width or not np.isfinite(theta).all():
            theta = np.zeros(width)
        if self.link == SOFTMAX:
            shares = SOFTMAX.mean(np.pad(x @ theta.reshape(-1, width).T, ((0, 0), (1, 0)))).T
            return {f"share{k}": shares[k] if k < len(shares) else np.zeros(count) for k in range(_LABELS)}
        return {} if self.link == IDENTITY else {"fitted": x @ (self.sign * theta[:width])}

    def of_rows(
        self, parts: Sequence[Rows], moment: Moment, offset: Array | None
    ) -> tuple[list[Array], list[Array]]:
        """Vectors over the rows of `parts`: those summed with each working column too, and the rest.

        With one predictor the first start with the slope and the *bend* (the link's second derivative), and
        the rest with the bend times the predictor. The others hold derivatives of computed variables.
        """
        inner = self._inner(parts)
        crossed = [
            each
            for each, pair in zip(inner, self.sources.smooth, strict=True)
            if pair[0].name in self.sources.crossed
        ]
        # The slope of `x:z` in `z` is `x`, whose sum no working column has unless `x` is a term too.
        for name in self.sources.only_crossed:
            if name in self.variables.numeric:
                place = self.variables.positions[name]
                inner.append(np.concatenate([rows.numbers[place] for rows in parts]))
        if self.link == IDENTITY:
            return crossed, inner
        if self.link == SOFTMAX:
            shares = [moment[f"share{k}"] for k in range(_LABELS)]
            pairs = [a * b for a, b in itertools.combinations(shares, 2)]
            return shares, pairs + [pair * each for each in inner for pair in pairs]
        fitted = moment["fitted"]
        slope, bend = self.link.slopes(fitted if offset is None else fitted + offset)
        wide = [slope] if self.link == LOG else [slope, bend]
        return wide + [slope * each for each in crossed], [bend * fitted, *(slope * each for each in inner)]

    def sums(
        self, parts: Sequence[Rows], x: Matrix, weight: Array | None, offset: Array | None, moment: Moment
    ) -> SlopeSums:
        """Of the rows of `parts`, which are `x` in working columns."""
        wide, narrow = self.of_rows(parts, moment, offset)
        by_column = [(each if weight is None else each * weight) @ x for each in wide]
        totals = [each.sum() if weight is None else each @ weight for each in (*wide, *narrow)]
        return SlopeSums(np.array(by_column).reshape(len(wide), x.shape[1]), np.array(totals))

    def controls(self, sums: SlopeSums, rows: Rows, x: Matrix, theta: Array) -> tuple[Array, Array]:
        """Columns over the sampled `rows` whose sums over all rows are known, and those sums."""
        wide, narrow = self.of_rows([rows], rows.others or {}, rows.offset)
        x, by_column = dense(x), sums.widened(x.shape[1])
        columns, totals, used = [*wide, *narrow], sums.totals.copy(), list(range(len(wide)))
        if self.link not in (IDENTITY, SOFTMAX):
            # The bend carries the slope's sum from the estimates of their time to `theta`, to first order.
            bend, at, theta = int(self.link != LOG), len(wide), self.sign * theta[: x.shape[1]]
            columns[at] = wide[0] + wide[bend] * (x @ theta) - narrow[0]
            totals[at] = totals[0] + by_column[bend] @ theta - totals[at]
            used = [k for k in used if k != bend or not k]
        used = [k for k in used if wide[k].any()]
        products = [wide[k][:, None] * x for k in used]
        return np.column_stack([np.zeros((len(x), 0)), *columns, *products]), np.r_[
            totals, by_column[used].ravel()
        ]

    def _inner(self, parts: Sequence[Rows]) -> list[Array]:
        if not self.sources.smooth:
            return []
        each = [[_usable(v, len(rows)) for v in self.sources.slopes(rows, self.variables)] for rows in parts]
        return [np.concatenate(pieces) for pieces in zip(*each, strict=True)] if each[1:] else each[0]


def _usable(values: Any, count: int) -> Array:
    """With 0 where a derivative is not finite: any rule will do that the sample's rows follow too."""
    values = values if np.ndim(values) else np.full(count, values)
    if values.min() >= -LARGEST_VALUE and values.max() <= LARGEST_VALUE:
        return values
    return np.where(np.abs(values) <= LARGEST_VALUE, values, 0.0)
