"""The numeric rows that features hand to methods, and the products that methods take of them."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from streaminfer._coded import Coded, as_coded
from streaminfer._loops import in_c
from streaminfer._records import later, record
from streaminfer._roles import COPIES, Roles, joined_roles

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""Rows by columns: a float64 array in either memory order, or a SciPy CSR array when mostly zeros.

It may be `Coded` only in a block for an algorithm that `takes_codes`.
"""

_NARROW = 40
_SMALL_PRODUCT = 10**6


@record("block")
class Block:
    """Finite, valid rows. The linear predictor is `x @ theta + offset`; a row's loss counts `weight` times.

    The fields after `y` are the rows' `Roles`. The arrays may be the caller's
    own: never write to them, and copy what a state keeps (indexing with an array copies).
    """

    x: Matrix
    y: Array
    weight: Array | None = None
    offset: Array | None = None
    others: dict[str, Array] | None = later(2)

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | Array) -> Block:
        return Block(self.x[rows], self.y[rows], *self.roles.at(rows))

    @property
    def roles(self) -> Roles:
        return Roles(self.weight, self.offset, self.others)

    @property
    def weights(self) -> Array:
        return np.ones(len(self)) if self.weight is None else self.weight

    @property
    def has_copies(self) -> bool:
        return self.others is not None and COPIES in self.others

    @property
    def copies(self) -> Array:
        """How many identical rows each stands for."""
        return self.others[COPIES] if self.others and self.has_copies else np.ones(len(self))

    @property
    def own_weights(self) -> Array:
        """The weight of one copy of each row."""
        return self.weights / self.copies if self.has_copies else self.weights

    @property
    def mean_weight(self) -> float:
        """Of one copy of a row; 0 if there is no row."""
        return float(self.weights.sum() / (self.copies.sum() if self.has_copies else max(len(self), 1)))

    @property
    def offsets(self) -> Array:
        return np.zeros(len(self)) if self.offset is None else self.offset

    def predictor(self, theta: Array) -> Array:
        eta = self.x @ theta
        return eta if self.offset is None else eta + self.offset


def no_rows(width: int) -> Block:
    return Block(np.zeros((0, width)), np.zeros(0))


def written_out(x: Matrix) -> Matrix:
    """`x` as an array or a CSR array."""
    return x[:] if isinstance(x, Coded) else x


def dense(x: Matrix) -> Array:
    return x if isinstance(x, np.ndarray) else x.toarray()


def fills(rows: Block, columns: Array) -> bool:
    """Whether any row has other than zero in the `columns` marked True."""
    return bool(columns.any() and dense(rows.x[:, np.flatnonzero(columns)]).any())


def packed(array: Array) -> Array:
    """`array` as the compiled loops take it: float64, aligned and in one piece."""
    return np.require(array, np.float64, ["C", "A"])


def scale_rows(x: Matrix, factors: Array) -> Matrix:
    if isinstance(x, np.ndarray):
        return x * factors[:, None]
    return type(x)((x.data * np.repeat(factors, np.diff(x.indptr)), x.indices, x.indptr), shape=x.shape)


def gram(x: Matrix, weights: Array | None = None, scale: Array | None = None) -> Array:
    """`x' diag(weights) x`; the weights may have either sign. A `scale` for the columns of wide rows allows
    single precision."""
    if coded := as_coded(x):
        return coded.gram(weights)
    if arrays := _csr_arrays(x):
        out = np.empty((x.shape[1],) * 2)
        in_c("csr_gram")(*arrays, out, np.ones(x.shape[0]) if weights is None else packed(weights))
        return out
    if weights is not None and isinstance(x, np.ndarray) and x.shape[1] > _NARROW:
        return _wide_gram(x, weights, scale)
    if weights is None or x.shape[1] > _NARROW or not isinstance(x, np.ndarray):
        return dense(x.T @ (x if weights is None else scale_rows(x, weights)))
    # Small pieces stay in the cache, and OpenBLAS has a quicker kernel for them.
    result, step = np.zeros((x.shape[1],) * 2), _SMALL_PRODUCT // max(x.shape[1] ** 2, 400)
    for start in range(0, len(x), step):
        piece = x[start : start + step]
        result += piece.T @ scale_rows(piece, weights[start : start + step])
    return result


def _csr_arrays(x: Matrix) -> tuple[Array, Array, Array] | None:
    """Those of a CSR array that the compiled loops can take."""
    if getattr(x, "format", None) == "csr" and x.nnz and x.indices.dtype == x.indptr.dtype == np.int32:
        return in_c("csr_gram") and (packed(x.data), *map(np.ascontiguousarray, (x.indices, x.indptr)))
    return None


