"""Tables to checked rows. `_row_reader` does the same for one dict, and the two must agree."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._roles import Roles
from streaminfer.errors import DataError
from streaminfer.features import _values as words
from streaminfer.features._classes import with_classes
from streaminfer.features._codes import write_codes
from streaminfer.features._column_reader import ColumnReader, all_within_limit
from streaminfer.features._counts import TRIALS, are_bad_successes, bad_successes, copies_in
from streaminfer.features._frames import read_frame
from streaminfer.features._labels import plain, with_labels
from streaminfer.features._rows import Rows
from streaminfer.features._schema import Schema
from streaminfer.features._series import Series
from streaminfer.features._terms import Factor, Formula
from streaminfer.features._variables import ABSENT, Variables


@dataclass(frozen=True)
class _Features:
    """The variables that a table holds, in its order. With `matrix`, they are that array's columns."""

    names: Sequence[str]
    numbers: dict[str, Array]
    categories: dict[str, Series]
    matrix: Array | None = None

    def vectors(self, variables: Variables, length: int) -> Any:
        if self.matrix is not None:
            return self.matrix.T
        return tuple(
            self.numbers[name] if name in self.numbers else np.zeros(length) for name in variables.numeric
        )


def read_table(
    schema: Schema, variables: Variables, n: int, table: Any, y: Any, w: Any, offset: Any
) -> tuple[Variables, Rows | None, int, int]:
    """The variables after `table`, its complete rows, and how many others were skipped or had a count of 0.

    `n` rows came before.
    """
    before, frame = variables, read_frame(table)
    if not frame.length:
        return before, None, 0, 0
    reader = ColumnReader(schema, frame)
    variables = schema.with_dot(variables, frame.names, y if isinstance(y, str) else None)
    formula = schema.formula(variables)
    target_name, target = _target(reader, formula, y)
    roles: dict[str, Array | None] = {}
    for role in schema.roles:
        if (given := w if role.name == "weight" and w is not None else role.column) is not None:
            roles[role.name] = role.read(given, reader)
    roles["offset"] = _offset(reader, formula, offset)
    taken = {*schema.role_columns, *(name for name in (y, w, offset) if isinstance(name, str))}
    features = _features(reader, variables, [name for name in frame.names if name not in taken])
    sources = {column: reader.sources[column] for column in schema.sources(variables).carried}
    _hold_kinds(reader, variables, learning=True)

    if (trials := roles.get(TRIALS)) is not None:
        bad = are_bad_successes(target.values, trials)
        reader.fault(bad, lambda i: bad_successes(target_name, target.values[i], trials[i]))
    kept = reader.complete_rows()
    complete = frame.length if kept is None else int(kept.sum())
    if schema.has_counts:
        kept = (copies_in(roles) > 0) & (True if kept is None else kept)
    count = frame.length if kept is None else int(kept.sum())
    if not count:
        return before, None, frame.length - complete, complete
    pick = slice(None) if kept is None else np.flatnonzero(kept)
    variables, codes = _registered(schema, variables, features, pick, n, count)
    variables = variables.noting(reader.dates, reader.declared, reader.unaligned)
    values = target.values
    if schema.two_labels:
        variables, values = _two_labels(schema, variables, target_name, target, kept)
    elif schema.many_labels:
        variables, values = _many_labels(variables, target, pick)
    if variables is not before:
        schema.check_size(variables, n + count)
    rows = Rows(features.vectors(variables, frame.length), (), values, *Roles.named(roles), sources or None)
    rows = rows if kept is None else rows[pick]
    return variables, replace(rows, codes=codes) if codes else rows, frame.length - complete, complete - count


def read_features(schema: Schema, variables: Variables, table: Any, offset: Any) -> tuple[Rows, Array]:
    """Every row of `table` in the known variables, and which rows have a missing value.

    A level that was never learned has code -1.
    """
    reader = ColumnReader(schema, read_frame(table))
    rows, kept = features_by(reader, variables, offset), reader.complete_rows()
    return rows, np.zeros(len(rows), dtype=bool) if kept is None else ~kept


def features_by(reader: ColumnReader, variables: Variables, offset: Any) -> Rows:
    """The rows of `read_features`. Their gaps and faults are left with `reader`."""
    schema, frame, length = reader.schema, reader.frame, reader.frame.length
    offsets = _offset(reader, schema.formula(variables), offset)
    features = _features(reader, variables, [name for name in frame.names if name in variables.positions])
    _hold_kinds(reader, variables, learning=False)
    codes = []
    for name in variables.categories:
        series = features.categories.get(name, Series(np.zeros(length, dtype=np.int32), "text", [ABSENT]))
        codes.append(
            np.array([variables.code_to_predict(name, level) for level in series.labels] + [-1])[
                series.values
            ]
        )
    return Rows(features.vectors(variables, length), tuple(codes), np.zeros(length), None, offsets)


def _hold_kinds(reader: ColumnReader, variables: Variables, learning: bool) -> None:
    """A column keeps to dates or to numbers, but a prediction may give a date as its days."""
    if reader.dates or variables.dates:
        for name, dated in variables.dated(reader.schema.factors(variables)).items():
            if name in reader.frame.places and (learning or not dated):
                reader.hold_kind(name, dated)


