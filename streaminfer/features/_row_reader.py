"""One dict to a checked row. `_table_reader` does the same for tables, and `_plans` for ordinary rows.

All three must agree.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streaminfer._text import did_you_mean, listing
from streaminfer.errors import DataError, FormulaError
from streaminfer.features import _values as words
from streaminfer.features._arithmetic import exactly, jumps
from streaminfer.features._classes import with_classes
from streaminfer.features._counts import TRIALS, are_bad_successes, bad_successes, copies_in
from streaminfer.features._labels import plain, with_labels
from streaminfer.features._rows import LARGEST_VALUE
from streaminfer.features._schema import Schema
from streaminfer.features._terms import Factor
from streaminfer.features._values import LONG, SHORT_FLOATS, as_number, as_written, is_date
from streaminfer.features._variables import ABSENT, Variables, level_of
from streaminfer_connectors._values._python import flat_row, is_interval, is_label


class Row(NamedTuple):
    """Values in the order of `variables`, which include what this row brought."""

    variables: Variables
    numbers: list[float]
    codes: list[int]
    y: float
    weight: float
    offset: float
    others: Sequence[float] = ()
    """The values of the schema's further roles, and then of the sources that it carries."""
    empty: bool = False
    """Whether it has a count of zero. It then brings nothing, and its features are left out."""


def read_row(schema: Schema, variables: Variables, n: int, x: Any, y: Any, w: Any, offset: Any) -> Row | None:
    """The row to learn after `n` others, or None if it is to be skipped."""
    row, before = named(x), variables
    variables = schema.with_dot(variables, row, None)
    formula = schema.formula(variables)
    target = formula.target if formula else None
    # Only the weight may have no column.
    roles = [
        (role, role.column or "w", w if role.column is None else row.get(role.column))
        for role in schema.roles
    ]
    if formula is None:
        row = {name: value for name, value in row.items() if name not in schema.role_columns}
    if target is not None and y is not None:
        row[target.columns[0]] = y
    if formula is None:
        read = dict(row)
    else:
        read = {column: row.get(column) for column in formula.columns}
        if not n:
            _refuse_unnamed(x, formula.columns, row)
            _refuse_misspelling(schema, formula.columns, row)
    given = {name: value for _, name, value in roles} | {"offset": offset} | ({} if target else {"y": y})
    if _has_gap(schema, read) or _has_gap(schema, given):
        return None

    numbers, levels = _features(schema, variables, read)
    for name in schema.factors(variables) if formula else read:
        if name in levels:
            variables = variables.with_levels(
                name, [ABSENT] * (n > 0 and name not in variables.codes) + [levels[name]]
            )
        elif name not in variables.positions:
            variables = variables.with_numbers([name])
    for name in variables.categories:
        if name not in levels:
            variables = variables.with_levels(name, [ABSENT])
    if variables is not before:
        columns = {name: factor.columns[0] for name, factor in schema.factors(variables).items()}
        ordered = [
            (name, (level,)) for name, level in levels.items() if is_interval(read[columns.get(name, name)])
        ]
        variables = variables.noting(declared=ordered)
    if (dates := [c for c, v in read.items() if c not in levels and is_date(v)]) or variables.dates:
        _hold_kinds(schema, before, read, learning=True)
        if not set(dates) <= set(variables.dates):
            variables = variables.noting(dates)

    name = target.name if target else "y"
    if target is not None:
        y = _computed(target, read) if target.compute else read[target.columns[0]]
    if schema.two_labels or schema.many_labels:
        variables, code = coded_label(schema, variables, name, y)
        y = float(code)
    elif not schema.target_range[0] <= (y := as_number(name, y)) <= schema.target_range[1]:
        raise DataError(words.bad_target(name, schema.target_rule, y))
    w, *others = (role.read_value(name, value) for role, name, value in roles)
    if schema.has_counts:
        counts = {role.name: value for role, value in zip(schema.roles[1:], others, strict=True)}
        if TRIALS in counts and are_bad_successes(y, counts[TRIALS]):
            raise DataError(bad_successes(name, y, counts[TRIALS]))
        if not copies_in(counts):
            return Row(before, [], [], y, w, 0.0, others, empty=True)
    others += [as_number(column, read[column]) for column in schema.sources(variables).carried]
    if variables is not before:
        schema.check_size(variables, n + 1)
    offset = _offset(schema, variables, read, offset)
    return Row(variables, *_in_order(variables, numbers, levels), y, w, offset, others)


def read_point(schema: Schema, variables: Variables, x: Any, offset: Any) -> Row | None:
    """The row to predict at, or None if it has a missing value. A level never learned has code -1."""
    row = named(x)
    formula = schema.formula(variables)
    if formula is None:
        read = {name: value for name, value in row.items() if name in variables.positions}
    else:
        factors = [*schema.factors(variables).values(), *formula.offsets]
        read = {column: row.get(column) for factor in factors for column in factor.columns}
    if _has_gap(schema, read) or _has_gap(schema, {"offset": offset}):
        return None
    numbers, levels = _features(schema, variables, read)
    if any(map(is_date, read.values())):
        _hold_kinds(schema, variables, read, learning=False)
    return Row(
        variables, *_in_order(variables, numbers, levels), 0.0, 1.0, _offset(schema, variables, read, offset)
    )


