"""A *cell* is the rows that agree in every absorbed and cluster column. It is kept as their weighted mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array, widened
from streaminfer._keyed._keys import combined
from streaminfer._records import record


@record("cells", since=2)
class Cells:
    """Cells, or parts of cells: the same keys may come again, and a single row is the smallest part."""

    keys: tuple[Array, ...]
    """A vector for each column of ids."""
    means: Array
    """The target, and then the working columns without the constant. Later columns are left out."""
    weight: Array | None = None
    """None if it is the count."""
    count: Array | None = None
    """The rows behind each mean; None if all are 1."""

    def __len__(self) -> int:
        return len(self.means)

    def __getitem__(self, rows: slice | Array) -> Cells:
        weight, count = (None if vector is None else vector[rows] for vector in (self.weight, self.count))
        means = self.means[rows] if isinstance(rows, slice) else self.means.take(rows, axis=0)
        return Cells(tuple(keys[rows] for keys in self.keys), means, weight, count)

    @property
    def counts(self) -> Array:
        return np.ones(len(self)) if self.count is None else self.count

    @property
    def weights(self) -> Array:
        return self.counts if self.weight is None else self.weight

    @property
    def nbytes(self) -> int:
        vectors = len(self.keys) + (self.weight is not None) + (self.count is not None)
        return self.means.nbytes + 8 * vectors * len(self.means)

    def key(self, columns: Sequence[int]) -> Array:
        """A key for each cell's combination of the ids in `columns`."""
        return combined(*(self.keys[k] for k in columns)) if columns else np.zeros(len(self), dtype=np.int64)

    def ids(self) -> Cells:
        """Without the means, which are most of the work in joining cells."""
        return replace(self, means=self.means[:, :0])


def joined(parts: Sequence[Cells]) -> Cells:
    if len(parts) == 1:
        return parts[0]
    width = max(part.means.shape[1] for part in parts)
    weighted, counted = (any(getattr(p, name) is not None for p in parts) for name in ("weight", "count"))
    return Cells(
        tuple(map(np.concatenate, zip(*(part.keys for part in parts), strict=True))),
        np.concatenate([widened(part.means, width) for part in parts]),
        np.concatenate([part.weights for part in parts]) if weighted else None,
        np.concatenate([part.counts for part in parts]) if counted else None,
    )


@dataclass(frozen=True)
class Panel:
    """The jobs of the columns of ids, each given by its place in `columns`."""

    columns: tuple[str, ...]
    absorbed: tuple[tuple[int, ...], ...]
    clusters: tuple[int, ...]

    @property
    def every(self) -> range:
        return range(len(self.columns))

    def name(self, effect: Sequence[int]) -> str:
        return "^".join(self.columns[k] for k in effect)
