"""The numeric rows that features hand to methods, and the products that methods take of them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streaminfer._records import record

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""Rows by columns: a float64 array in either memory order, or a SciPy CSR array when mostly zeros."""

_NARROW = 40
_SMALL_PRODUCT = 10**6


@record("block")
class Block:
    """Finite, valid rows. The linear predictor is `x @ theta + offset`; a row's loss counts `weight` times.

    `weight` and `offset` are None when they are all ones and all zeros. The arrays may be the caller's
    own: never write to them, and copy what a state keeps (indexing with an array copies).
    """

    x: Matrix
    y: Array
    weight: Array | None = None
    offset: Array | None = None

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | Array) -> Block:
        weight = None if self.weight is None else self.weight[rows]
        offset = None if self.offset is None else self.offset[rows]
        return Block(self.x[rows], self.y[rows], weight, offset)

    @property
    def weights(self) -> Array:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def offsets(self) -> Array:
        return np.zeros(len(self)) if self.offset is None else self.offset

    def predictor(self, theta: Array) -> Array:
        eta = self.x @ theta
        return eta if self.offset is None else eta + self.offset


def dense(x: Matrix) -> Array:
    return x if isinstance(x, np.ndarray) else x.toarray()


def scale_rows(x: Matrix, factors: Array) -> Matrix:
    if isinstance(x, np.ndarray):
        return x * factors[:, None]
    return type(x)((x.data * np.repeat(factors, np.diff(x.indptr)), x.indices, x.indptr), shape=x.shape)


def gram(x: Matrix, weights: Array | None = None) -> Array:
    """`x' diag(weights) x`; the weights may have either sign."""
    if not isinstance(x, np.ndarray):
        return (x.T @ (x if weights is None else scale_rows(x, weights))).toarray()
    count, width = x.shape
    if width > _NARROW and weights is not None and count and weights.min() >= 0:
        x, weights = x * np.sqrt(weights)[:, None], None
    if not 4 < width <= _NARROW or count < 256:
        return x.T @ (x if weights is None else x * weights[:, None])

    # OpenBLAS has a kernel for small general products that beats its symmetric one, and small pieces stay in
    # the cache. The kernel wants a multiple of four columns, so the few left over are filled in by symmetry.
    spare, step = width % 4, min(_SMALL_PRODUCT // width**2, 2000)
    result = np.zeros((width, width))
    for start in range(0, count, step):
        left = x[start : start + step]
        right = left if weights is None else left * weights[start : start + step, None]
        result[:, spare:] += left.T @ right[:, spare:]
        for i in range(spare):
            for j in range(i + 1):
                result[i, j] += left[:, i] @ right[:, j]
    result[spare:, :spare] = result[:spare, spare:].T
    for i in range(1, spare):
        result[:i, i] = result[i, :i]
    return result


def quadratic_forms(x: Matrix, matrix: Array) -> Array:
    """`row' matrix row` for each row of `x`."""
    if isinstance(x, np.ndarray):
        return np.einsum("ij,ij->i", (matrix @ x.T).T if x.strides[0] < x.strides[1] else x @ matrix, x)
    counts = np.diff(x.indptr)
    filled = np.arange(counts.max(initial=0)) < counts[:, None]
    columns, values = np.zeros(filled.shape, dtype=np.intp), np.zeros(filled.shape)
    columns[filled], values[filled] = x.indices, x.data
    forms = np.zeros(x.shape[0])
    for k in range(filled.shape[1]):
        forms += values[:, k] * np.einsum("ij,ij->i", matrix[columns[:, k, None], columns], values)
    return forms


def padded(array: Array, width: int) -> Array:
    """A vector or square matrix over columns, grown with zeros to `width` columns."""
    return array if len(array) == width else np.pad(array, (0, width - len(array)))


def widened(x: Matrix, width: int) -> Matrix:
    """Rows grown with zeros to `width` columns."""
    if x.shape[1] == width:
        return x
    if isinstance(x, np.ndarray):
        return np.pad(x, ((0, 0), (0, width - x.shape[1])))
    return type(x)((x.data, x.indices, x.indptr), shape=(x.shape[0], width))


def stacked(blocks: Sequence[Block], width: int) -> Block:
    """One block of `width` columns from several, which may be narrower."""
    if all(isinstance(block.x, np.ndarray) for block in blocks):
        x: Matrix = np.concatenate([widened(block.x, width) for block in blocks])
    else:
        from scipy import sparse

        x = sparse.vstack([widened(sparse.csr_array(block.x), width) for block in blocks], format="csr")
    weighted = any(block.weight is not None for block in blocks)
    offset = any(block.offset is not None for block in blocks)
    return Block(
        x,
        np.concatenate([block.y for block in blocks]),
        np.concatenate([block.weights for block in blocks]) if weighted else None,
        np.concatenate([block.offsets for block in blocks]) if offset else None,
    )