def _wide_gram(x: Array, weights: Array, scale: Array | None) -> Array:
    """BLAS halves the work for a matrix times itself, so the rows of each sign are taken by themselves."""
    result, step = np.zeros((x.shape[1],) * 2), 4096
    unit = 1.0 if scale is None else np.abs(weights).max(initial=0.0) or 1.0
    negative = weights < 0
    for rows, combine in ((~negative & (weights != 0), np.add), (negative, np.subtract)):
        rows = np.flatnonzero(rows)
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            piece = x[some]
            piece *= np.sqrt(np.abs(weights[some]) / unit)[:, None]
            if scale is not None:
                piece = np.divide(piece, scale, out=np.empty(piece.shape, np.float32), casting="same_kind")
            combine(result, piece.T @ piece, out=result)
    return result if scale is None else result * unit * scale * scale[:, None]


def compact(matrix: Array) -> Matrix:
    """Sparse, if it is large and nearly all zeros, as the map from working columns to terms is."""
    if matrix.size < 300**2 or np.count_nonzero(matrix) > matrix.size // 50:
        return matrix
    from scipy import sparse

    return sparse.csr_array(matrix)


def block_sums(x: Matrix, first: Array | None, second: Array, third: Array) -> tuple[Array, Array, Array]:
    """`gram(x, first)`, `gram(x, second)` and `x' third`: in one pass, where the compiled loop applies."""
    if coded := as_coded(x):
        return coded.sums(first, second, third)
    return gram(x, first), gram(x, second), x.T @ third


def segment_sums(x: Matrix, factors: Array, length: int) -> Array:
    """The sum of `factors[i] * x[i]` over each run of `length` rows. The last run takes any that are left."""
    count = max(len(factors) // length, 1)
    if isinstance(x, np.ndarray) and count * length == len(factors):
        return (factors.reshape(count, 1, length) @ x.reshape(count, length, -1))[:, 0]
    return run_sums(x, factors, np.arange(count) * length)


def run_sums(x: Matrix, factors: Array, starts: Array) -> Array:
    """The sum of `factors[i] * x[i]` over the rows from each of `starts` to the next, or to the end."""
    if coded := as_coded(x):
        return coded.totals(factors, starts)
    if isinstance(x, np.ndarray) and len(starts) < len(factors) / 200:
        return np.array([factors[a:b] @ x[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)])
    if isinstance(x, np.ndarray):
        return np.add.reduceat(scale_rows(x, factors), starts)
    picks = (factors, np.arange(len(factors)), np.append(starts, len(factors)))
    return dense(type(x)(picks, shape=(len(starts), len(factors))) @ x)


def quadratic_forms(x: Matrix, matrix: Array) -> Array:
    """`row' matrix row` for each row of `x`."""
    if coded := as_coded(x):
        return coded.forms(matrix)
    if arrays := _csr_arrays(x):
        in_c("csr_forms")(*arrays, packed(matrix), forms := np.empty(x.shape[0]))
        return forms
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


def is_positive_definite(matrix: Array) -> bool:
    try:
        np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return False
    return True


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


def bytes_of(x: Matrix) -> int:
    return x.nbytes if isinstance(x, np.ndarray) else x.data.nbytes + x.indices.nbytes + x.indptr.nbytes


def stacked_rows(parts: Sequence[Matrix], width: int | None = None) -> Matrix:
    """The rows of all `parts` in `width` columns, or in those of the widest; sparse if any part is."""
    width = max(part.shape[1] for part in parts) if width is None else width
    if all(isinstance(part, np.ndarray) for part in parts):
        return np.concatenate([widened(part, width) for part in parts])
    from scipy import sparse

    runs = [list(run) for _, run in itertools.groupby(parts, type)]
    parts = [
        part if isinstance(part, sparse.csr_array) else sparse.csr_array(part)
        for run in runs
        for part in ([stacked_rows(run)] if isinstance(run[0], np.ndarray) else run)
    ]
    ends = np.cumsum([0, *(part.indptr[-1] for part in parts)])
    starts = np.concatenate([[0], *(part.indptr[1:] + end for part, end in zip(parts, ends, strict=False))])
    data = np.concatenate([part.data[: part.indptr[-1]] for part in parts])
    columns = np.concatenate([part.indices[: part.indptr[-1]] for part in parts])
    starts = starts.astype(columns.dtype) if ends[-1] < 2**31 else starts
    return sparse.csr_array((data, columns, starts), shape=(len(starts) - 1, width))


def stacked(blocks: Sequence[Block], width: int) -> Block:
    """One block of `width` columns from several, which may be narrower."""
    x = stacked_rows([block.x for block in blocks], width)
    roles = joined_roles([block.roles for block in blocks], [len(block) for block in blocks])
    return Block(x, np.concatenate([block.y for block in blocks]), *roles)
