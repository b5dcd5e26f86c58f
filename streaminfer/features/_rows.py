"""Checked rows, by variable: the compact form in which they wait for their block."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Literal

import numpy as np

from streaminfer._block import Array
from streaminfer._records import later, record
from streaminfer._roles import Roles, joined_roles

# Fourth powers of values, times squared weights, must stay far from overflow.
LARGEST_VALUE = 1e50
LARGEST_WEIGHT = 1e20


@record("rows")
class Rows:
    """`numbers` and `codes` hold one vector for each numeric variable and each category.

    Each is a tuple of vectors or an array of variables by rows. Variables that came later are left
    out: their value is 0, or the level with code 0.
    """

    numbers: Any
    codes: Any
    y: Array
    weight: Array | None = None
    offset: Array | None = None
    others: dict[str, Array] | None = later(2)
    sources: dict[str, Array] | None = later(2)
    """The columns that computed variables were made of: see `_sources.py`."""

    def __len__(self) -> int:
        return len(self.y)

    def __getitem__(self, rows: slice | Array) -> Rows:
        def pick(vectors: Any) -> Any:
            return vectors[:, rows] if isinstance(vectors, np.ndarray) else tuple(v[rows] for v in vectors)

        sources = self.sources and {column: vector[rows] for column, vector in self.sources.items()}
        return Rows(pick(self.numbers), pick(self.codes), self.y[rows], *self.roles.at(rows), sources)

    @property
    def roles(self) -> Roles:
        return Roles(self.weight, self.offset, self.others)


def joined(parts: Sequence[Rows]) -> Rows:
    """A copy of the rows of all `parts`, in order."""
    total = sum(len(part) for part in parts)
    width = max(len(part.numbers) for part in parts)
    numbers = np.empty((width, total), order=memory_order(max(parts, key=len).numbers))
    codes = np.zeros((max(len(part.codes) for part in parts), total), dtype=np.int32)
    y = np.empty(total)
    stop = 0
    for part in parts:
        start, stop = stop, stop + len(part)
        fill(numbers[:, start:stop], part.numbers)
        numbers[len(part.numbers) :, start:stop] = 0.0
        fill(codes[:, start:stop], part.codes)
        y[start:stop] = part.y
    roles = joined_roles([part.roles for part in parts], [len(part) for part in parts])
    sources = {
        column: np.concatenate([p.sources[column] if p.sources else np.full(len(p), np.nan) for p in parts])
        for column in next((part.sources for part in parts if part.sources), ())
    }
    return Rows(numbers, codes, y, *roles.simplified(), sources or None)


def memory_order(vectors: Any) -> Literal["C", "F"]:
    """The order in which an array of variables by rows is quickest to copy `vectors` into."""
    return "F" if isinstance(vectors, np.ndarray) and vectors.strides[0] < vectors.strides[1] else "C"


def fill(out: Array, vectors: Any) -> None:
    """Copy `vectors` to the first rows of `out`."""
    if isinstance(vectors, np.ndarray):
        out[: len(vectors)] = vectors
    else:
        for target, vector in zip(out, vectors, strict=False):
            target[:] = vector
