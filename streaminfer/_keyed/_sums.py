"""An immutable table with a row of sums for each key, which an addition does not have to copy.

The keys' range is cut into *pages* of a few megabytes. An addition appends a sorted *run* to each page that
it touches. Then it takes the next pages in turn and adds up the runs of each, until it has rewritten a few
times as many rows as it brought. So time is linear in the rows added, the runs that wait are a fraction of
the table, and the table before the addition shares nearly all its memory with the one after.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from streaminfer._block import Array, Matrix, bytes_of, stacked_rows
from streaminfer._keyed._keys import among, distinct, grouped
from streaminfer._records import record

_PAGE_BYTES = 2**22
_REWRITES = 6
_MOST_RUNS = 64

Run = tuple[Array, Matrix]
"""Distinct, sorted keys, and a row of sums for each."""
_NO_RUN: Run = np.zeros(0, dtype=np.int64), np.zeros((0, 0))


@record("keyed-sums", since=2)
class KeyedSums:
    """Rows of sums may be dense or sparse. A narrower row counts as padded with zeros."""

    pages: tuple[tuple[Run, ...], ...] = ((),)
    cuts: tuple[int, ...] = ()
    """The least key of each page but the first."""
    turn: int = 0
    """The page whose runs are added up next."""
    credit: int = 0
    """How many rows may be rewritten before more are added."""

    def add(self, keys: Array, values: Matrix) -> KeyedSums:
        """With each row of `values` added to the sums of its key. Keys are int64, and may repeat."""
        groups = grouped(keys)
        return self.add_run(groups.keys, groups.sums(values))

    def add_run(self, keys: Array, sums: Matrix) -> KeyedSums:
        """`add` for keys that are distinct and sorted. The table keeps the arrays: never write to them."""
        if not len(keys):
            return self
        ends = [0, *np.searchsorted(keys, np.array(self.cuts, dtype=np.int64)).tolist(), len(keys)]
        pages = [
            (*page, (keys[a:b], sums[a:b])) if a < b else page
            for page, a, b in zip(self.pages, ends, ends[1:], strict=False)
        ]
        cuts, turn = list(self.cuts), self.turn
        credit = self.credit + _REWRITES * len(keys) + self.most // _MOST_RUNS
        for _ in range(len(pages)):
            cost = sum(len(run[0]) for run in pages[turn]) if len(pages[turn]) > 1 else 0
            if cost > credit:
                break
            parts = _split(_summed(pages[turn])) if pages[turn] else []
            if parts:
                pages[turn : turn + 1] = [(part,) for part in parts]
                cuts[turn:turn] = [int(part[0][0]) for part in parts[1:]]
            credit, turn = credit - cost, (turn + max(len(parts), 1)) % len(pages)
        else:
            credit = 0
        return KeyedSums(tuple(pages), tuple(cuts), turn, credit)

    def merge(self, other: KeyedSums) -> KeyedSums:
        """With the sums of `other` added."""
        both, smaller = (self, other) if self.most >= other.most else (other, self)
        for run in smaller.runs():
            both = both.add_run(*run)
        return both

    def map(self, change: Callable[[Matrix], Matrix]) -> KeyedSums:
        """With `change` applied to the sums. It must be linear, and treat each row on its own."""
        pages = (tuple((keys, change(sums)) for keys, sums in page) for page in self.pages)
        return replace(self, pages=tuple(pages))

    def where(self, wanted: Callable[[Array], Array]) -> KeyedSums:
        """Only the keys that `wanted` marks."""
        kept = KeyedSums()
        for keys, sums in self.runs():
            rows = np.flatnonzero(wanted(keys))
            kept = kept.add_run(keys[rows], sums[rows])
        return kept

    def runs(self) -> Iterator[Run]:
        """The whole table in the order of its keys, a page at a time. Each key comes once."""
        return (_summed(page) for page in self.pages if page)

    def whole(self) -> Run:
        """The whole table in one piece, which takes as much memory again."""
        runs = list(self.runs()) or [_NO_RUN]
        return np.concatenate([keys for keys, _ in runs]), stacked_rows([sums for _, sums in runs])

    def between(self, least: int, greatest: int) -> Run:
        """The part of the table from one key to another, both included."""
        parts = []
        for page in self.pages[bisect_right(self.cuts, least) : bisect_right(self.cuts, greatest) + 1]:
            for keys, sums in page:
                a, b = np.searchsorted(keys, least), np.searchsorted(keys, greatest, "right")
                parts += [(keys[a:b], sums[a:b])] if a < b else []
        return _summed(parts or [_NO_RUN])

    def keys(self) -> Array:
        """The distinct keys, sorted."""
        parts = [distinct(np.concatenate([keys for keys, _ in page])) for page in self.pages if page]
        return np.concatenate([np.zeros(0, dtype=np.int64), *parts])

    def holds(self, keys: Array) -> Array:
        """Which of `keys` have sums. Its time grows with the table."""
        return among(keys, self.keys())

    @property
    def most(self) -> int:
        """A quick upper bound on the number of keys."""
        return sum(len(keys) for page in self.pages for keys, _ in page)

    @property
    def nbytes(self) -> int:
        return sum(keys.nbytes + bytes_of(sums) for page in self.pages for keys, sums in page)


def _summed(runs: Sequence[Run]) -> Run:
    if len(runs) == 1:
        return runs[0]
    groups = grouped(np.concatenate([keys for keys, _ in runs]))
    return groups.keys, groups.sums(stacked_rows([sums for _, sums in runs]))


def _split(run: Run) -> list[Run]:
    """`run` in pieces that fit a page. Each is a copy, so that none keeps the others' memory in use."""
    keys, sums = run
    count = min(-(-(keys.nbytes + bytes_of(sums)) // _PAGE_BYTES), len(keys))
    if count == 1 and keys.base is None:
        return [run]
    ends = [len(keys) * i // count for i in range(count + 1)]
    return [(keys[a:b].copy(), sums[a:b].copy()) for a, b in pairwise(ends)]
