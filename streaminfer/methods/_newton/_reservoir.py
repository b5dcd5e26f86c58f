"""A bounded sample of the folded rows, by which the error of their expansions is measured and removed.

It is a priority sample (Duffield, Lund and Thorup): a row with priority s and a uniform draw u stays while
s / u is above the threshold, and then stands for max(1, threshold / s) rows. Priority is leverage, so the
rows of a rare level or a rare event all stay, and count with their exact loss.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block, stacked, widened
from streaminfer._records import record
from streaminfer.covariance._expansion import Expansion
from streaminfer.methods._newton._drawing import Drawn

_MOST_PARTS, _FEWEST_ROWS = 32, 4096


@record("newton-kept")
class Kept:
    """Rows, with the predictor and the derivatives at which each was folded in."""

    rows: Block
    eta: Array
    first: Array
    second: Array
    priority: Array
    key: Array

    def __len__(self) -> int:
        return len(self.eta)

    def __getitem__(self, rows: Array) -> Kept:
        return Kept(*(value[rows] for value in vars(self).values()))


@record("newton-reservoir")
class Reservoir:
    parts: tuple[Kept, ...] = ()
    threshold: float = 0.0

    def with_rows(self, expanded: Expansion, drawn: Drawn) -> Reservoir:
        """With the rows of `expanded` that were `drawn` against its threshold."""
        chosen, priority, key = drawn
        if not len(chosen):
            return self
        second = np.ones(len(chosen)) if expanded.second is None else expanded.second[chosen]
        kept = Kept(
            expanded.rows[chosen], expanded.eta[chosen], expanded.first[chosen], second, priority, key
        )
        both, width = Reservoir((*self.parts, kept), self.threshold), kept.rows.x.shape[1]
        count = sum([len(part.key) for part in both.parts])
        crowded = count > 1.25 * _FEWEST_ROWS and count > 1.25 * _capacity(kept.rows, width)
        return both.thinned(width) if crowded or len(both.parts) > _MOST_PARTS else both

    def thinned(self, width: int) -> Reservoir:
        """In one part, and within capacity."""
        if not self.parts:
            return self
        kept = self.parts[0]
        if len(self.parts) > 1 or kept.rows.x.shape[1] != width:
            vectors = zip(*(list(vars(part).values())[1:] for part in self.parts), strict=True)
            kept = Kept(stacked([part.rows for part in self.parts], width), *map(np.concatenate, vectors))
        surplus, threshold = len(kept) - _capacity(kept.rows, width), self.threshold
        if surplus > 0:
            threshold = max(threshold, float(np.partition(kept.key, surplus - 1)[surplus - 1]))
        stay = kept.key > threshold
        kept = kept if stay.all() else kept[np.flatnonzero(stay)]
        return Reservoir((kept,) if len(kept) else (), threshold)

    def stands_for(self, kept: Kept) -> Array:
        return np.maximum(self.threshold / kept.priority, 1.0)

    def decayed(self, factor: float) -> Reservoir:
        parts = [
            replace(
                part,
                rows=replace(part.rows, weight=part.rows.weights * factor),
                priority=part.priority * factor,
                key=part.key * factor,
            )
            for part in self.parts
            if part.priority.min() * factor > 1e-200
        ]
        return Reservoir(tuple(parts), self.threshold * factor)

    def mapped(self, matrix: Array) -> Reservoir:
        return replace(self, parts=tuple(replace(p, rows=mapped_rows(p.rows, matrix)) for p in self.parts))

    def mirrored(self) -> Reservoir:
        """For the model of the other of two labels."""

        def turned(kept: Kept) -> Kept:
            offset = None if kept.rows.offset is None else -kept.rows.offset
            rows = replace(kept.rows, y=1 - kept.rows.y, offset=offset)
            return replace(kept, rows=rows, eta=-kept.eta, first=-kept.first)

        return replace(self, parts=tuple(map(turned, self.parts)))

    def joined(self, other: Reservoir, width: int) -> Reservoir:
        return Reservoir(self.parts + other.parts, max(self.threshold, other.threshold)).thinned(width)


def mapped_rows(rows: Block, matrix: Array) -> Block:
    x = widened(rows.x, len(matrix))
    return replace(rows, x=x @ (matrix if isinstance(x, np.ndarray) else type(x)(matrix)))


def _capacity(rows: Block, width: int) -> int:
    """32 rows for each term, or 10 where that would pass 64 MB, and never fewer than 4,096."""
    filled = width if isinstance(rows.x, np.ndarray) else 2 * int(np.diff(rows.x.indptr).max(initial=1))
    return max(_FEWEST_ROWS, 10 * width, min(32 * width, 2**23 // max(filled, 1)))
