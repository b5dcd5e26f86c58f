"""The *sources* of a formula's computed variables: the columns as they came, which an effect is taken in."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.features._derivatives import derivative
from streaminfer.features._rows import Rows
from streaminfer.features._terms import Term
from streaminfer.features._variables import Variables, is_number


class Sources:
    """Of the `terms` of a formula; there are none without one."""

    def __init__(self, terms: Sequence[Term]) -> None:
        factors = {factor.name: factor for term in terms for factor in term}
        self.crossed = {factor.name for term in terms if len(term) > 1 for factor in term}
        """The variables that are in an interaction."""
        self.only_crossed = sorted(self.crossed - {term[0].name for term in terms if len(term) == 1})
        """Those of them that are no term by themselves."""
        self.computed = [factor for factor in factors.values() if factor.compute]
        self.columns = tuple(dict.fromkeys(column for factor in self.computed for column in factor.columns))
        bare = {f.columns[0]: name for name, f in factors.items() if not (f.compute or f.categorical)}
        self._bare = {column: bare[column] for column in self.columns if column in bare}
        self.carried = tuple(column for column in self.columns if column not in bare)
        """Those that are no variable themselves, and so travel with the rows as `Rows.sources`."""
        ones = dict.fromkeys(self.columns, np.float64(1))
        self.smooth = [(f, c) for f in self.computed for c in f.columns if derivative(f, c, ones) is not None]
        """Each computed factor with each column in which it has a slope."""

    def values(self, rows: Rows, variables: Variables) -> dict[str, Array]:
        """NaN for a row that comes from a first-format checkpoint, which did not keep them."""
        held = rows.sources or {}
        values = {c: held[c] if c in held else np.full(len(rows), np.nan) for c in self.carried}
        for column, name in self._bare.items():
            place = variables.positions[name]
            if name in variables.codes:
                values[column] = np.array(list(map(number_of, variables.codes[name])))[rows.codes[place]]
            else:
                values[column] = rows.numbers[place]
        return values

    def slopes(self, rows: Rows, variables: Variables) -> list[Any]:
        """For each of `smooth`, the derivative: a number, or one for each row."""
        values = self.values(rows, variables) if self.smooth else {}
        return [derivative(factor, column, values) for factor, column in self.smooth]


def number_of(level: str) -> float:
    """What arithmetic takes a category's level for."""
    return float(level) if is_number(level) else {"False": 0.0, "True": 1.0}.get(level, np.nan)
