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
            return vectors[:, rows] if isinstance(vectors, np.ndarray) else tuple([v[rows] for v in vectors])

        sources = self.sources and {column: vector[rows] for column, vector in self.sources.items()}
        return Rows(pick(self.numbers), pick(self.codes), self.y[rows], *self.roles.at(rows), sources)

    @property
    def roles(self) -> Roles:
        return Roles(self.weight, self.offset, self.others)


def joined(parts: Sequence[Rows]) -> Rows:
    """A copy of the rows of all `parts`, in order."""
    lengths = [len(part.y) for part in parts]
    numbers = _side_by_side([part.numbers for part in parts], lengths, np.float64)
    codes = _side_by_side([part.codes for part in parts], lengths, np.int32)
    y = np.concatenate([part.y for part in parts], dtype=np.float64)
    roles = joined_roles([part.roles for part in parts], lengths)
    sources = {
        column: np.concatenate([p.sources[column] if p.sources else np.full(len(p), np.nan) for p in parts])
        for column in next((part.sources for part in parts if part.sources), ())
    }
    return Rows(numbers, codes, y, *roles.simplified(), sources or None)


def _side_by_side(parts: Sequence[Any], lengths: list[int], kind: type) -> Array:
    """One array of variables by rows, with zeros for the variables that a part lacks."""
    width, stop = max(map(len, parts)), 0
    out: Array = np.empty((width, sum(lengths)), kind, memory_order(parts[lengths.index(max(lengths))]))
    for vectors, length in zip(parts if width else (), lengths, strict=False):
        start, stop = stop, stop + length
        if len(vectors) < width:
            out[len(vectors) :, start:stop] = 0
        fill(out[:, start:stop], vectors)
    return out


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
