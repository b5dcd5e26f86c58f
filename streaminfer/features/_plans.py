"""A formula compiled into plans for single rows: one to learn by, and one to predict by.

A plan holds for one `Variables`. It reads any row that brings nothing new and nothing wrong, exactly as
`_row_reader` would, and leaves every other row to that.
"""

from __future__ import annotations

import datetime
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

from streaminfer._loops._reader import COMPUTED, FIRST_COLUMN, OFFSET, Plan, Step, W, Y
from streaminfer.features._arithmetic import Program, apply_to_floats, arity, ufunc_of
from streaminfer.features._roles import Role
from streaminfer.features._row_reader import coded_label, level_in, named
from streaminfer.features._rows import LARGEST_VALUE
from streaminfer.features._schema import Schema
from streaminfer.features._terms import Factor
from streaminfer.features._values import LONG, as_number, as_written, is_date, is_missing
from streaminfer.features._variables import ABSENT, Variables

_ANY_NUMBER = (-LARGEST_VALUE, LARGEST_VALUE)
_DAY_ZERO = datetime.date(1970, 1, 1)
# Equal values of one of these types are the same level, and few values stand for each level.
_REMEMBERED = frozenset(
    [str, int, bool, float, datetime.date, np.str_, *(np.dtype(code).type for code in "?bBhHiIlLqQefd")]
)


class _NotOrdinary(Exception):
    """The value is for the full reader."""


def plan_to_learn(schema: Schema, variables: Variables) -> Plan | None:
    """It packs a row in the `row_format`. None before the first row, and for rows with counts."""
    formula = schema.formula(variables)
    if schema.has_counts or not _are_known(schema, variables):
        return None
    target = formula.target if formula else None
    steps = _Steps(schema, variables, learning=True, target=target.columns[0] if target else None)
    weight, *further = map(steps.role, schema.roles)
    sources = map(steps.number, schema.sources(variables).carried)
    return steps.plan([*steps.features(), *steps.target(target), weight, *steps.offset(), *further, *sources])


def plan_to_predict(schema: Schema, variables: Variables) -> Plan | None:
    """It packs a row's numbers, its codes and its offset. A level never learned has code -1."""
    if not _are_known(schema, variables):
        return None
    steps = _Steps(schema, variables, learning=False)
    return steps.plan([*steps.features(), *steps.offset()])


def _are_known(schema: Schema, variables: Variables) -> bool:
    formula = schema.formula(variables)
    return not (formula and formula.has_dot) and schema.factors(variables).keys() <= {*variables.names}


