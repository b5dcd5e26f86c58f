"""The effects of absorbed levels, as predictions use them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array
from streaminfer._keyed._keys import combined


@dataclass(frozen=True)
class Effects:
    """An entry for each set of absorbed effects. Each set averages zero over the rows learned."""

    columns: tuple[tuple[str, ...], ...]
    """Those whose values together make a level."""
    keys: tuple[Array, ...]
    """The levels, sorted."""
    values: tuple[Array, ...]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(name for columns in self.columns for name in columns))

    @property
    def counts(self) -> dict[str, int]:
        return {"^".join(columns): len(keys) for columns, keys in zip(self.columns, self.keys, strict=True)}

    def unseen(self, ids: Mapping[str, Array]) -> dict[str, Array]:
        """For each set of effects whose columns `ids` has, which rows have a level that was never seen."""
        return {name: found < 0 for name, _, found in self._places(ids)}

    def _places(self, ids: Mapping[str, Array]) -> Iterator[tuple[str, Array, Array]]:
        """For each such set: its name, its effects, and each row's place among them, or -1."""
        for columns, keys, values in zip(self.columns, self.keys, self.values, strict=True):
            if set(columns) <= ids.keys():
                wanted = combined(*(ids[column] for column in columns))
                found = np.searchsorted(keys, wanted).clip(max=len(keys) - 1)
                yield "^".join(columns), values, np.where(keys[found] == wanted, found, -1)

    def at(self, ids: Mapping[str, Array], rows: int) -> Array:
        """The sum of each row's effects, given its key in each column.

        A level never seen has the average effect, and so has a column that `ids` lacks.
        """
        total = np.zeros(rows)
        for _, values, found in self._places(ids):
            total += np.where(found >= 0, values[found], 0.0)
        return total
