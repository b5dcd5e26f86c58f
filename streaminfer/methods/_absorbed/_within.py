"""The stored rows *demeaned*: less their overall mean, and less the absorbed effects that fit them best."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaminfer._block import Array, gram, padded, widened
from streaminfer._keyed._keys import distinct
from streaminfer.methods._absorbed._cells import Cells, Panel, joined
from streaminfer.methods._absorbed._effects import solve_effects
from streaminfer.methods._absorbed._levels import add_by, places, subtract_by
from streaminfer.methods._absorbed._store import Page, Store, batches

_BATCH_BYTES = 2**19
# If the effects leave less than this share of any direction, a subtraction would lose too many digits.
_LEAST_LEFT = 1e-4
# A column is absorbed if the effects leave less than this share of its variance, or only its rounding error.
_ABSORBED, _ROUNDING = 1e-16, 1e-28

Pair = tuple[Array, Array | None]
"""A matrix and a vector for `(row @ matrix) * (row @ vector)`; with None, `(row @ matrix)**2`."""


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
        self._pages = store.pages_with(tail, panel)
        parts = [part for page in self._pages for part in page.parts] or [tail]
        self._parts = [part.ids() for part in parts]
        self.cells = joined([replace(part, keys=()) for part in self._parts])
        self.weight = self.cells.weights
        self._levels: dict[tuple[int, ...], Levels] = {}
        self._kept = np.delete(np.arange(width + 1), [1] * self.constant)
        self.target, self.total = np.eye(width + 1)[0], float(self.weight.sum())

        size = len(self._kept)
        self._mean = np.zeros(size)
        if self.constant and self.total:
            for part in parts:
                self._mean += padded(part.weights @ part.means, size) / self.total
        self.codes = [self.levels(effect).codes for effect in panel.absorbed]
        sums = [np.zeros((len(self.levels(effect).keys), size)) for effect in panel.absorbed]
        scatter = np.sum([padded(page.scatter.total, size) for page in self._pages], axis=0)
        before = scatter.copy()
        for rows, values, weight in self._centred(self._pages):
            before += gram(values, weight)
            for level, codes in zip(sums, self.codes, strict=True):
                add_by(level, codes[rows], values, weight)

        rounding = _ROUNDING * self.total * self._mean**2
        self.effects, self.converged, after = sums, True, before.copy()
        if sums and self.total:
            self.effects, taken, self.converged = solve_effects(
                self.codes, self.weight, sums, before.diagonal()
            )
            after = before - taken
            scale = np.sqrt(np.where(before.diagonal() > 0, before.diagonal(), 1.0))
            if np.linalg.eigvalsh(after / scale / scale[:, None])[0] < _LEAST_LEFT:
                after = scatter
                for rows, values, weight in self._centred(self._pages):
                    after += gram(self._demeaned(rows, values), weight)
        floor = _ABSORBED * before.diagonal() + rounding
        self.raw, self.gram = self._spread(before, floor), self._spread(after, floor)
        self.centre = np.zeros(width + 1)
        self.centre[self._kept] = self._mean

    def levels(self, columns: tuple[int, ...]) -> Levels:
        """Of the combinations of those columns of ids."""
        if columns not in self._levels:
            keys = np.concatenate([part.key(columns) for part in self._parts])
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

    def cluster_sums(self, pairs: Sequence[Pair]) -> Iterator[tuple[slice, list[Array]]]:
        """A page at a time: its clusters, and for each of `pairs` their weighted sums of that product.

        The rows are demeaned. With two cluster columns, a cluster here is a combination of the two.
        """
        clusters, start = self.levels(self.panel.clusters), 0
        constants = [left[1] * (self.constant and right is not None) for left, right in pairs]
        pairs = [(left[self._kept], None if right is None else right[self._kept]) for left, right in pairs]
        for page in self._pages:
            codes = clusters.codes[start : start + sum(map(len, page.parts))]
            if not len(codes):
                continue
            own = slice(int(codes.min()), int(codes.max()) + 1)
            count = own.stop - own.start
            sums = [np.zeros((count, left.shape[1] if right is None else len(left))) for left, right in pairs]
            wholes = np.zeros((len(pairs), count, 1))
            for rows, values, _ in self._centred([page], start):
                owners = clusters.codes[rows] - own.start
                weight = self.weight[rows]
                # The constant's score takes in the effects, whose mean varies from one sample to another.
                for total, (_, right) in zip(wholes, pairs, strict=True):
                    if right is not None:
                        add_by(total, owners, (values @ right * weight)[:, None], None)
                values = self._demeaned(rows, values)
                for total, (left, right) in zip(sums, pairs, strict=True):
                    if right is None:
                        products = values @ left
                        add_by(total, owners, np.square(products, out=products), weight)
                    else:
                        add_by(total, owners, values, values @ right * weight)
            for k, (left, right) in enumerate(pairs):
                if right is not None:
                    sums[k] = sums[k] @ left + wholes[k] * constants[k]
            for total, (left, right) in zip(sums, pairs, strict=True):
                paired = left if right is None else np.broadcast_to(right[:, None], left.shape)
                for keys, products in page.scatter.products(left, paired):
                    total[np.searchsorted(clusters.keys[own], keys)] += products
            start += len(codes)
            yield own, sums

    def weighted_gram(self, factors: Array) -> Array:
        """`gram`, with each row's weight times the factor of its cluster, as `cluster_sums` has those."""
        clusters, size = self.levels(self.panel.clusters), len(self._kept)
        weight, sums = self.weight * factors[clusters.codes], np.zeros(size)
        moments = np.sum(
            [padded(page.scatter.weighted(clusters.keys, factors), size) for page in self._pages], axis=0
        )
        for rows, values, _ in self._centred(self._pages):
            moments += gram(values := self._demeaned(rows, values), weight[rows])
            sums += weight[rows] @ values
        whole = np.zeros_like(self.gram)
        whole[np.ix_(self._kept, self._kept)] = moments
        if self.constant:
            whole[1, self._kept] = whole[self._kept, 1] = sums
            whole[1, 1] = weight.sum()
        return whole

    def _centred(self, pages: Sequence[Page], stop: int = 0) -> Iterator[tuple[slice, Array, Array | None]]:
        """The cells a batch at a time: their positions, which follow `stop`, their means less the overall
        one, and their weights."""
        plain = self.cells.weight is None and self.cells.count is None
        for batch in batches((part for page in pages for part in page.parts), _BATCH_BYTES):
            start, values = stop, np.empty((sum(map(len, batch)), len(self._mean)))
            for part in batch:
                at, stop = stop - start, stop + len(part)
                np.subtract(widened(part.means, len(self._mean)), self._mean, out=values[at : stop - start])
            yield slice(start, stop), values, None if plain else self.weight[start:stop]

    def _demeaned(self, rows: slice, values: Array) -> Array:
        for effects, codes in zip(self.effects, self.codes, strict=True):
            subtract_by(effects, codes[rows], values)
        return values

    def _spread(self, moments: Array, floor: Array) -> Array:
        """`moments` with the constant among its columns, and with zeros for a term that is below `floor`."""
        left = np.r_[True, moments.diagonal()[1:] > floor[1:]]
        whole = np.zeros((len(self.target),) * 2)
        whole[np.ix_(self._kept, self._kept)] = moments * np.outer(left, left)
        if self.constant:
            whole[1, 1] = self.total
        return whole
