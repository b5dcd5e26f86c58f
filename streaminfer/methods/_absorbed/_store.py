"""All that is kept of the rows: cells, and the clusters' scatter about them.

New rows wait as cells of one row. From time to time the rows of a cell are *folded* into its mean, and what
that loses goes to their cluster's scatter. A cluster is folded only if that takes less memory than its rows.
Folding changes no result, so it does not matter when it is done.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streaminfer._block import Array, widened
from streaminfer._keyed._keys import distinct, grouped
from streaminfer._records import record
from streaminfer.methods._absorbed._cells import Cells, Panel, joined
from streaminfer.methods._absorbed._levels import places
from streaminfer.methods._absorbed._scatter import Scatter

# A large store is cut into pages by cluster and folded a page at a time, so that it is never held twice.
_PAGED_BYTES, _PAGE_BITS = 2**27, 6
_WAITING_BYTES = 2**23
# A page is folded when new cells have added one part in this many to its memory.
_GROWTH = 4


@record("cell-page", since=2)
class Page:
    scatter: Scatter
    parts: tuple[Cells, ...] = ()
    settled: int = 0
    """Its bytes when it was last folded."""

    @functools.cached_property
    def nbytes(self) -> int:
        return _bytes(self.parts) + self.scatter.table.nbytes

    def joined(self, other: Page) -> Page:
        return Page(self.scatter.joined(other.scatter), self.parts + other.parts, self.settled)


@record("cell-store", since=2)
class Store:
    constant: bool
    """Whether the first working column is the constant, which cells leave out."""
    pages: tuple[Page, ...]
    """One, or as many as the leading bits of the clusters' keys tell apart."""
    waiting: tuple[Cells, ...] = ()
    """Cells that are yet to be dealt to many pages."""

    def pages_with(self, tail: Cells, panel: Panel) -> tuple[Page, ...]:
        """Pages that hold every cell and the `tail`. Each cluster lies within one."""
        if len(self.pages) == 1:
            return (replace(self.pages[0], parts=(*self.pages[0].parts, tail)),)
        return replace(self, waiting=(*self.waiting, tail))._dealt(panel).pages

    @property
    def nbytes(self) -> int:
        return sum(page.nbytes for page in self.pages) + _bytes(self.waiting)

    def plus(self, cells: Sequence[Cells], panel: Panel) -> Store:
        if len(self.pages) > 1:
            store = replace(self, waiting=(*self.waiting, *cells))
            size = _bytes(store.waiting)
            return store._dealt(panel)._folded(size, panel) if size > _WAITING_BYTES else store
        page = replace(self.pages[0], parts=(*self.pages[0].parts, *cells))
        if page.nbytes > _PAGED_BYTES:
            return replace(self, pages=(page,))._paged(panel)
        if page.nbytes > (4 if page.nbytes < _PAGED_BYTES // 2 else 2) * page.settled:
            page = _folded(page, panel, 0.5)
        return replace(self, pages=(page,))

    def mapped(self, forward: Array) -> Store:
        """For the working columns `x @ forward`."""
        lead = int(self.constant)
        matrix = np.pad(forward[lead:, lead:], (1, 0))
        matrix[0, 0] = 1.0
        shift = np.r_[0.0, forward[0, 1:]] if lead else 0.0
        if np.array_equal(matrix, np.eye(*matrix.shape)) and not np.any(shift):
            return self

        def moved(parts: Sequence[Cells]) -> tuple[Cells, ...]:
            return tuple(replace(p, means=p.means @ matrix[: p.means.shape[1]] + shift) for p in parts)

        pages = (Page(page.scatter.mapped(matrix), moved(page.parts), page.settled) for page in self.pages)
        return Store(self.constant, tuple(pages), moved(self.waiting))

    def joined(self, other: Store, panel: Panel) -> Store:
        if len(self.pages) == len(other.pages) == 1:
            return replace(self, pages=(self.pages[0].joined(other.pages[0]),)).plus([], panel)
        own, other = self._paged(panel), other._paged(panel)
        pages = tuple(map(Page.joined, own.pages, other.pages))
        both = Store(self.constant, pages, own.waiting + other.waiting)
        return both._dealt(panel)._folded(other.nbytes, panel)

    def _paged(self, panel: Panel) -> Store:
        if len(self.pages) > 1:
            return self
        pages = tuple(map(Page, self.pages[0].scatter.split(_PAGE_BITS)))
        return Store(self.constant, pages, self.pages[0].parts)._dealt(panel)

    def _dealt(self, panel: Panel) -> Store:
        pages = list(self.pages)
        for cells in map(joined, batches(self.waiting, _WAITING_BYTES)):
            keys = cells.key(panel.clusters or panel.every)
            numbers = ((keys >> (64 - _PAGE_BITS)) + len(pages) // 2).astype(np.uint8)
            order = np.argsort(numbers, kind="stable")
            for k, rows in enumerate(np.split(order, np.bincount(numbers).cumsum()[:-1])):
                if len(rows):
                    pages[k] = replace(pages[k], parts=(*pages[k].parts, cells[rows]))
        return Store(self.constant, tuple(pages))

    def _folded(self, added: int, panel: Panel) -> Store:
        """With the pages that have grown most folded, up to a few times the bytes that were `added`."""
        pages, sizes, credit = list(self.pages), [page.nbytes for page in self.pages], _GROWTH * added
        for k in sorted(range(len(pages)), key=lambda k: pages[k].settled / max(sizes[k], 1)):
            if credit > 0 and pages[k].parts and sizes[k] > (1 + 1 / _GROWTH) * pages[k].settled:
                credit -= sizes[k]
                pages[k] = _folded(replace(pages[k], parts=(joined(pages[k].parts),)), panel, 0.9)
        return replace(self, pages=tuple(pages))


def batches(parts: Iterator[Cells] | Sequence[Cells], most_bytes: int) -> Iterator[list[Cells]]:
    """`parts` in order, in lists that end once they have `most_bytes`."""
    batch, size = [], 0
    for part in parts:
        batch.append(part)
        if (size := size + part.nbytes) >= most_bytes:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _bytes(parts: Iterator[Cells] | Sequence[Cells]) -> int:
    return sum(part.nbytes for part in parts)


def _distinct_cells(parts: Sequence[Cells]) -> int:
    """Roughly, from those whose keys end in a few zeros."""
    one_in, sample = 16 if sum(map(len, parts)) > 2**14 else 1, []
    for part in parts:
        keys = functools.reduce(lambda a, b: 31 * a + b, part.keys, np.zeros(len(part), dtype=np.int64))
        sample.append(keys[keys & (one_in - 1) == 0])
    return one_in * len(distinct(np.concatenate(sample)))


def _folded(page: Page, panel: Panel, most_distinct: float) -> Page:
    """Unchanged if more than the share `most_distinct` of its cells would remain."""
    unchanged, scatter = replace(page, settled=page.nbytes), page.scatter
    if not page.parts or _distinct_cells(page.parts) > most_distinct * sum(map(len, page.parts)):
        return unchanged
    cells = joined(page.parts)
    groups = grouped(cells.key(panel.every))
    firsts, codes = groups.order[groups.bounds[:-1]], groups.codes()
    width = max(cells.means.shape[1], len(scatter.total))
    folding = groups.sizes > 1
    clusters = cells.key(panel.clusters) if panel.clusters else None
    if clusters is not None:
        owner = places(distinct(clusters[firsts]), clusters[firsts])
        # A cluster that has been folded before has its scatter already.
        spare = np.bincount(owner, groups.sums(cells.counts) - 1)
        cost = replace(scatter, total=np.empty((width, width))).bytes_each
        folding &= (spare * (cells.nbytes / len(cells)) >= cost)[owner]
    if not folding.any():
        return unchanged

    weights, chosen = cells.weights, folding[codes]
    weight = groups.sums(weights)
    means = groups.sums(cells.means, weights / weight[codes])
    rows = slice(None) if chosen.all() else np.flatnonzero(chosen)
    deviations = means.take(codes[rows], axis=0)
    deviations -= cells.means[rows]
    deviations *= np.sqrt(weights[rows])[:, None]
    scatter = scatter.plus(widened(deviations, width), None if clusters is None else clusters[rows])
    whole = Cells(
        tuple(keys[firsts] for keys in cells.keys),
        means,
        None if cells.weight is None else weight,
        groups.sums(cells.counts),
    )
    parts = tuple(
        part for part in (whole[np.flatnonzero(folding)], cells[np.flatnonzero(~chosen)]) if len(part)
    )
    return Page(scatter, parts, Page(scatter, parts).nbytes)
