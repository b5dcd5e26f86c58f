"""Batch sums in the order of the predictions, for rows whose labels come in another.

Rows depend on those that were predicted about the same time. Batches in the order of their labels would
scatter such neighbours, and so hide the dependence.
"""

from __future__ import annotations

from dataclasses import field, replace

import numpy as np

from streaminfer._block import Array, Block, dense, widened
from streaminfer._keyed._keys import grouped
from streaminfer._records import record
from streaminfer.covariance._batch_means import FADED, MOST_FADING, BatchMeans, batches_for
from streaminfer.features._rows import Rows

PLACE = "place"
"""The role that holds the number of predictions before a row's own."""


@record("placed-batches", since=2)
class PlacedBatches:
    """As `BatchMeans`, but a batch holds the rows of `length` consecutive places, whenever they come."""

    fading: bool = False
    length: int = 1
    starts: Array = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """The first place of each batch that has a row, in order."""
    table: Array = field(default_factory=lambda: np.zeros((0, 1)))
    """Each batch's number of rows, and then its weighted sums. The first of those is its weight."""

    def add(self, rows: Block, places: Array) -> PlacedBatches:
        groups = grouped(places.astype(np.int64) // self.length)
        table = np.column_stack([np.diff(groups.bounds), dense(groups.sums(rows.x, rows.weights))])
        return self.merge(replace(self, starts=groups.keys * self.length, table=table))

    def decay(self, factor: float) -> PlacedBatches:
        return replace(self, table=np.column_stack([self.table[:, 0], self.table[:, 1:] * factor]))

    def map(self, forward: Array) -> PlacedBatches:
        sums = widened(self.table[:, 1:], len(forward)) @ forward
        return replace(self, table=np.column_stack([self.table[:, 0], sums]))

    def merge(self, other: PlacedBatches) -> PlacedBatches:
        width = max(self.table.shape[1], other.table.shape[1])
        table = np.concatenate([widened(self.table, width), widened(other.table, width)])
        both = replace(self, starts=np.append(self.starts, other.starts), table=table)
        both = both._at(max(self.length, other.length))
        while both._too_many():
            both = both._at(2 * both.length)
        return both

    def in_order(self) -> BatchMeans:
        counts, sums = self.table[:, 0], self.table[:, 1:]
        length = max(round(float(counts @ counts / counts.sum())), 1)
        return BatchMeans(sums, counts, length, sums[:, 0] if self.fading else None)

    def _at(self, length: int) -> PlacedBatches:
        """In batches of `length` places, without those that have faded."""
        groups = grouped(self.starts // length)
        starts, table = groups.keys * length, np.add.reduceat(self.table[groups.order], groups.bounds[:-1])
        order = np.argsort(starts)
        if self.fading:
            each = table[:, 1] / table[:, 0]
            order = order[each[order] >= FADED * np.average(each, weights=table[:, 1])]
        return PlacedBatches(self.fading, length, starts[order], table[order])

    def _too_many(self) -> bool:
        counts = self.table[:, 0]
        if not self.fading:
            return len(counts) > batches_for(counts.sum(), fading=False)
        squares = (self.table[:, 1] / self.table[:, 1].sum()) ** 2
        worth = 1 / (squares / counts).sum()
        return len(counts) > MOST_FADING or 1 / squares.sum() > batches_for(worth, fading=True)


def placed_later(rows: Rows, predictions: int) -> Rows:
    """`rows`, as if so many more predictions had come before them."""
    if PLACE not in (others := rows.others or {}):
        return rows
    return replace(rows, others={**others, PLACE: others[PLACE] + predictions})