class _Steps:
    """Writes the steps of one plan, and notes the columns that they read."""

    def __init__(
        self, schema: Schema, variables: Variables, learning: bool, target: str | None = None
    ) -> None:
        self._schema, self._variables, self._learning, self._target = schema, variables, learning, target
        self._formula, self._factors = schema.formula(variables), schema.factors(variables)
        self._places: dict[str, int] = {}

    def plan(self, steps: list[Step]) -> Plan:
        target = Y if self._target is None else self._column(self._target)
        closed = self._learning and self._formula is None
        return Plan(tuple(self._places), tuple(steps), named, target, closed, self._schema.skip_missing)

    def features(self) -> Iterator[Step]:
        variables, factors = self._variables, self._factors
        for name in variables.numeric:
            if self._formula is None:
                yield self.number(name, absent=_DAY_ZERO if name in variables.dates else 0.0)
            elif name in factors:
                yield from self._computed(factors[name])
            else:  # An instrument, which a prediction does not read.
                yield Step("constant", detail=0.0)
        for name in variables.categories:
            if self._formula is None or name in factors:
                yield self._level(factors.get(name) or Factor(name, (name,)))
            else:
                yield Step("constant", detail=float(variables.code_to_predict(name, ABSENT)))

    def target(self, factor: Factor | None) -> list[Step]:
        schema = self._schema
        steps = self._computed(factor) if factor else [_argument(Y)]
        if schema.two_labels or schema.many_labels:
            label = partial(_label, schema, self._variables)
            return [*steps, _coded(label, COMPUTED)] if factor and factor.compute else [_coded(label, Y)]
        low, high = schema.target_range
        return [*steps[:-1], steps[-1]._replace(bounds=(max(low, -LARGEST_VALUE), min(high, LARGEST_VALUE)))]

    def offset(self) -> Iterator[Step]:
        yield _argument(OFFSET)
        for factor in self._formula.offsets if self._formula else ():
            yield from self._computed(factor)
            yield _arithmetic("+")

    def role(self, role: Role) -> Step:
        place = W if role.column is None else self._column(role.column)
        action = role.action or ("integer" if role.code == "q" else "float")
        return Step(action, partial(_role, role), place, role.bounds)

    def number(self, column: str, written: bool = False, absent: Any = None) -> Step:
        dated = column in self._variables.dates
        # A column keeps to dates or to numbers, but a prediction may give a date as its days.
        only_dates = dated and self._learning
        action = "float" if only_dates else "written" if written else "number"
        read = partial(_number, not only_dates, dated, written)
        return Step(action, read, self._place(column), _ANY_NUMBER, None, absent)

    def _computed(self, factor: Factor) -> list[Step]:
        if (program := factor.compute) is None:
            return [self.number(factor.columns[0])]
        assert isinstance(program, Program)
        writers: dict[str, Callable[[Any], Step]] = {
            "column": partial(self.number, written=program.jumps),
            "number": lambda value: Step("constant", detail=float(value)),
            "apply": _arithmetic,
        }
        *steps, last = (writers[kind](value) for kind, value in program.steps)
        return [*steps, last._replace(bounds=_ANY_NUMBER)]

    def _level(self, factor: Factor) -> Step:
        step = _coded(
            partial(_level, self._variables, factor, self._learning), self._place(factor.columns[0])
        )
        step.detail[str] = dict(self._variables.codes[factor.name])
        return step if self._formula else step._replace(absent=ABSENT)

    def _place(self, column: str) -> int:
        return Y if column == self._target else self._column(column)

    def _column(self, column: str) -> int:
        return self._places.setdefault(column, FIRST_COLUMN + len(self._places))


def _argument(place: int) -> Step:
    return Step("number", partial(_number, True, False, False), place, _ANY_NUMBER)


def _arithmetic(name: str) -> Step:
    return Step(name, partial(apply_to_floats, name), arity(name), None, ufunc_of(name))


def _coded(code_of: Callable[[Any], int], place: int) -> Step:
    """A step that asks `code_of` once for each value that has a code."""
    codes: dict[type, dict[Any, int]] = {}

    def read(value: Any) -> int | None:
        if type(value) in codes and value in codes[type(value)]:
            return codes[type(value)][value]
        if is_missing(value):
            return None
        if (code := code_of(value)) >= 0 and type(value) in _REMEMBERED:
            codes.setdefault(type(value), {})[value] = code
        return code

    return Step("level", read, place, None, codes)


def _level(variables: Variables, factor: Factor, learning: bool, value: Any) -> int:
    column, codes = factor.columns[0], variables.codes[factor.name]
    level = level_in(factor, value, codes)
    if not learning:
        return variables.code_to_predict(factor.name, level)
    if is_date(value) and column not in variables.dates and column not in variables.codes:
        raise _NotOrdinary
    return codes[level]


def _label(schema: Schema, variables: Variables, value: Any) -> int:
    after, code = coded_label(schema, variables, "y", value)
    if after is not variables or is_date(value):
        raise _NotOrdinary
    return code


def _role(role: Role, value: Any) -> float | None:
    return None if is_missing(value) else role.read_value("", value)


def _number(takes_numbers: bool, takes_dates: bool, written: bool, value: Any) -> float | None:
    if is_missing(value):
        return None
    if not (takes_dates if (dated := is_date(value)) else takes_numbers):
        raise _NotOrdinary
    number = as_number("", value)
    if dated or not written:
        return number
    if type(exact := as_written(value)) is int and abs(exact) >= LONG:
        raise _NotOrdinary
    return float(exact)
