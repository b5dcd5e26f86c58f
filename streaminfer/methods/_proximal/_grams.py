"""A block's sums in one compiled pass. With few columns this is about twice as fast as BLAS."""

from __future__ import annotations

import numba
import numpy as np

from streaminfer._block import Array
from streaminfer.methods._proximal._sweep import _MATRIX, _VECTOR, cached

_CHUNK = 256  # Rows that stay in the nearest caches while every pair of columns is multiplied.


@cached(numba.njit, inline="always")
def _add(sums: Array, row: int, column: int, tile: tuple[float, ...]) -> None:
    for place in range(6):
        sums[row + place // 3, column + place % 3] += tile[place]


@cached(numba.njit, (_MATRIX, _VECTOR, _VECTOR, _VECTOR), fastmath={"reassoc", "contract"}, nogil=True)
def paired_grams(x: Array, first: Array, second: Array, third: Array) -> tuple[Array, Array, Array]:
    """`x' diag(first) x`, `x' diag(second) x` and `x' third`."""
    count, width = x.shape
    sums, product = np.zeros((2, width + 2, width + 2)), np.zeros(width)
    # Columns a power of two apart would evict each other from the cache.
    columns = np.zeros((width + 2, _CHUNK + 8))
    for start in range(0, count, _CHUNK):
        rows = slice(start, start + _CHUNK)
        part, a, b, c = x[rows], first[rows], second[rows], third[rows]
        for i in range(len(a)):
            for j in range(width):
                columns[j, i] = part[i, j]
        for j in range(0, width, 2):
            u0, u1, c0, c1 = columns[j], columns[j + 1], 0.0, 0.0
            for i in range(len(a)):
                c0, c1 = c0 + c[i] * u0[i], c1 + c[i] * u1[i]
            product[j] += c0
            product[min(j + 1, width - 1)] += c1  # Past the last column this adds zero.
            for k in range(j, width, 3):
                # A tile of two columns by three keeps all twelve sums in registers.
                v0, v1, v2 = columns[k], columns[k + 1], columns[k + 2]
                a00 = a01 = a02 = a10 = a11 = a12 = b00 = b01 = b02 = b10 = b11 = b12 = 0.0
                for i in range(len(a)):
                    a0, a1, b0, b1 = a[i] * u0[i], a[i] * u1[i], b[i] * u0[i], b[i] * u1[i]
                    a00, a01, a02 = a00 + a0 * v0[i], a01 + a0 * v1[i], a02 + a0 * v2[i]
                    a10, a11, a12 = a10 + a1 * v0[i], a11 + a1 * v1[i], a12 + a1 * v2[i]
                    b00, b01, b02 = b00 + b0 * v0[i], b01 + b0 * v1[i], b02 + b0 * v2[i]
                    b10, b11, b12 = b10 + b1 * v0[i], b11 + b1 * v1[i], b12 + b1 * v2[i]
                _add(sums[0], j, k, (a00, a01, a02, a10, a11, a12))
                _add(sums[1], j, k, (b00, b01, b02, b10, b11, b12))
    result = np.empty((2, width, width))
    for which, j, k in np.ndindex(result.shape):
        result[which, j, k] = sums[which, min(j, k), max(j, k)]
    return result[0], result[1], product
