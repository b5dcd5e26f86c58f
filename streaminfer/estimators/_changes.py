"""The changes whose effects `marginal_effects` averages: a step in a number, or a move to another level."""

from __future__ import annotations

import collections
import functools
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array, Matrix, scale_rows
from streaminfer.features._formula_factors import is_test
from streaminfer.features._layout import Layout
from streaminfer.features._parts import for_predictions
from streaminfer.features._rows import Rows
from streaminfer.features._schema import Schema
from streaminfer.features._sources import number_of
from streaminfer.features._terms import Factor
from streaminfer.features._variables import Variables
from streaminfer.inference._effects._averaging import Change

# The working columns are polynomials in the variables, so a central difference is nearly exact at any step
# that is small beside a variable's spread.
_STEP = 1e-4


class Changes:
    """Those of a model, over the sampled rows that `sample()` gives."""

    def __init__(self, schema: Schema, variables: Variables, layout: Layout, sample: Any) -> None:
        self._schema, self._variables, self._layout, self._sample = schema, variables, layout, sample
        self._sources, self._sign = schema.sources(variables), schema.sign(variables)
        plain = {name: Factor(name, (name,)) for name in variables.names}
        self._factors = for_predictions(schema).factors(variables) if schema.text else plain

    def __iter__(self) -> Iterator[Change]:
        variables, layout, factors = self._variables, self._layout, self._factors
        readers = collections.Counter(column for factor in factors.values() for column in factor.columns)
        crossed = {name for piece in layout.pieces if len(piece.factors) > 1 for name in piece.factors}
        categories = {factors[name].columns[0] for name in variables.categories if name in factors}
        smooth = {(factor.name, column) for factor, column in self._sources.smooth}
        levels, done = self._schema.ordered_levels(layout, variables), set(categories)
        for name, factor in factors.items():
            alone = name not in crossed and all(readers[column] == 1 for column in factor.columns)
            columns = [c for c in factor.columns if not factor.compute or (name, c) in smooth]
            if name in variables.codes:
                first, *others = levels[name]
                base = functools.cache(functools.partial(self._at_level, factor, first))
                for level in others:
                    rows = functools.partial(self._at_level, factor, level)
                    yield Change(f"{name}[T.{level}]", alone, rows, base)
            elif columns or factor.spline:
                for column in (column for column in columns if column not in done):
                    done.add(column)
                    rows = functools.partial(self._by_column, column)
                    yield Change(column if factor.compute else name, alone and not factor.compute, rows)
            elif categories.issuperset(factor.columns):
                continue  # It moves with the category.
            elif is_test(factor):
                true, false = (functools.partial(self._at, {name: value}, {}) for value in (1.0, 0.0))
                yield Change(name, name not in crossed, true, false)
            else:
                yield Change(name, name not in crossed, functools.partial(self._along, {name: 1.0}))

    @functools.cached_property
    def _rows(self) -> Rows:
        return self._sample()

    def _at(self, numbers: Mapping[str, Any], codes: Mapping[str, int]) -> Matrix:
        """The rows with these variables set."""
        rows = replace(self._rows, numbers=list(self._rows.numbers), codes=list(self._rows.codes))
        for vectors, values in ((rows.numbers, numbers), (rows.codes, codes)):
            for name, value in values.items():
                vectors[self._variables.positions[name]] = np.broadcast_to(value, len(rows))
        return self._sign * self._layout.block(rows).x

    def _at_level(self, factor: Factor, level: str) -> Matrix:
        """The rows with a category's column at `level`, in every variable that reads it."""
        column, numbers = factor.columns[0], {}
        if column in self._sources.columns:
            values = self._sources.values(self._rows, self._variables) | {
                column: np.float64(number_of(level))
            }
            numbers = {
                f.name: f.compute(values) for f in self._sources.computed if f.compute and column in f.columns
            }
        readers = (name for name, other in self._factors.items() if other.columns == factor.columns)
        codes = {}
        for name in readers:
            if name in self._variables.codes:
                codes[name] = self._variables.codes[name][level]
            elif not self._factors[name].compute:
                numbers[name] = number_of(level)
        return self._at(numbers, codes)

    @functools.cached_property
    def _slopes(self) -> list[Any]:
        return self._sources.slopes(self._rows, self._variables)

    def _by_column(self, column: str) -> Matrix:
        """The derivative of the working columns in a column of the data."""
        pairs = zip(self._sources.smooth, self._slopes, strict=True)
        rates = {factor.name: slope for (factor, source), slope in pairs if source == column}
        bare = (name for name, f in self._factors.items() if f.columns == (column,) and not f.compute)
        return self._along(rates | dict.fromkeys(bare, 1.0))

    def _along(self, rates: Mapping[str, Any]) -> Matrix:
        """The derivative of the working columns when the variables move at these `rates`."""
        layout, count, places = self._layout, len(self._rows), self._variables.positions
        if layout.origin is not None and len(rates) == 1:
            from scipy import sparse

            ((name, rate),) = rates.items()
            at = np.full(count, layout.width - len(layout.numeric) + places[name])
            entries = self._sign * np.broadcast_to(rate, count), at, np.arange(count + 1)
            return sparse.csr_array(entries, shape=(count, layout.width))
        values = {name: self._rows.numbers[places[name]] for name in rates}
        pace = np.max(
            [np.abs(rates[name]) / _spread(values[name]) + np.zeros(count) for name in rates], axis=0
        )
        step = _STEP / np.where(pace == 0, 1.0, pace)
        above, below = (
            self._at({name: values[name] + way * step * rates[name] for name in rates}, {}) for way in (1, -1)
        )
        return scale_rows(above - below, 0.5 / step)


def _spread(values: Array) -> float:
    low, high = np.quantile(values, [0.1, 0.9])
    return max(float(high - low) or float(np.ptp(values)) or 1.0, 1e-6 * abs(float(high)))
