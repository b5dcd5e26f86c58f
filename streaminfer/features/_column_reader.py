"""A table's columns as checked numbers or levels, with a note of every gap and fault."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import DataError
from streaminfer.features import _values as words
from streaminfer.features._arithmetic import exactly, jumps
from streaminfer.features._exact import coded, objects, written
from streaminfer.features._frames import Frame
from streaminfer.features._rows import LARGEST_VALUE
from streaminfer.features._schema import Schema
from streaminfer.features._series import Series, read_series
from streaminfer.features._terms import Factor
from streaminfer.features._variables import is_number, level_of


def all_within_limit(values: Array) -> bool:
    """A quick pass that is true only if no value is missing or too large."""
    with np.errstate(over="ignore", invalid="ignore"):
        flat = values if values.ndim == 1 else values.ravel(order="K")
        return bool(flat @ flat < LARGEST_VALUE**2)


class ColumnReader:
    """Faults are noted as they are met, and raised by `complete_rows` only for rows that are not skipped."""

    def __init__(self, schema: Schema, frame: Frame) -> None:
        self.schema, self.frame = schema, frame
        self.columns: dict[str, Series] = {}
        self.sources: dict[str, Array] = {}
        """The columns that have been computed with, as numbers."""
        self.dates: list[str] = []
        self.declared: list[tuple[str, tuple[str, ...]]] = []
        self.unaligned: list[str] = []
        self._gaps: dict[str, Array] = {}
        self._faults: list[tuple[Array, Callable[[int], str]]] = []

    def column(self, name: str) -> Series:
        if name not in self.columns:
            if name not in self.frame.places:
                self.schema.require([name], self.frame.names)
            self.columns[name] = self.frame.column(name)
            if self.frame.loose and not self.frame.aligned(self.frame.fetch(self.frame.places[name])):
                self.unaligned.append(name)
        return self.columns[name]

    def raw(self, name: str) -> Any:
        """A column as the table holds it."""
        self.schema.require([name], self.frame.names)
        column = self.frame.fetch(self.frame.places[name])
        if len(column) != self.frame.length:
            raise DataError(f"Column {name!r} has {len(column):,} values, not {self.frame.length:,}")
        return column

    def gap(self, name: str, rows: Array) -> None:
        """Note that the marked rows have no value in the column."""
        self._gaps[name] = rows

    def argument(self, value: Any, name: str) -> tuple[str, Series]:
        """An argument that names a column, or gives one, or is one number for all rows."""
        if isinstance(value, str):
            return value, self.column(value)
        if isinstance(value, int | float | np.number):
            value = np.full(self.frame.length, value)
        series = read_series(value, name)
        if len(series.values) != self.frame.length:
            raise DataError(f"{name} has {len(series.values):,} values for {self.frame.length:,} rows")
        if not self.frame.aligned(value):
            self.unaligned.append(name)
        return name, series

    def fault(self, rows: Array, message: Callable[[int], str]) -> None:
        """`message(i)` describes the fault of row `i`."""
        if rows.any():
            self._faults.append((rows, message))

    def complete_rows(self) -> Array | None:
        """Which rows have no gap, or None if all. Raises the first fault among them."""
        gaps = {name: rows for name, rows in self._gaps.items() if rows.any()}
        if gaps and not self.schema.skip_missing:
            name = min(gaps, key=lambda name: int(gaps[name].argmax()))
            raise DataError(words.missing(name), np.flatnonzero(gaps[name]).tolist())
        kept = ~np.logical_or.reduce(list(gaps.values())) if gaps else None
        found = [(np.flatnonzero(rows if kept is None else rows & kept), say) for rows, say in self._faults]
        if found := [fault for fault in found if len(fault[0])]:
            rows, message = min(found, key=lambda fault: fault[0][0])
            raise DataError(message(rows[0]), rows.tolist())
        return kept

    def flaws(self) -> tuple[dict[str, Array], dict[str, Array]]:
        """In place of `complete_rows`: the rows with a gap, by column, and the others' faults, by message."""
        gaps = {name: rows for name, rows in self._gaps.items() if rows.any()}
        kept = ~np.logical_or.reduce([np.zeros(self.frame.length, dtype=bool), *gaps.values()])
        faults = ((rows & kept, say) for rows, say in self._faults)
        return gaps, {say(int(rows.argmax())): rows for rows, say in faults if rows.any()}

    def numbers(self, name: str, series: Series) -> Array:
        values = series.values
        if series.kind in ("text", "mixed"):
            values = self._numbers_among_text(name, series)
        elif series.kind == "date":
            self.dates.append(name)
        if not (series.complete or all_within_limit(values)):
            self._gaps.setdefault(name, np.isnan(values))
            self.fault(np.abs(values) > LARGEST_VALUE, lambda i: words.too_large(name, values[i]))
        return values

    def _numbers_among_text(self, name: str, series: Series) -> Array:
        codes, labels = series.values, series.labels
        self._gaps[name] = codes < 0
        texts = np.array([*(isinstance(label, str) for label in labels), False])
        # In a column of numbers written as text, a word among them is the one to show.
        odd = texts & np.array([*(not is_number(str(label)) for label in labels), False])
        shown = np.flatnonzero(odd[codes])
        self.fault(
            texts[codes],
            lambda i: words.not_a_number(name, labels[int(codes[shown[0] if len(shown) else i])]),
        )
        return np.array([*map(_to_float, labels), math.nan])[codes]

    def computed(self, factor: Factor) -> Array:
        inputs = {column: self.numbers(column, self.column(column)) for column in factor.columns}
        if factor.compute is None:
            return inputs[factor.columns[0]]
        long = np.zeros(self.frame.length, dtype=bool)
        for column in factor.columns if jumps(factor) else ():
            inputs[column], rows = written(self.column(column), inputs[column])
            long |= rows
        values = np.broadcast_to(np.asarray(factor.compute(inputs), dtype=np.float64), self.frame.length)
        if long.any():
            values = values.copy()
            values[long] = exactly(factor, {c: objects(self.column(c), v, long) for c, v in inputs.items()})
        self.sources |= inputs
        if not all_within_limit(values):
            self.fault(
                ~(np.abs(values) <= LARGEST_VALUE),
                lambda i: words.undefined(factor.name, {column: v[i] for column, v in inputs.items()}),
            )
        return values

    def distinct(self, name: str, series: Series) -> Series:
        """`series` as codes and labels."""
        values = series.values
        if series.kind not in ("text", "mixed"):
            self.fault(np.abs(values) > LARGEST_VALUE, lambda i: words.too_large(name, values[i]))
            series = coded(series)
        self._gaps[name] = series.values < 0
        return series

    def levels(self, factor: Factor, known: Mapping[str, int]) -> Series:
        """A category's codes, and its labels as text."""
        column = factor.columns[0]
        kind = self.column(column).kind
        series = self.distinct(column, self.column(column))
        codes, labels = series.values, series.labels
        if kind == "number" and known and set(known) <= {"False", "True"} and set(labels) <= {0, 1}:
            labels = [bool(label) for label in labels]
        elif not factor.categorical and kind in ("number", "date", "mixed"):
            # Numbers are out of place in a known category, and text in a new column that has numbers.
            odd = [
                not isinstance(label, str) and level_of(label, known) not in known
                if known
                else isinstance(label, str)
                for label in labels
            ]
            self.fault(np.array([*odd, False])[codes], lambda i: words.mixed(column, labels[int(codes[i])]))
        elif kind == "date":
            labels = [words.date_level(label) for label in labels]
        labels = [level_of(label, known) for label in labels]
        if series.ordered:
            self.declared.append((factor.name, tuple(labels[: self.schema.max_levels])))
        return Series(codes, "text", labels)

    def hold_kind(self, name: str, dated: bool) -> None:
        """Refuse a column of numbers that has come as dates before, or the reverse."""
        series = self.column(name)
        if series.kind in ("number", "date") and (series.kind == "date") != dated:
            self.fault(~np.isnan(series.values), lambda i: words.dates_and_numbers(name))


def _to_float(value: Any) -> float:
    """Text is NaN, and anything else that is no number is infinite."""
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        return math.nan if isinstance(value, str) else float(value)
    return math.inf
