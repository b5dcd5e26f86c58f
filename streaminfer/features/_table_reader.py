"""Tables to checked rows. `_row_reader` does the same for one dict, and the two must agree."""

from __future__ import annotations

import contextlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import DataError
from streaminfer.features import _values as words
from streaminfer.features._frames import Frame, Series, read_frame, read_series
from streaminfer.features._labels import plain, with_labels
from streaminfer.features._rows import LARGEST_VALUE, LARGEST_WEIGHT, Rows
from streaminfer.features._schema import Schema
from streaminfer.features._terms import Factor
from streaminfer.features._variables import ABSENT, Variables, is_number, level_of


def read_table(
    schema: Schema, variables: Variables, n: int, table: Any, y: Any, w: Any, offset: Any
) -> tuple[Variables, Rows | None, int]:
    """The variables after `table`, its complete rows, and how many were skipped. `n` rows came before."""
    frame = read_frame(table)
    if not frame.length:
        return variables, None, 0
    reader = _Reader(
        schema, schema.with_dot(variables, frame.names, y if isinstance(y, str) else None), frame
    )
    rows = reader.for_learning(n, y, w, offset)
    if rows is None:
        return variables, None, frame.length
    if reader.variables is not variables:
        schema.check_size(reader.variables, n + len(rows))
    return reader.variables, rows, frame.length - len(rows)


def read_features(schema: Schema, variables: Variables, table: Any, offset: Any) -> tuple[Rows, Array]:
    """Every row of `table` in the known variables, and which rows have a missing value.

    A level that was never learned has code -1.
    """
    return _Reader(schema, variables, read_frame(table)).for_predicting(offset)


def _all_within_limit(values: Array) -> bool:
    """A quick pass that is true only if no value is missing or too large."""
    with np.errstate(over="ignore", invalid="ignore"):
        flat = values if values.ndim == 1 else values.ravel(order="K")
        return bool(flat @ flat < LARGEST_VALUE**2)