def coded_label(schema: Schema, variables: Variables, name: str, label: Any) -> tuple[Variables, int]:
    """`variables` after meeting a label of the target `name`, and its code."""
    if isinstance(label, float | np.floating):
        as_number(name, label)
    if schema.many_labels:
        variables, (code,) = with_classes(variables, [label])
        return variables, int(code)
    labels = with_labels(variables.labels, [label], schema.event)
    variables = variables if labels == variables.labels else replace(variables, labels=labels)
    return variables, int(plain(label) == labels[1])


def named(x: Any) -> dict[str, Any]:
    """Any kind of row as a flat dict by name."""
    if isinstance(x, Mapping) or hasattr(x, "items"):
        return flat_row({str(name): value for name, value in x.items()})
    if isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.ndim == 1):
        return {f"x{i}": value for i, value in enumerate(x)}
    raise DataError(f"Expected a row as a dict of names and values, got {type(x).__name__}")


def _hold_kinds(schema: Schema, variables: Variables, row: dict[str, Any], learning: bool) -> None:
    """A column keeps to dates or to numbers, but a prediction may give a date as its days."""
    for name, dated in variables.dated(schema.factors(variables)).items():
        if name in row and is_date(row[name]) != dated and (learning or not dated):
            raise DataError(words.dates_and_numbers(name))


def _refuse_unnamed(x: Any, columns: tuple[str, ...], row: dict[str, Any]) -> None:
    """A row of values by position, as river's scikit-learn wrappers give, can never hold a named column."""
    unnamed = not hasattr(x, "keys") or all(isinstance(key, int | np.integer) for key in x.keys())  # noqa: SIM118
    if len(x) and unnamed and (absent := [repr(column) for column in columns if column not in row]):
        raise FormulaError(
            f"The formula reads {listing(absent)}, but the row's values have no names, only the positions "
            f"{listing(list(named(x)))}. Give rows by name, or leave out the formula."
        )


def _refuse_misspelling(schema: Schema, columns: tuple[str, ...], row: dict[str, Any]) -> None:
    """An absent field is missing, unless no row has had it yet and this row has one of nearly its name."""
    others = [name for name in row if name not in columns]
    for column in columns:
        if column not in row and (
            any(name.startswith(f"{column}.") for name in others) or did_you_mean(column, others, cutoff=0.8)
        ):
            schema.require([column], others)


def _has_gap(schema: Schema, values: dict[str, Any]) -> bool:
    for name, value in values.items():
        if words.is_missing(value):
            if schema.skip_missing:
                return True
            raise DataError(words.missing(name))
    return False


def _computed(factor: Factor, row: dict[str, Any]) -> float:
    inputs = {column: as_number(column, row[column]) for column in factor.columns}
    if factor.compute is None:
        return inputs[factor.columns[0]]
    if jumps(factor):
        inputs |= {column: as_written(row[column]) for column in inputs if not is_date(row[column])}
    if any(type(value) is int and abs(value) >= LONG for value in inputs.values()):
        value = float(exactly(factor, {c: np.array([v], dtype=object) for c, v in inputs.items()})[0])
    else:
        value = float(factor.compute({column: np.float64(value) for column, value in inputs.items()}))
    if not abs(value) <= LARGEST_VALUE:
        raise DataError(words.undefined(factor.name, inputs))
    return value


def level_in(factor: Factor, value: Any, known: Mapping[str, int]) -> str:
    """The level that `value` stands for, in a category with the `known` levels."""
    column = factor.columns[0]
    if isinstance(value, str) or is_label(value):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return str(int(value)) if factor.categorical and str(int(value)) in known else str(value)
    number = as_number(column, value)
    if number in (0, 1) and known and set(known) <= {"False", "True"}:
        return str(bool(number))
    if is_date(value):
        level = words.date_level(number)
    else:
        level = level_of(value if isinstance(value, SHORT_FLOATS) else as_written(value), known)
    if not factor.categorical and level not in known:
        raise DataError(words.mixed(column, value))
    return level


def _features(
    schema: Schema, variables: Variables, row: dict[str, Any]
) -> tuple[dict[str, float], dict[str, str]]:
    numbers, levels = {}, {}
    plain_model = schema.text is None
    for name, factor in (dict.fromkeys(row) if plain_model else schema.factors(variables)).items():
        if factor is None and type(value := row[name]) is float and name not in variables.codes:
            numbers[name] = value if abs(value) <= LARGEST_VALUE else as_number(name, value)
            continue
        factor = factor or Factor(name, (name,))
        if name in variables.positions:
            category = name in variables.codes
        elif factor.categorical or factor.compute:
            category = factor.categorical
        else:
            value = row[factor.columns[0]]
            category = isinstance(value, str if plain_model else str | bool | np.bool_) or is_label(value)
        if category:
            levels[name] = level_in(factor, row[factor.columns[0]], variables.codes.get(name, {}))
        else:
            numbers[name] = _computed(factor, row)
    return numbers, levels


def _offset(schema: Schema, variables: Variables, row: dict[str, Any], offset: Any) -> float:
    formula = schema.formula(variables)
    return sum(
        (_computed(factor, row) for factor in (formula.offsets if formula else ())),
        as_number("offset", offset),
    )


def _in_order(
    variables: Variables, numbers: dict[str, float], levels: dict[str, str]
) -> tuple[list[float], list[int]]:
    values = [numbers.get(name, 0.0) for name in variables.numeric]
    codes = [variables.code_to_predict(name, levels.get(name, ABSENT)) for name in variables.categories]
    return values, codes
