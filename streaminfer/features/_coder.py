"""Rows to a `Coded` block: which of their numbers and codes each piece of a layout reads."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from streaminfer._block import Block
from streaminfer._coded import Coded, Source, coding_of
from streaminfer._roles import joined_roles
from streaminfer.features._layout import Layout
from streaminfer.features._rows import Rows


class Coder:
    """Of one layout. A piece has at most one number, its numeric product, and one code, its cell."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        self._valued: list[int] = []
        """The pieces that have a number."""
        self._crossed: list[tuple[list[int], tuple[int, ...]]] = []
        """For each piece that has a code: its categories, and how many levels each has."""
        sources: list[Source] = []
        shifts: list[float] = []
        for i, ((numeric, categories, table), shift) in enumerate(
            zip(layout._plan, layout.shifts, strict=True)
        ):
            number, category = len(shifts) if numeric else -1, len(self._crossed) if categories else -1
            sources.append(Source(table.ravel(), number, category))
            if numeric:
                self._valued.append(i)
                shifts.append(shift)
            if categories:
                self._crossed.append((categories, table.shape))
        self._coding = coding_of(sources, shifts, layout.width)
        in_order = [layout._plan[i][0] for i in self._valued] == [[k] for k in range(len(layout.numeric))]
        self._as_they_are = in_order and not layout.products and not layout.bases

    def block(self, *parts: Rows) -> Block:
        """`Layout.block`, as codes where those are the quicker."""
        if self._coding is None:
            return self.layout.block(*parts)
        each = [(len(rows), self._numbers(rows), self._codes(rows)) for rows in parts]
        x = Coded(self._coding, each, self.layout.sparse)
        if len(parts) == 1:
            return Block(x, parts[0].y, *parts[0].roles)
        roles = joined_roles([rows.roles for rows in parts], [part[0] for part in each])
        return Block(x, np.concatenate([rows.y for rows in parts]), *roles.simplified())

    def _numbers(self, rows: Rows) -> Any:
        numbers = _filled(rows.numbers, len(self.layout.numeric), len(rows), np.float64)
        if self._as_they_are:
            return numbers
        products = self.layout._products(numbers)
        return tuple([np.asarray(products[i], np.float64) for i in self._valued])

    def _codes(self, rows: Rows) -> tuple[Any, ...]:
        codes, cells = _filled(rows.codes, len(self.layout.categories), len(rows), np.int32), []
        for categories, counts in self._crossed:
            cell = np.asarray(codes[categories[0]], np.int32)
            for category, count in zip(categories[1:], counts[1:], strict=True):
                cell = cell * np.int32(count) + np.asarray(codes[category], np.int32)
            cells.append(cell)
        return tuple(cells)


def _filled(vectors: Sequence[Any], wanted: int, count: int, kind: type) -> Any:
    """With zeros for the variables that came after these rows."""
    lacking = wanted - len(vectors)
    return (*vectors, *[np.zeros(count, kind)] * lacking) if lacking else vectors