class _Reader:
    """One call's work. Faults are noted as they are met, and raised only for rows that are not skipped."""

    def __init__(self, schema: Schema, variables: Variables, frame: Frame) -> None:
        self.schema, self.variables, self.frame = schema, variables, frame
        self.formula = schema.formula(variables)
        self.columns: dict[str, Series] = {}
        self.gaps: dict[str, Array] = {}
        self.faults: list[tuple[Array, Any]] = []

    def for_learning(self, n: int, y: Any, w: Any, offset: Any) -> Rows | None:
        schema, formula = self.schema, self.formula
        w = schema.weights if w is None else w
        if y is None and (formula is None or formula.target is None):
            raise DataError(words.NO_TARGET)
        target_name, target = self._target(y)
        weight = None if w is None else self._weight(w)
        offsets = self._offset(offset)
        roles = {role for role in (y, w, offset, schema.weights) if isinstance(role, str)}
        numbers, categories = self._features([name for name in self.frame.names if name not in roles])

        kept = self._kept()
        if kept is not None and not kept.any():
            return None
        pick = slice(None) if kept is None else kept
        count = self.frame.length if kept is None else int(kept.sum())
        codes = self._register(numbers, categories, pick, n, count)
        values = self._two_labels(target_name, target, kept) if schema.two_labels else target.values[pick]
        vectors = self._vectors(numbers)
        rows = Rows(vectors, (), target.values, weight, offsets)[pick]
        return replace(rows, codes=codes, y=values)

    def for_predicting(self, offset: Any) -> tuple[Rows, Array]:
        variables, length = self.variables, self.frame.length
        offsets = self._offset(offset)
        numbers, categories = self._features(
            [name for name in self.frame.names if name in variables.positions]
        )
        kept = self._kept()
        codes = []
        for name, known in variables.codes.items():
            series = categories.get(name, Series(np.zeros(length, dtype=np.int32), "text", [ABSENT]))
            codes.append(np.array([known.get(level, -1) for level in series.labels] + [-1])[series.values])
        rows = Rows(self._vectors(numbers), tuple(codes), np.zeros(length), None, offsets)
        return rows, np.zeros(length, dtype=bool) if kept is None else ~kept

    def _column(self, name: str) -> Series:
        if name not in self.columns:
            self.schema.require([name], self.frame.names)
            self.columns[name] = self.frame.column(name)
        return self.columns[name]

    def _argument(self, value: Any, name: str) -> tuple[str, Series]:
        """An argument that names a column, or gives one, or is one number for all rows."""
        if isinstance(value, str):
            return value, self._column(value)
        if isinstance(value, int | float | np.number):
            value = np.full(self.frame.length, value)
        series = read_series(value, name)
        if len(series.values) != self.frame.length:
            raise DataError(f"{name} has {len(series.values):,} values for {self.frame.length:,} rows")
        return name, series

    def _fault(self, rows: Array, message: Any) -> None:
        """`message(i)` describes the fault of row `i`."""
        if rows.any():
            self.faults.append((rows, message))

    def _kept(self) -> Array | None:
        """Which rows are complete, or None if all are. Raises the first fault among them."""
        gaps = {name: rows for name, rows in self.gaps.items() if rows.any()}
        if gaps and not self.schema.skip_missing:
            name = min(gaps, key=lambda name: int(gaps[name].argmax()))
            raise DataError(words.missing(name), np.flatnonzero(gaps[name]))
        kept = ~np.logical_or.reduce(list(gaps.values())) if gaps else None
        found = [
            (np.flatnonzero(rows if kept is None else rows & kept), message) for rows, message in self.faults
        ]
        if found := [fault for fault in found if len(fault[0])]:
            rows, message = min(found, key=lambda fault: fault[0][0])
            raise DataError(message(rows[0]), rows)
        return kept

    def _numbers(self, name: str, series: Series) -> Array:
        values = series.values
        if series.kind in ("text", "mixed"):
            self.gaps[name] = values < 0
            labels = series.labels
            # In a column of numbers written as text, the word among them is the one to show.
            odd = [isinstance(label, str) and not is_number(label) for label in labels]
            odd = odd if any(odd) else [isinstance(label, str) for label in labels]
            self._fault(
                np.array([*odd, False])[values], lambda i: words.not_a_number(name, labels[values[i]])
            )
            numbers = [math.nan if bad else _to_float(label) for label, bad in zip(labels, odd, strict=True)]
            converted = np.array([*numbers, math.nan])[values]
            self._fault(~(np.abs(converted) <= LARGEST_VALUE), lambda i: words.too_large(name, converted[i]))
            return converted
        if series.kind == "date" and name not in self.variables.dates:
            self.variables = replace(self.variables, dates=(*self.variables.dates, name))
        if not _all_within_limit(values):
            self.gaps[name] = np.isnan(values)
            self._fault(np.abs(values) > LARGEST_VALUE, lambda i: words.too_large(name, values[i]))
        return values

    def _computed(self, factor: Factor) -> Array:
        inputs = {column: self._numbers(column, self._column(column)) for column in factor.columns}
        if factor.compute is None:
            return inputs[factor.columns[0]]
        with np.errstate(all="ignore"):
            values = np.broadcast_to(np.asarray(factor.compute(inputs), dtype=np.float64), self.frame.length)
        if not _all_within_limit(values):
            self._fault(
                ~(np.abs(values) <= LARGEST_VALUE),
                lambda i: words.undefined(factor.name, {column: v[i] for column, v in inputs.items()}),
            )
        return values

    def _distinct(self, name: str, series: Series) -> Series:
        """`series` as codes and labels."""
        if series.kind not in ("text", "mixed"):
            gaps = np.isnan(series.values)
            self._fault(np.isinf(series.values), lambda i, v=series.values: words.too_large(name, v[i]))
            distinct, codes = np.unique(series.values, return_inverse=True)
            labels = distinct[~np.isnan(distinct)].astype(bool if series.kind == "bool" else float).tolist()
            series = Series(np.where(gaps, -1, codes), "text", labels)
        self.gaps[name] = series.values < 0
        return series

    def _levels(self, name: str, column: str, declared: bool) -> Series:
        source = self._column(column)
        series = self._distinct(column, source)
        labels = series.labels
        known = self.variables.codes.get(name, {})
        if known and source.kind == "number" and set(known) <= {"False", "True"} and set(labels) <= {0, 1}:
            labels = [bool(label) for label in labels]
        elif not declared and source.kind in ("number", "date", "mixed"):
            texts = [isinstance(label, str) for label in labels]
            odd = (
                texts
                if not known
                else [not t and level_of(v) not in known for t, v in zip(texts, labels, strict=True)]
            )
            self._fault(
                np.array([*odd, False])[series.values],
                lambda i: words.mixed(column, labels[series.values[i]]),
            )
        elif source.kind == "date":
            labels = [words.date_level(label) for label in labels]
        return Series(series.values, "text", [level_of(label) for label in labels])

    def _features(self, names: list[str]) -> tuple[dict[str, Any], dict[str, Series]]:
        """Numeric variables and categories, by name. `names` are the columns to use if there is no formula."""
        matrix, variables = self.frame.matrix, self.variables
        if (
            self.formula is None
            and matrix is not None
            and not variables.categories
            and _all_within_limit(matrix)
        ):
            self.order = names
            if names == self.frame.names and variables.names in ((), tuple(names)):
                return dict.fromkeys(names), {}
        factors = (
            self.schema.factors(variables)
            if self.formula
            else {name: Factor(name, (name,)) for name in names}
        )
        self.order = list(factors)
        numbers, categories = {}, {}
        for name, factor in factors.items():
            if self._is_category(factor):
                categories[name] = self._levels(name, factor.columns[0], factor.categorical)
            else:
                numbers[name] = self._computed(factor)
        return numbers, categories

    def _is_category(self, factor: Factor) -> bool:
        if factor.name in self.variables.positions:
            return factor.name in self.variables.codes
        if factor.categorical or factor.compute:
            return factor.categorical
        kind = self._column(factor.columns[0]).kind
        return kind in ("text", "mixed") or (kind == "bool" and self.formula is not None)

    def _vectors(self, numbers: dict[str, Any]) -> Any:
        """The numeric variables in their order. A name with no values stands for the frame's matrix."""
        if self.frame.matrix is not None and any(values is None for values in numbers.values()):
            return self.frame.matrix.T if self.variables.numeric else ()
        zeros = np.zeros(self.frame.length)
        return tuple(numbers.get(name, zeros) for name in self.variables.numeric)

    def _register(
        self, numbers: dict[str, Any], categories: dict[str, Series], pick: Any, n: int, count: int
    ) -> tuple[Array, ...]:
        """Add new variables and levels in order of appearance, and give each category's codes."""
        variables, codes, run = self.variables, {}, []
        for name in self.order:
            if name in numbers:
                run.append(name)
                continue
            variables, run = variables.with_numbers(run), []
            labels, local = categories[name].labels, categories[name].values[pick]
            known = variables.codes.get(name)
            if known is None or any(label not in known for label in labels):
                present, first = np.unique(local, return_index=True)
                self.schema.check_levels(name, len(present), n + count)
                earlier = [ABSENT] * (known is None and n > 0)
                variables = variables.with_levels(
                    name, earlier + [labels[i] for i in present[np.argsort(first)]]
                )
            codes[name] = np.array([variables.codes[name].get(label, 0) for label in labels], dtype=np.int32)[
                local
            ]
        variables = variables.with_numbers(run)
        for name in variables.categories:
            if name not in codes:
                variables = variables.with_levels(name, [ABSENT])
                codes[name] = np.full(count, variables.codes[name][ABSENT], dtype=np.int32)
        self.variables = variables
        return tuple(codes[name] for name in variables.categories)

    def _target(self, y: Any) -> tuple[str, Series]:
        factor = self.formula.target if self.formula else None
        if factor is not None and factor.compute is not None and not isinstance(y, str):
            if y is not None:
                self.columns[factor.columns[0]] = self._argument(y, "y")[1]
            name, series = factor.name, Series(self._computed(factor))
        else:
            name, series = self._argument(factor.columns[0] if y is None and factor else y, "y")
        if self.schema.two_labels:
            return name, self._labelled(name, series)
        values = self._numbers(name, series)
        low, high = self.schema.target_range
        if low > -math.inf or high < math.inf:
            rule = self.schema.target_rule
            self._fault((values < low) | (values > high), lambda i: words.bad_target(name, rule, values[i]))
        return name, Series(values)

    def _labelled(self, name: str, series: Series) -> Series:
        values = series.values
        if series.kind in ("number", "bool") and ((values == 0) | (values == 1)).all():
            return Series(values.astype(np.int8), "text", [False, True] if series.kind == "bool" else [0, 1])
        return self._distinct(name, series)

    def _two_labels(self, name: str, series: Series, kept: Array | None) -> Array:
        codes = series.values if kept is None else np.where(kept, series.values, -1)
        labels, unseen = self.variables.labels, codes >= 0
        ones = np.zeros(len(codes), dtype=bool)
        while unseen.any():
            code = codes[unseen.argmax()]
            label, rows = plain(series.labels[code]), codes == code
            try:
                labels = with_labels(labels, [label], self.schema.event)
            except DataError as error:
                odd = np.array([plain(other) not in labels for other in series.labels] + [False])
                raise DataError(f"{error.reason}, in {name!r}", np.flatnonzero(odd[codes])) from None
            if label == labels[1]:
                ones |= rows
            unseen &= ~rows
        if labels != self.variables.labels:
            self.variables = replace(self.variables, labels=labels)
        return (ones if kept is None else ones[kept]).astype(np.float64)

    def _weight(self, w: Any) -> Array:
        name, series = self._argument(w, "w")
        values = self._numbers(name, series)
        self._fault((values < 0) | (values > LARGEST_WEIGHT), lambda i: words.bad_weight(name, values[i]))
        return values

    def _offset(self, offset: Any) -> Array | None:
        parts = [self._computed(factor) for factor in self.formula.offsets] if self.formula else []
        if offset is not None:
            parts.append(self._numbers(*self._argument(offset, "offset")))
        with np.errstate(invalid="ignore"):
            return np.sum(parts, axis=0) if parts else None


def _to_float(value: Any) -> float:
    with contextlib.suppress(TypeError, ValueError, OverflowError):
        return float(value)
    return math.inf
