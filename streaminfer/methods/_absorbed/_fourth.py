"""Instruments on independent rows: the sums behind the robust covariance (HC0).

A row's score is an instrument times a residual, and both are combinations of the row's columns that are known
only at the end. So the sum of squared scores needs the columns' fourth moments, which are kept as the second
moments of their products in pairs. The target is kept as its residual from a first rough fit, or a large
target would leave no digits for the noise.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from streaminfer._block import Array, Block, dense, gram, padded, scale_rows
from streaminfer._records import record
from streaminfer.errors import LimitError
from streaminfer.inference._rank import whiten

MOST_FILLED = 64
"""The most columns that one row may fill. The work for a row grows with the fourth power of their number."""
_PIECE = 2**21


@record("fourth-moments", since=2)
class FourthMoments:
    """Column 0 is the target minus `x @ rough`, and the working columns follow."""

    rough: Array
    n: int
    second: Array
    fourth: Any
    """Sparse. The pair of columns `i <= j` has the place `j (j + 1) / 2 + i`, so new columns come last."""

    def plus(self, block: Block) -> FourthMoments:
        x, weight = block.x, block.weights
        y = block.y - block.offsets
        rough = self.rough if self.n else whiten(gram(x, weight)).inverse @ (x.T @ (weight * y))
        own = FourthMoments(rough, self.n, self.second, self.fourth).widened(x.shape[1])
        rows = sparse.hstack([sparse.csr_array((y - x @ own.rough)[:, None]), sparse.csr_array(x)], "csr")
        filled = int(np.diff(rows.indptr).max())
        if filled > MOST_FILLED + 1:
            raise LimitError(
                f"With instruments, the robust covariance takes at most {MOST_FILLED} terms and instruments "
                f"that are not zero in one row, and a row has {filled - 1}. Use cluster= (--cluster) or "
                'covariance="classical", which have no such limit.'
            )
        rows = scale_rows(rows, np.sqrt(weight))
        fourth, step = own.fourth, max(_PIECE // max(_count(filled), 1), 1)
        for start in range(0, len(block), step):
            fourth = fourth + _pair_moments(rows[start : start + step])
        return FourthMoments(own.rough, own.n + int((weight > 0).sum()), own.second + gram(rows), fourth)

    def widened(self, width: int) -> FourthMoments:
        size, old = _count(width + 1), self.fourth
        starts = np.pad(old.indptr, (0, size - old.shape[0]), mode="edge")
        fourth = sparse.csr_array((old.data, old.indices, starts), shape=(size, size))
        return FourthMoments(padded(self.rough, width), self.n, padded(self.second, width + 1), fourth)

    def mapped(self, forward: Array, backward: Array) -> FourthMoments:
        own = self.widened(len(forward))
        return own._through(sparse.block_diag([[[1.0]], forward]).toarray(), backward @ own.rough)

    def joined(self, other: FourthMoments) -> FourthMoments:
        """With the rows of `other`, which has the same columns."""
        if not self.n:
            return other
        change = np.eye(len(self.second))
        change[1:, 0] = other.rough - self.rough
        other = other._through(change, self.rough)
        return FourthMoments(
            self.rough, self.n + other.n, self.second + other.second, self.fourth + other.fourth
        )

    def _through(self, matrix: Array, rough: Array) -> FourthMoments:
        (j, i), wide = np.tril_indices(matrix.shape[1]), sparse.csr_array(matrix)
        pairs = _folding(len(matrix)) @ sparse.kron(wide, wide, format="csc")[:, j * matrix.shape[1] + i]
        fourth = sparse.csr_array(pairs.T @ self.fourth @ pairs)
        return FourthMoments(rough, self.n, matrix.T @ self.second @ matrix, fourth)

    def filling(self, left: Array, right: Array) -> Array:
        """The sum over rows of `s s'`, where `s` is `kron(row @ right, row @ left)` times the weight."""
        j, i = np.tril_indices(len(left))
        weights = np.hstack(
            [left[i] * own[j, None] + left[j] * (own[i] * (i != j))[:, None] for own in right.T]
        )
        return weights.T @ (self.fourth @ weights)


def no_moments() -> FourthMoments:
    return FourthMoments(np.zeros(0), 0, np.zeros((1, 1)), sparse.csr_array((1, 1)))


def _count(width: Any) -> Any:
    return width * (width + 1) // 2


def _folding(width: int) -> Any:
    """The matrix that adds the entries of a flattened square matrix into the places of their pairs."""
    a, b = np.divmod(np.arange(width**2), width)
    places = _count(np.maximum(a, b)) + np.minimum(a, b)
    return sparse.csr_array((np.ones(width**2), (places, np.arange(width**2))))


def _pair_moments(rows: Any) -> Any:
    """The second moments of the products in pairs of each row's entries."""
    (count, width), lengths = rows.shape, np.diff(rows.indptr)
    size = _count(width)
    if width <= min(2 * lengths.max(), MOST_FILLED + 1):
        columns, products = dense(rows.T).copy(order="C"), np.empty((size, count))
        for k, column in enumerate(columns):
            np.multiply(columns[: k + 1], column, out=products[_count(k) : _count(k + 1)])
        return sparse.csr_array(products @ products.T)
    rows = rows.sorted_indices()
    filled = np.arange(lengths.max()) < lengths[:, None]
    at, values = np.zeros(filled.shape, dtype=np.int64), np.zeros(filled.shape)
    at[filled], values[filled] = rows.indices, rows.data
    j, i = np.tril_indices(filled.shape[1])
    kept = filled[:, j]
    pairs = sparse.csr_array(
        (
            (values[:, i] * values[:, j])[kept],
            (_count(at[:, j]) + at[:, i])[kept],
            np.r_[0, _count(lengths).cumsum()],
        ),
        shape=(count, size),
    )
    return sparse.csr_array(pairs.T @ pairs)
