"""What is kept for one grouping of the rows, in the cheapest of three forms.

1. Rows are kept as they came, until their clusters' sums would be much smaller.
2. They are then *folded* into each cluster's constant and Hessian, which give the same scores.
3. Once the Hessians would pass `BUDGET`, a small cluster's rows add only the scores that they had when they
   were learned, which are said to be *frozen*. For a random sample of the clusters, what that misses is kept
   too, and corrects the covariance.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Matrix, bytes_of, dense, widened
from streaminfer._keyed._keys import Groups, among, distinct
from streaminfer._records import record
from streaminfer.covariance._clusters import _packed
from streaminfer.covariance._clusters._rows import KeyedRows, ScoredRows, SortedRows
from streaminfer.covariance._clusters._sums import ScoreSums

BUDGET = 160_000_000
"""Bytes of kept rows and Hessians. The sample that corrects frozen scores takes a quarter as much again."""
_FIRST_CHECK = 1_000_000
# A cluster is never frozen if it has this share of a column, so that a rare level's clusters stay exact.
_LARGE_SHARE = 0.01


@record("cluster-way", since=2)
class Way:
    rows: tuple[KeyedRows, ...] = ()
    size: int = 0
    """The bytes of `rows`."""
    check_at: int = _FIRST_CHECK
    """The size at which to see whether they should be folded."""
    sums: ScoreSums = ScoreSums()
    missed: ScoreSums = ScoreSums()
    """For the clusters in the sample, the exact scores of their frozen rows less the frozen ones."""
    one_in: int = 0
    """One cluster in so many, a power of two, is in the sample. It is 0 until a score is frozen."""

    def add(self, keys: Array, rows: ScoredRows) -> Way:
        grown = replace(self, rows=(*self.rows, (keys, rows)), size=self.size + keys.nbytes + rows.nbytes)
        return grown._checked()

    def merge(self, other: Way) -> Way:
        one_in = max(self.one_in, other.one_in)
        missed = self._thinned(one_in).missed.merge(other._thinned(one_in).missed)
        rows, size, check_at = (
            self.rows + other.rows,
            self.size + other.size,
            min(self.check_at, other.check_at),
        )
        return (
            Way(rows, size, check_at, self.sums.merge(other.sums), missed, one_in)._within_budget()._checked()
        )

    def map(self, forward: Array) -> Way:
        rows = tuple((keys, part.map(forward)) for keys, part in self.rows)
        return replace(self, rows=rows, sums=self.sums.map(forward), missed=self.missed.map(forward))

    def _checked(self) -> Way:
        if self.size < self.check_at:
            return self
        if self.one_in:
            return self._frozen()
        keys = distinct(np.concatenate([keys for keys, _ in self.rows]))
        cost, spare = self._cost_of_folding(keys), BUDGET - self.sums.hessians.nbytes
        most = max(spare, BUDGET // 5)
        # While they are small, rows wait until each cluster has enough of them to make folding quick.
        if self.size >= min(max(2 * cost, min(8 * cost, BUDGET // 20)), most):
            if cost <= spare or cost * (1 - among(keys, self.sums.hessians.keys()).mean()) <= max(spare, 0):
                return self._folded()
            if self.size >= most:
                return replace(self, one_in=1)._frozen()
        return replace(self, check_at=min(2 * self.size, most))

    def _cost_of_folding(self, keys: Array) -> float:
        """The bytes of the Hessians of `rows`, which have the distinct `keys`."""
        if all(isinstance(rows.x, np.ndarray) for _, rows in self.rows):
            return 8.0 * len(keys) * (1 + _packed.packed_width(max(rows.x.shape[1] for _, rows in self.rows)))
        # How sparse they are is measured on some of the clusters, with at most 20,000 rows.
        total = sum(len(rows) for _, rows in self.rows)
        last = keys[min(len(keys) * 20_000 // total, len(keys) - 1)]
        some = SortedRows([(own[own <= last], rows[np.flatnonzero(own <= last)]) for own, rows in self.rows])
        _, groups, rows = next(some.pieces())
        return bytes_of(_packed.hessians(groups, rows.x, rows.curvature)) * len(keys) / len(groups.keys)

    def _folded(self) -> Way:
        sums, kept = self.sums, SortedRows(self.rows)
        if isinstance(x := kept.rows.x, np.ndarray):
            constants, curvature = kept.rows.score - kept.rows.shift, kept.rows.curvature.copy()
            for _, groups in kept.ranges():
                sums = sums.with_constants(groups, x, constants).with_hessians(groups, x, curvature)
        else:
            for _, groups, rows in kept.pieces():
                sums = sums.with_constants(groups, rows.x, rows.score - rows.shift)
                sums = sums.with_hessians(groups, rows.x, rows.curvature)
        # The next rows are likely to pay for their folding at about the same size.
        return Way(check_at=max(min(self.size * 3 // 4, BUDGET // 5), _FIRST_CHECK), sums=sums)

    def _frozen(self) -> Way:
        way, kept = replace(self, rows=(), size=0, check_at=BUDGET // 5), SortedRows(self.rows)
        width = kept.rows.x.shape[1]
        totals = np.sum([rows.curvature @ _squared(rows.x, width) for _, rows in self.rows], axis=0)
        many_rows = 80 * _packed.packed_width(len(totals)) * len(kept.rows) / self.size
        for place, groups, rows in kept.pieces():
            large = kept.groups.bounds[1:][place] - kept.groups.bounds[place] > many_rows
            squares = dense(groups.sums(_squared(rows.x, len(totals)), rows.curvature))
            large |= (squares > _LARGE_SHARE * totals).any(axis=1)
            large &= way.sums.hessians.nbytes < 2 * BUDGET
            sums = way.sums.with_constants(
                groups, rows.x, rows.score - rows.shift * large.repeat(groups.sizes)
            )
            sums = sums.with_hessians(_only(groups, large), rows.x, rows.curvature)
            sample = _only(groups, ~large & _is_sampled(groups.keys, way.one_in))
            missed = way.missed.with_constants(sample, rows.x, -rows.shift)
            way = replace(way, sums=sums, missed=missed.with_hessians(sample, rows.x, rows.curvature))
            way = way._within_budget()
        return way

    def _within_budget(self) -> Way:
        way = self
        while way.missed.nbytes > BUDGET // 4:
            way = way._thinned(2 * way.one_in)
        return way

    def _thinned(self, one_in: int) -> Way:
        if one_in == self.one_in:
            return self
        return replace(self, missed=self.missed.where(lambda keys: _is_sampled(keys, one_in)), one_in=one_in)


def _is_sampled(keys: Array, one_in: int) -> Array:
    return keys & (one_in - 1) == 0


def _squared(x: Matrix, width: int) -> Matrix:
    return widened(x * x, width)


def _only(groups: Groups, marked: Array) -> Groups:
    sizes = groups.sizes
    return Groups(
        groups.keys[marked], groups.order[marked.repeat(sizes)], np.append(0, sizes[marked].cumsum())
    )