def _features(reader: ColumnReader, variables: Variables, columns: list[str]) -> _Features:
    """`columns` are those to use if there is no formula."""
    schema, matrix = reader.schema, reader.frame.matrix
    if schema.text is not None:
        factors = schema.factors(variables)
    else:
        whole = columns == reader.frame.names and variables.names in ((), tuple(columns))
        if whole and matrix is not None and not variables.categories and all_within_limit(matrix):
            return _Features(columns, {}, {}, matrix)
        factors = {name: Factor(name, (name,)) for name in columns}
    features = _Features(list(factors), {}, {})
    for name, factor in factors.items():
        if name in variables.positions:
            category = name in variables.codes
        elif factor.categorical or factor.compute:
            category = factor.categorical
        else:
            kind = reader.column(factor.columns[0]).kind
            category = kind in ("text", "mixed") or (kind == "bool" and schema.text is not None)
        if category:
            features.categories[name] = reader.levels(factor, variables.codes.get(name, {}))
        else:
            features.numbers[name] = reader.computed(factor)
    return features


def _registered(
    schema: Schema, variables: Variables, features: _Features, pick: slice | Array, n: int, count: int
) -> tuple[Variables, tuple[Array, ...]]:
    """`variables` with what is new, in order of appearance, and each category's codes on the picked rows."""
    codes, run = {}, []
    for name in features.names:
        if name not in features.categories:
            run.append(name)
            continue
        variables, run = variables.with_numbers(run), []
        labels, local = features.categories[name].labels, features.categories[name].values[pick]
        known = variables.codes.get(name)
        codes[name] = np.empty(count, dtype=np.int32)
        if new := write_codes(local, labels, known or {}, codes[name]):
            schema.check_levels(name, len({*(known or ()), *new}), n + count)
            variables = variables.with_levels(name, [ABSENT] * (known is None and n > 0) + new)
            write_codes(local, labels, variables.codes[name], codes[name])
    variables = variables.with_numbers(run)
    for name in variables.categories:
        if name not in codes:
            variables = variables.with_levels(name, [ABSENT])
            codes[name] = np.full(count, variables.codes[name][ABSENT], dtype=np.int32)
    return variables, tuple(codes[name] for name in variables.categories)


def _target(reader: ColumnReader, formula: Formula | None, y: Any) -> tuple[str, Series]:
    schema, factor = reader.schema, formula.target if formula else None
    if y is None and factor is None:
        raise DataError(words.NO_TARGET)
    if factor is not None and factor.compute is not None:
        if y is not None:
            reader.columns[factor.columns[0]] = reader.argument(y, "y")[1]
        name, series = factor.name, Series(reader.computed(factor))
    else:
        name, series = reader.argument(factor.columns[0] if y is None and factor else y, "y")
    if schema.two_labels or schema.many_labels:
        if series.kind in ("number", "bool") and ((series.values == 0) | (series.values == 1)).all():
            labels = [False, True] if series.kind == "bool" else [0, 1]
            return name, Series(series.values.astype(np.int8), "text", labels)
        return name, reader.distinct(name, series)
    values, (low, high) = reader.numbers(name, series), schema.target_range
    if low > -math.inf or high < math.inf:
        reader.fault(
            (values < low) | (values > high), lambda i: words.bad_target(name, schema.target_rule, values[i])
        )
    return name, Series(values)


def _two_labels(
    schema: Schema, variables: Variables, name: str, series: Series, kept: Array | None
) -> tuple[Variables, Array]:
    """`variables` with any new label, and the target as zeros and ones."""
    codes = series.values if kept is None else np.where(kept, series.values, -1)
    labels, unseen = variables.labels, codes >= 0
    ones = np.zeros(len(codes), dtype=bool)
    while unseen.any():
        code = codes[unseen.argmax()]
        label, rows = plain(series.labels[code]), codes == code
        try:
            labels = with_labels(labels, [label], schema.event)
        except DataError as error:
            odd = np.array([plain(other) not in labels for other in series.labels] + [False])[codes]
            faulty = rows if None in labels else odd
            raise DataError(f"{error.reason}, in {name!r}", np.flatnonzero(faulty).tolist()) from None
        if label == labels[1]:
            ones |= rows
        unseen &= ~rows
    return variables if labels == variables.labels else replace(variables, labels=labels), ones.astype(
        np.float64
    )


def _many_labels(variables: Variables, series: Series, pick: slice | Array) -> tuple[Variables, Array]:
    """`variables` with the new labels of the picked rows, in order of appearance, and the target as codes."""
    present, first = np.unique(series.values[pick], return_index=True)
    present = present[np.argsort(first)]
    codes = np.zeros(len(series.labels))
    variables, codes[present] = with_classes(variables, [series.labels[code] for code in present])
    return variables, codes[series.values]


def _offset(reader: ColumnReader, formula: Formula | None, offset: Any) -> Array | None:
    parts = [reader.computed(factor) for factor in formula.offsets] if formula else []
    if offset is not None:
        parts.append(reader.numbers(*reader.argument(offset, "offset")))
    with np.errstate(invalid="ignore"):
        return np.sum(parts, axis=0) if parts else None
