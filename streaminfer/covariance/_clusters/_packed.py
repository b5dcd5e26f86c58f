"""Symmetric matrices, one a row, each packed as its upper triangle.

Entry (i, j) with i <= j is in column `j (j + 1) / 2 + i`, so a further term only appends columns.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from streaminfer._block import Array, Matrix, dense, scale_rows
from streaminfer._keyed._keys import Groups
from streaminfer._loops import grouped_grams

_AT_ONCE = 2**17


def packed_width(width: int) -> int:
    return width * (width + 1) // 2


def _entries(columns: Array) -> tuple[Array, Array]:
    """The (i, j) of packed columns."""
    j = ((np.sqrt(8.0 * columns + 1) - 1) / 2).astype(np.intp)
    return columns - j * (j + 1) // 2, j


def _in_use(packed: Matrix) -> tuple[Matrix, Array, Array]:
    """`packed` without the columns that a sparse one leaves empty, and the (i, j) of the others."""
    if isinstance(packed, np.ndarray):
        return packed, *_entries(np.arange(packed.shape[1]))
    used, columns = np.unique(packed.indices, return_inverse=True)
    return sparse.csr_array((packed.data, columns, packed.indptr), (packed.shape[0], len(used))), *_entries(
        used
    )


def _outer(left: Any, right: Any) -> Any:
    """For each row of two sparse matrices, the upper triangle of the one's outer product with the other's."""
    rows = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))
    partners = np.diff(right.indptr)[rows]
    a = np.repeat(np.arange(len(rows)), partners)
    b = np.arange(len(a)) + np.repeat(right.indptr[rows] - np.cumsum(partners) + partners, partners)
    upper = left.indices[a] <= right.indices[b]
    a, b = a[upper], b[upper]
    j = right.indices[b].astype(np.intp)
    ends = np.searchsorted(rows[a], np.arange(left.shape[0] + 1))
    return sparse.csr_array(
        (left.data[a] * right.data[b], j * (j + 1) // 2 + left.indices[a], ends),
        shape=(left.shape[0], packed_width(left.shape[1])),
    )


def hessians(groups: Groups, x: Matrix, curvature: Array) -> Matrix:
    """For each group, the sum of its rows' `curvature * x x'`."""
    if not isinstance(x, np.ndarray):
        return groups.sums(_outer(x, x), curvature)
    width, sizes = x.shape[1], groups.sizes
    i, j = _entries(np.arange(packed_width(width)))
    result = np.empty((len(sizes), len(i)))
    if grouped_grams(groups.order, groups.bounds, x, np.ascontiguousarray(curvature), result):
        return result
    # Groups of about one size are padded to the same, and then multiplied in one call.
    classes = np.ceil(3 * np.log2(sizes))
    for each in np.unique(classes):
        members = np.flatnonzero(classes == each)
        steps = np.arange(sizes[members].max())
        count = max(_AT_ONCE // (width * (width + len(steps))), 1)
        for start in range(0, len(members), count):
            some = members[start : start + count]
            rows = groups.order.take(groups.bounds[some, None] + steps, mode="clip")
            part, factors = x.take(rows, axis=0), curvature[rows] * (steps < sizes[some, None])
            full = part.transpose(0, 2, 1) @ (part * factors[:, :, None])
            result[some] = full.reshape(len(some), -1).take(i * width + j, axis=1)
    return result


def times(packed: Matrix, vector: Array) -> Array:
    """Each matrix times `vector`."""
    packed, i, j = _in_use(packed)
    values, columns = np.column_stack([vector[j], vector[i] * (i != j)]), np.column_stack([i, j])
    product = sparse.csr_array(
        (values.ravel(), columns.ravel(), 2 * np.arange(len(i) + 1)), shape=(len(i), len(vector))
    )
    return dense(packed @ (product.toarray() if len(vector) <= 40 else product))


def forms(packed: Matrix, directions: Array) -> Array:
    """`d' matrix d` for each matrix, and each column d of `directions`."""
    packed, i, j = _in_use(packed)
    step, twice = max(16 * _AT_ONCE // max(len(i), 1), 1), np.where(i == j, 1.0, 2.0)[:, None]
    parts = (directions[:, start : start + step] for start in range(0, directions.shape[1], step))
    return np.hstack([packed @ (part[i] * part[j] * twice) for part in parts])


def mapped(packed: Matrix, forward: Array) -> Matrix:
    """Each matrix as `forward' matrix forward`."""
    packed, i, j = _in_use(packed)
    rows = sparse.csr_array(forward)
    result = packed @ (_outer(rows[i], rows[j]) + scale_rows(_outer(rows[j], rows[i]), i != j))
    return np.ascontiguousarray(result) if isinstance(result, np.ndarray) else result
