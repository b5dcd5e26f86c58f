"""Rows that are kept as they came, because that takes less memory than their clusters' sums."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import sparse

from streaminfer._block import Array, Matrix, bytes_of, stacked_rows, widened
from streaminfer._keyed._keys import Groups, grouped
from streaminfer._records import record
from streaminfer.covariance._expansion import Expansion

_AT_ONCE = 2**18


@record("scored-rows", since=2)
class ScoredRows:
    """At coefficients t, a row's score is `(score + curvature * (x @ t) - shift) * x`."""

    x: Matrix
    numbers: Array
    """A row's `score`, `curvature` and `shift`, side by side."""

    @staticmethod
    def of(expansion: Expansion) -> ScoredRows:
        """A copy of what is needed of `expansion`."""
        rows, curvature = expansion.rows, expansion.curvature
        numbers = np.empty((len(rows), 3))
        numbers[:, 0], numbers[:, 1] = expansion.score, 1.0 if curvature is None else curvature
        numbers[:, 2] = numbers[:, 1] * (
            expansion.eta if rows.offset is None else expansion.eta - rows.offset
        )
        return ScoredRows(
            np.array(rows.x, order="C") if isinstance(rows.x, np.ndarray) else rows.x.copy(), numbers
        )

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, rows: Array) -> ScoredRows:
        return ScoredRows(self.x_of(rows), self.numbers.take(rows, axis=0))

    def x_of(self, rows: Array) -> Matrix:
        return self.x.take(rows, axis=0) if isinstance(self.x, np.ndarray) else self.x[rows]

    @property
    def score(self) -> Array:
        return self.numbers[:, 0]

    @property
    def curvature(self) -> Array:
        return self.numbers[:, 1]

    @property
    def shift(self) -> Array:
        return self.numbers[:, 2]

    @property
    def nbytes(self) -> int:
        return bytes_of(self.x) + self.numbers.nbytes

    def map(self, forward: Array) -> ScoredRows:
        x = widened(self.x, len(forward))
        return ScoredRows(
            x @ (forward if isinstance(x, np.ndarray) else sparse.csr_array(forward)), self.numbers
        )


KeyedRows = tuple[Array, ScoredRows]


class SortedRows:
    """Rows in the order of their keys, handed out in pieces that stay in the cache."""

    def __init__(self, parts: Sequence[KeyedRows], width: int | None = None) -> None:
        parts = parts or [(np.zeros(0, dtype=np.int64), ScoredRows(np.zeros((0, 0)), np.zeros((0, 3))))]
        self.groups = grouped(np.concatenate([keys for keys, _ in parts]))
        self.rows = ScoredRows(
            stacked_rows([rows.x for _, rows in parts], width),
            np.concatenate([rows.numbers for _, rows in parts]),
        )

    def ranges(self, first: int = 0, last: int | None = None) -> Iterator[tuple[slice, Groups]]:
        """`groups.keys[first:last]` a piece at a time, each with its place in those keys and its own groups.

        A large group may lie in several pieces.
        """
        keys, order, bounds = self.groups
        step = max(_AT_ONCE // max(self.rows.x.shape[1], 1), 2000)
        end = bounds[len(keys) if last is None else last]
        for start in range(bounds[first], end, step):
            stop = min(start + step, end)
            a, b = np.searchsorted(bounds, start, "right") - 1, np.searchsorted(bounds, stop)
            own = bounds[a : b + 1].clip(start, stop) - start
            yield slice(a, b), Groups(keys[a:b], order[start:stop], own)

    def pieces(self) -> Iterator[tuple[slice, Groups, ScoredRows]]:
        """`ranges`, each with a copy of its rows, which its groups then refer to."""
        for place, groups in self.ranges():
            yield place, groups._replace(order=np.arange(len(groups.order))), self.rows[groups.order]
