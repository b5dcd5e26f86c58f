"""All that is kept of the rows: cells, and the clusters' scatter about them.

New rows wait as cells of one row. From time to time the rows of a cell are *folded* into its mean, and what
that loses goes to their cluster's scatter. A cluster is folded only if that takes less memory than its rows.
Folding changes no result, so it does not matter when it is done.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from streaminfer._block import Array, widened
from streaminfer._keyed._keys import distinct, grouped
from streaminfer._records import record
from streaminfer.methods._absorbed._cells import Cells, Panel, joined, places
from streaminfer.methods._absorbed._scatter import Scatter

# A large store is cut into pages by cluster and folded a page at a time, so that it is never held twice.
_PAGED_BYTES, _PAGE_BITS = 2**27, 6
_WAITING_BYTES = 2**24


@record("cell-page", since=2)
class Page:
    parts: tuple[Cells, ...] = ()
    settled: int = 0
    """Its length when it was last folded."""

    def __len__(self) -> int:
        return sum(map(len, self.parts))


@record("cell-store", since=2)
class Store:
    constant: bool
    """Whether the first working column is the constant, which cells leave out."""
    scatter: Scatter
    waiting: Page = Page()
    """Every cell while there are no `pages`, and then those yet to be dealt to them."""
    pages: tuple[Page, ...] = ()

    def parts(self) -> Iterator[Cells]:
        return (part for page in (*self.pages, self.waiting) for part in page.parts)

    @property
    def nbytes(self) -> int:
        return _bytes(self.parts()) + self.scatter.table.nbytes

    def plus(self, cells: Sequence[Cells], panel: Panel) -> Store:
        waiting, scatter = replace(self.waiting, parts=(*self.waiting.parts, *cells)), self.scatter
        size = _bytes(waiting.parts)
        if (self.pages and size > _WAITING_BYTES) or size > _PAGED_BYTES:
            return self._dealt(waiting, panel)
        if not self.pages and len(waiting) > (4 if size < _PAGED_BYTES // 2 else 2) * waiting.settled:
            waiting, scatter = _folded(waiting, scatter, panel)
        return replace(self, waiting=waiting, scatter=scatter)

    def mapped(self, forward: Array) -> Store:
        """For the working columns `x @ forward`."""
        lead = int(self.constant)
        matrix = np.pad(forward[lead:, lead:], (1, 0))
        matrix[0, 0] = 1.0
        shift = np.r_[0.0, forward[0, 1:]] if lead else 0.0
        if np.array_equal(matrix, np.eye(*matrix.shape)) and not np.any(shift):
            return self

        def moved(page: Page) -> Page:
            parts = (replace(p, means=p.means @ matrix[: p.means.shape[1]] + shift) for p in page.parts)
            return replace(page, parts=tuple(parts))

        pages = tuple(map(moved, self.pages))
        return replace(self, scatter=self.scatter.mapped(matrix), waiting=moved(self.waiting), pages=pages)

    def joined(self, other: Store, panel: Panel) -> Store:
        both = replace(self, scatter=self.scatter.joined(other.scatter))
        for page in (*other.pages, other.waiting):
            both = both.plus(page.parts, panel) if page.parts else both
        return both

    def _dealt(self, waiting: Page, panel: Panel) -> Store:
        pages, scatter = list(self.pages or [Page()] * 2**_PAGE_BITS), self.scatter
        for cells in map(joined, batches(waiting.parts, _WAITING_BYTES * 2)):
            numbers = (cells.key(panel.clusters or panel.every) & (len(pages) - 1)).astype(np.uint8)
            order = np.argsort(numbers, kind="stable")
            for k, rows in enumerate(np.split(order, np.bincount(numbers).cumsum()[:-1])):
                if len(rows):
                    pages[k] = replace(pages[k], parts=(*pages[k].parts, cells[rows]))
        # The pages that have grown most are folded, until a few times as many cells are rewritten as came.
        credit = 4 * len(waiting)
        for k in sorted(range(len(pages)), key=lambda k: pages[k].settled / max(len(pages[k]), 1)):
            if credit > 0 and len(pages[k]) > 1.25 * pages[k].settled:
                credit -= len(pages[k])
                pages[k], scatter = _folded(Page((joined(pages[k].parts),)), scatter, panel)
        return replace(self, scatter=scatter, waiting=Page(), pages=tuple(pages))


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


def _folded(page: Page, scatter: Scatter, panel: Panel) -> tuple[Page, Scatter]:
    ids = joined([part.ids() for part in page.parts])
    cell_keys, unchanged = ids.key(panel.every), (Page(page.parts, len(ids)), scatter)
    if len(distinct(cell_keys)) > 0.9 * len(ids):
        return unchanged
    cells, groups = joined(page.parts), grouped(cell_keys)
    firsts, codes = groups.order[groups.bounds[:-1]], groups.codes()
    width = max(cells.means.shape[1], len(scatter.total))
    folding = groups.sizes > 1
    clusters = ids.key(panel.clusters) if panel.clusters else None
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
    return Page(parts, sum(map(len, parts))), scatter
