"""Each cluster's *scatter*: the weighted sum of `d d'`, where `d` is a row minus the mean of its cell.

It is all that a cluster's score needs beyond the cells' means, whatever the effects and coefficients turn out
to be. A large table is kept in single precision, in coordinates in which the total scatter is the identity.
Rounding is then small in every direction, also beside collinear terms or a close fit. The total stays in
double precision, so only standard errors see the rounding, in about their ninth digit.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator

import numpy as np

from streaminfer._block import Array, padded, widened
from streaminfer._keyed._keys import grouped
from streaminfer._keyed._sums import KeyedSums
from streaminfer._records import record

_PIECE = 2**19
# The coordinates are renewed once the total has this condition number in them.
_MOST_SKEW = 1e4
_FLOOR = 1e-12


@record("scatter", since=2)
class Scatter:
    """A row of `table` is the lower triangle of a cluster's scatter, in the coordinates `d @ basis`."""

    total: Array
    table: KeyedSums = KeyedSums()
    basis: Array | None = None
    """None while the table is in double precision, in the columns themselves."""

    @property
    def bytes_each(self) -> int:
        return len(self.total) * (len(self.total) + 1) * (4 if self.basis is None else 2)

    def plus(self, deviations: Array, clusters: Array | None) -> Scatter:
        """With rows of `d` times the root of their weight. Without `clusters`, only the total is kept."""
        deviations = widened(deviations, width := max(len(self.total), deviations.shape[1]))
        own = self._with_total(padded(self.total, width) + deviations.T @ deviations)
        if clusters is None:
            return own
        if own.basis is not None:
            deviations = deviations @ own.basis
        keys, sums = _triangles(deviations, clusters, np.float64 if own.basis is None else np.float32)
        return Scatter(own.total, own.table.add_run(keys, sums), own.basis)

    def mapped(self, matrix: Array) -> Scatter:
        """For the columns `d @ matrix`."""
        matrix = matrix[: len(self.total)]
        if np.array_equal(matrix, np.eye(*matrix.shape)):
            return self
        total = matrix.T @ self.total @ matrix
        return self._moved(matrix, total, None if self.basis is None else _whitening(total))

    def joined(self, other: Scatter) -> Scatter:
        width = max(len(self.total), len(other.total))
        own = self._with_total(padded(self.total, width) + padded(other.total, width))
        if own.basis is not None or other.basis is not None:
            other = other._moved(np.eye(len(other.total), width), own.total, own.basis)
        return Scatter(own.total, own.table.merge(other.table), own.basis)

    def split(self, bits: int) -> Iterator[Scatter]:
        """In single precision, in parts by the leading `bits` of the keys. They share the total evenly."""
        total, span = self.total / 2**bits, 2 ** (64 - bits)
        own = self._moved(np.eye(len(total)), total, _whitening(total))
        for least in range(-(2**63), 2**63, span):
            keys, sums = own.table.between(least, least + span - 1)
            yield Scatter(total, KeyedSums().add_run(keys.copy(), sums.copy()), own.basis)

    def products(self, left: Array, right: Array) -> Iterator[tuple[Array, Array]]:
        """Clusters' keys, a page at a time, and their `left[:, k]' scatter right[:, k]` for each `k`."""
        left, right = left[: len(self.total)], right[: len(self.total)]
        if self.basis is not None:
            left, right = np.linalg.solve(self.basis, left), np.linalg.solve(self.basis, right)
        j, i = np.tril_indices(len(left))
        weights = left[i] * right[j] + left[j] * right[i] * (i != j)[:, None]
        return ((keys, sums @ weights[: sums.shape[1]]) for keys, sums in self.table.runs())

    def weighted(self, clusters: Array, factors: Array) -> Array:
        """The sum of the scatters, each times its factor. `clusters` is sorted, and has all their keys."""
        total, (j, i) = np.zeros_like(self.total), np.tril_indices(len(self.total))
        for keys, sums in self.table.runs():
            total[j[: sums.shape[1]], i[: sums.shape[1]]] += factors[np.searchsorted(clusters, keys)] @ sums
        total += np.tril(total, -1).T
        if self.basis is None:
            return total
        return np.linalg.solve(self.basis.T, np.linalg.solve(self.basis.T, total).T)

    def _with_total(self, total: Array) -> Scatter:
        if self.basis is None:
            return Scatter(total, self.table)
        if len(self.basis) == len(total):
            fresh = _whitening(total)
            if np.linalg.cond(np.linalg.solve(fresh, self.basis)) ** 2 < _MOST_SKEW:
                return Scatter(total, self.table, self.basis)
        return self._moved(np.eye(len(self.total), len(total)), total, _whitening(total))

    def _moved(self, matrix: Array, total: Array, basis: Array | None) -> Scatter:
        change = matrix if self.basis is None else np.linalg.solve(self.basis, matrix)
        change, kind = (change, np.float64) if basis is None else (change @ basis, np.float32)
        return Scatter(total, self.table.map(functools.partial(_congruent, change, kind)), basis)


def _whitening(total: Array) -> Array:
    """An invertible matrix in whose coordinates `total` is the identity, or less where it is singular."""
    scale = np.sqrt(np.where(total.diagonal() > 0, total.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(total / scale / scale[:, None])
    return vectors / scale[:, None] / np.sqrt(np.maximum(values, _FLOOR))


def _congruent(change: Array, kind: type, triangles: Array) -> Array:
    """The triangles of `change' S change`, for the matrices `S` that have `triangles`."""
    (j, i), (new_j, new_i) = (np.tril_indices(size) for size in change.shape)
    j, i = j[: triangles.shape[1]], i[: triangles.shape[1]]
    result: Array = np.empty((len(triangles), len(new_j)), dtype=kind)
    step = max(_PIECE // change.size, 1)
    for start in range(0, len(triangles), step):
        piece = triangles[start : start + step]
        squares = np.zeros((len(piece), len(change), len(change)))
        squares[:, j, i] = squares[:, i, j] = piece
        result[start : start + step] = (change.T @ squares @ change)[:, new_j, new_i]
    return result


def _triangles(rows: Array, keys: Array, kind: type) -> tuple[Array, Array]:
    """The distinct keys, and for each the triangle of its rows' sum of `row row'`."""
    groups, width = grouped(keys), rows.shape[1]
    j, i = np.tril_indices(width)
    result: Array = np.empty((len(groups.keys), len(j)), dtype=kind)
    sizes = groups.sizes
    # Groups of like size are padded with zeros to one size, and multiplied in a stack.
    classes = np.ceil(2 * np.log2(sizes))
    for size_class in np.unique(classes):
        members = np.flatnonzero(classes == size_class)
        each = np.arange(sizes[members].max())
        step = max(_PIECE // (max(len(each), width) * width), 1)
        for start in range(0, len(members), step):
            some = members[start : start + step]
            stack = rows.take(groups.order.take(groups.bounds[some, None] + each, mode="clip"), axis=0)
            stack[each >= sizes[some, None]] = 0.0
            squares = (stack.transpose(0, 2, 1) @ stack).reshape(len(some), -1)
            result[some] = squares.take(j * width + i, axis=1)
    return groups.keys, result
