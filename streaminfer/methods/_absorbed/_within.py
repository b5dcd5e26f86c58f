"""The stored rows *demeaned*: less their overall mean, and less the absorbed effects that fit them best."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from streaminfer._block import Array, gram, padded, widened
from streaminfer._keyed._keys import distinct, grouped
from streaminfer.methods._absorbed._cells import Cells, Panel, joined, places
from streaminfer.methods._absorbed._effects import solve_effects
from streaminfer.methods._absorbed._store import Store, batches

_BATCH_BYTES = 2**21
# A column is absorbed if the effects leave less than this share of its variance, or only its rounding error.
_ABSORBED, _ROUNDING = 1e-16, 1e-28


class Levels(NamedTuple):
    keys: Array
    """Distinct and sorted."""
    codes: Array
    """Each cell's place in `keys`."""


class Within:
    """Vectors and matrices are over the target and then the working columns.

    The constant is not demeaned. Its coefficient is thus the mean of the effects over the rows.
    """

    def __init__(self, store: Store, tail: Cells, panel: Panel, width: int) -> None:
        self.panel, self.constant = panel, store.constant
        self._scatters = [page.scatter for page in store.pages]
        self._batches = list(batches([*store.parts(), tail], _BATCH_BYTES))
        self.cells = joined([part.ids() for batch in self._batches for part in batch])
        self.weight = self.cells.weights
        self._levels: dict[tuple[int, ...], Levels] = {}
        self._kept = np.delete(np.arange(width + 1), [1] * self.constant)
        self.target, self.total = np.eye(width + 1)[0], float(self.weight.sum())

        size = len(self._kept)
        self._mean = np.zeros(size)
        if self.constant and self.total:
            for part in itertools.chain(*self._batches):
                self._mean += padded(part.weights @ part.means, size) / self.total
        self.codes = [self.levels(effect).codes for effect in panel.absorbed]
        sums = [np.zeros((len(self.levels(effect).keys), size)) for effect in panel.absorbed]
        scatter = np.sum([padded(own.total, size) for own in self._scatters], axis=0)
        before = scatter.copy()
        for rows, values, weight in self._centred():
            before += gram(values, weight)
            for level, codes in zip(sums, self.codes, strict=True):
                _add_by(level, codes[rows], values, weight)

        rounding = _ROUNDING * self.total * self._mean**2
        self.effects, self.converged, after = sums, True, before.copy()
        if sums and self.total:
            self.effects, self.converged = solve_effects(self.codes, self.weight, sums, before.diagonal())
            after = scatter
            for rows, values, weight in self._centred():
                after += gram(self._demeaned(rows, values), weight)
        floor = _ABSORBED * before.diagonal() + rounding
        self.raw, self.gram = self._spread(before, floor), self._spread(after, floor)
        self.centre = np.zeros(width + 1)
        self.centre[self._kept] = self._mean

    def levels(self, columns: tuple[int, ...]) -> Levels:
        """Of the combinations of those columns of ids."""
        if columns not in self._levels:
            keys = self.cells.key(columns)
            self._levels[columns] = Levels(levels := distinct(keys), places(levels, keys))
        return self._levels[columns]

    def level_effects(self, combination: Array) -> list[tuple[Array, Array]]:
        """For each absorbed column its keys, and the effects in that combination of the columns.

        Each column's effects average zero over the rows.
        """
        found = []
        for effect, effects, codes in zip(self.panel.absorbed, self.effects, self.codes, strict=True):
            own = effects @ combination[self._kept]
            found.append((self.levels(effect).keys, own - own[codes] @ self.weight / self.total))
        return found

    def cluster_sums(self, pairs: Sequence[tuple[Array, Array | None]]) -> list[Array]:
        """For each `(left, right)`, each cluster's weighted sum of `(row @ left) * (row @ right)`.

        The rows are demeaned. `left` is a matrix, and `right` a vector, or None for `left` itself. With two
        cluster columns, the sums are those of their pairs.
        """
        clusters = self.levels(self.panel.clusters)
        constants = [left[1] * (self.constant and right is not None) for left, right in pairs]
        pairs = [(left[self._kept], None if right is None else right[self._kept]) for left, right in pairs]
        # Sums of squares serve only for warnings.
        sums = [
            np.zeros((len(clusters.keys), left.shape[1]), dtype=np.float32 if right is None else np.float64)
            for left, right in pairs
        ]
        for rows, values, weight in self._centred():
            # The constant's score takes in the effects, whose mean varies from one sample to another.
            wholes = [None if right is None else values @ right for _, right in pairs]
            values = self._demeaned(rows, values)
            for total, (left, right), constant, whole in zip(sums, pairs, constants, wholes, strict=True):
                products = values @ left
                products *= products if right is None else (values @ right)[:, None]
                for k in np.flatnonzero(constant):
                    products[:, k] += constant[k] * whole
                _add_by(total, clusters.codes[rows], products, weight)
        for total, (left, right) in zip(sums, pairs, strict=True):
            paired = left if right is None else np.broadcast_to(right[:, None], left.shape)
            for scatter in self._scatters:
                for keys, products in scatter.products(left, paired):
                    total[places(clusters.keys, keys)] += products
        return sums

    def _centred(self) -> Iterator[tuple[slice, Array, Array | None]]:
        """The cells a batch at a time: their positions, their means less the overall one, their weights."""
        stop, plain = 0, self.cells.weight is None and self.cells.count is None
        for batch in self._batches:
            start, values = stop, np.empty((sum(map(len, batch)), len(self._mean)))
            for part in batch:
                at, stop = stop - start, stop + len(part)
                np.subtract(widened(part.means, len(self._mean)), self._mean, out=values[at : stop - start])
            yield slice(start, stop), values, None if plain else self.weight[start:stop]

    def _demeaned(self, rows: slice, values: Array) -> Array:
        for effects, codes in zip(self.effects, self.codes, strict=True):
            values -= effects.take(codes[rows], axis=0)
        return values

    def _spread(self, moments: Array, floor: Array) -> Array:
        """`moments` with the constant among its columns, and with zeros for a term that is below `floor`."""
        left = np.r_[True, moments.diagonal()[1:] > floor[1:]]
        whole = np.zeros((len(self.target),) * 2)
        whole[np.ix_(self._kept, self._kept)] = moments * np.outer(left, left)
        if self.constant:
            whole[1, 1] = self.total
        return whole


def _add_by(sums: Array, codes: Array, values: Array, weight: Array | None) -> None:
    """Add each row of `values`, times its weight, to the row of `sums` that its code names."""
    if len(sums) > 8 * len(codes):
        groups = grouped(codes)
        sums[groups.keys] += groups.sums(values, weight)
    else:
        entries = np.ones(len(codes)) if weight is None else weight
        starts = np.arange(len(codes) + 1, dtype=np.int32)
        sums += sparse.csc_array((entries, codes, starts), shape=(len(sums), len(codes))) @ values
