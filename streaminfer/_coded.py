"""A block's working columns as the rows came: numbers where they lie, and categories as their codes.

The C module takes its products from those, so no matrix is written and no zero is multiplied. Each product
equals that of the matrix `x[:]`, which is all that a block ever is without the C module.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streaminfer._loops import in_c

Array = NDArray[Any]

# Up to this many columns, a category's zeros cost less to multiply than its codes cost to look up.
_FEW_COLUMNS = 3
# So few rows, of up to this width, are written out in less time than SciPy takes to make a sparse array.
_FEW_ROWS, _FEW_ROWS_WIDTH = 64, 256
_ONE_RUN = np.zeros(1, dtype=np.int64)


class Source(NamedTuple):
    """Where some working columns come from. A row fills one of them, or none."""

    columns: Array
    """The column for each code, or -1 if a row with that code fills none."""
    number: int = -1
    """Which of the rows' numbers is the value; -1 if it is 1."""
    category: int = -1
    """Which of the rows' categories has the code; -1 if it is always 0."""


class Coding(NamedTuple):
    """Sources as `_loops/_tiles/tiles.h` describes them."""

    width: int
    categories: int
    shifts: bytes
    dense: bytes
    sparse: bytes
    columns: bytes


def coding_of(sources: Sequence[Source], shifts: Sequence[float], width: int) -> Coding | None:
    """None if a matrix is quicker. Each number has one of the `shifts` subtracted."""
    if not (width and (most := in_c("MOST_DENSE"))):
        return None
    dense: list[tuple[int, ...]] = []
    sparse: list[tuple[int, ...]] = []
    columns: list[int] = []
    room = most - 1 - sum(source.category < 0 for source in sources)
    for table, number, category in sources:
        levels = np.flatnonzero(table >= 0).tolist()
        if category < 0 or len(levels) <= min(_FEW_COLUMNS, room):
            dense += [(table[level], number, category, level) for level in levels]
            room -= len(levels) * (category >= 0)
        else:
            sparse.append((number, category, len(columns), len(table)))
            columns += table.tolist()
    if room < 0:
        return None
    if sparse and not (dense and dense[0][1:3] == (-1, -1)):
        dense.insert(0, (-1, -1, -1, 0))
    tables = (np.array(table, dtype=np.int32).tobytes() for table in (dense, sparse, columns))
    categories = 1 + max(source.category for source in sources)
    return Coding(width, categories, np.array(shifts, dtype=np.float64).tobytes(), *tables)


class Coded:
    """Rows by columns, in `parts` of a count, float64 numbers and int32 codes. Both of those are a tuple of
    vectors or an array of vectors by rows. It offers `x @ vector`, `vector @ x`, `x.T @ vector` and
    `x[rows]`, which is a matrix: a CSR array if `sparse`, unless it is small.

    It reads the caller's own arrays, so no state may keep it.
    """

    __array_ufunc__ = None

    def __init__(self, coding: Coding, parts: Sequence[tuple[int, Any, Any]], sparse: bool = False) -> None:
        self._tiles, self.sparse = in_c("Tiles")(*coding, tuple(parts)), sparse
        self.shape = sum([part[0] for part in parts]), coding.width
        self._all_dense = not coding.sparse

    def __matmul__(self, theta: Array) -> Array:
        self._tiles.times(np.ascontiguousarray(theta, np.float64), out := np.empty(self.shape[0]))
        return out

    def __rmatmul__(self, factors: Array) -> Array:
        return self.totals(factors, _ONE_RUN)[0]

    @property
    def T(self) -> _Transposed:
        return _Transposed(self)

    def __getitem__(self, rows: slice | Array) -> Any:
        if isinstance(rows, slice) or rows.dtype == bool:
            rows = np.arange(self.shape[0])[rows]
        rows, shape = np.ascontiguousarray(rows, np.int64), (len(rows), self.shape[1])
        if not self.sparse or (shape[0] <= _FEW_ROWS and shape[1] <= _FEW_ROWS_WIDTH):
            self._tiles.take(rows, out := np.empty(shape))
            return out
        from scipy import sparse

        data, *places = self._tiles.take(rows)
        return sparse.csr_array((np.frombuffer(data), *(np.frombuffer(p, np.int32) for p in places)), shape)

    def totals(self, factors: Array | None, starts: Array, by_tile: Array | None = None) -> Array:
        """The sum of `factors[i] * x[i]` over the rows from each of `starts` to the next.

        With `by_tile` from the `squares` whose scores are these `factors`, few rows are read again.
        """
        out = np.empty((len(starts), self.shape[1]))
        self._tiles.totals(_floats(factors), np.ascontiguousarray(starts, np.int64), by_tile, out)
        return out

    def gram(self, weights: Array | None) -> Array:
        self._tiles.sums(_floats(weights), None, None, out := self._room(1))
        return out[:-1]

    def sums(self, first: Array | None, second: Array, third: Array) -> tuple[Array, Array, Array]:
        """`gram(first)`, `gram(second)` and `third @ x`."""
        self._tiles.sums(_floats(first), _floats(second), _floats(third), out := self._room(2))
        return out[: self.shape[1]], out[self.shape[1] : -1], out[-1]

    def squares(
        self, theta: Array, y: Array, weight: Array | None, offset: Array | None
    ) -> tuple[Array, tuple[Array, Array, Array], Array | None]:
        """`eta = x @ theta + offset`, `sums(weight, s**2, s)` for the scores `s = weight * (eta - y)`, and
        `s @ x` over each short run of rows, if all columns are dense."""
        (count, width), theta = self.shape, np.ascontiguousarray(theta, np.float64)
        eta, out = np.empty(count), self._room(2)
        by_tile = np.empty((-(-count // in_c("TILE")), width)) if self._all_dense else None
        self._tiles.squares(theta, _floats(y), _floats(weight), _floats(offset), eta, by_tile, out)
        return eta, (out[:width], out[width:-1], out[-1]), by_tile

    def forms(self, matrix: Array) -> Array:
        """`row' matrix row` for each row."""
        self._tiles.forms(np.ascontiguousarray(matrix, np.float64), out := np.empty(self.shape[0]))
        return out

    def _room(self, grams: int) -> Array:
        return np.empty((grams * self.shape[1] + 1, self.shape[1]))


class _Transposed(NamedTuple):
    x: Coded

    def __matmul__(self, factors: Array) -> Array:
        return self.x.__rmatmul__(factors)


def _floats(vector: Array | None) -> Array | None:
    return None if vector is None else np.asarray(vector, np.float64)


def as_coded(x: Any) -> Coded | None:
    """`x` for the compiled products, if they are the quicker."""
    if isinstance(x, Coded):
        return x
    if type(x) is np.ndarray and len(x) >= 64 and x.dtype == np.float64 and in_c("Tiles"):
        coding = _plain_coding(x.shape[1])
        return coding and Coded(coding, [(len(x), x.T, ())])
    return None


@functools.lru_cache(maxsize=128)
def _plain_coding(width: int) -> Coding | None:
    return coding_of([Source(np.array([j]), j) for j in range(width)], [0.0] * width, width)
