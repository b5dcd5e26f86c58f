"""The variables, category levels and target labels that a stream has shown."""

from __future__ import annotations

import functools
import math
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import replace
from decimal import Decimal
from typing import Any

import numpy as np

from streaminfer._records import later, record
from streaminfer.features._splines import Basis
from streaminfer.features._terms import Factor
from streaminfer.features._values import SHORT_FLOATS, as_written

ABSENT = ""
"""The level of a row that lacks a text column, in a model without a formula. It sorts first."""

_END = r"(-?(?:inf|\d+(?:\.\d+)?(?:e[+-]?\d+)?))"
_INTERVAL = re.compile(rf"[(\[]{_END}, {_END}[)\]]")


@record("variables")
class Variables:
    """Everything is in order of first appearance, and is only ever appended to."""

    names: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    levels: tuple[tuple[str, ...], ...] = ()
    dates: tuple[str, ...] = ()
    """Columns that came as dates, and were read as days since 1970."""
    dot: tuple[str, ...] | None = None
    """The columns that a formula's `.` stands for."""
    labels: tuple[Any, Any] = (None, None)
    """The two-valued target's labels that are coded 0 and 1; None until seen."""
    declared: tuple[tuple[str, tuple[str, ...]], ...] = later(2, ())
    """The categories that came with an order of their own, each with its levels in that order."""
    unaligned: tuple[str, ...] = later(2, ())
    """The columns and arguments that came with another pandas index than their table's."""
    classes: tuple[Any, ...] = later(2, ())
    """The labels of a target that may have any number of them."""
    bases: tuple[Basis, ...] = later(2, ())
    """One for each of the formula's splines, once their knots are fixed."""

    @functools.cached_property
    def numeric(self) -> tuple[str, ...]:
        return tuple(name for name in self.names if name not in self.codes)

    @functools.cached_property
    def codes(self) -> dict[str, dict[str, int]]:
        """Category -> level -> code."""
        return {
            name: {level: code for code, level in enumerate(levels)}
            for name, levels in zip(self.categories, self.levels, strict=True)
        }

    @functools.cached_property
    def positions(self) -> dict[str, int]:
        """Each variable's place among those of its kind."""
        return {name: i for names in (self.numeric, self.categories) for i, name in enumerate(names)}

    @functools.cached_property
    def _by_number(self) -> dict[str, dict[Decimal, str]]:
        return {name: by_number(codes) for name, codes in self.codes.items()}

    def sorted_levels(self, name: str, levels: Sequence[str], by_value: bool) -> list[str]:
        """`in_order`, but intervals that came as such, and so with an order, are sorted by their ends."""
        if any(name == ordered for ordered, _ in self.declared) and are_intervals(levels):
            return sorted(levels, key=lambda level: (*map(float, level[1:-1].split(", ")), level))
        return in_order(levels, by_value)

    def code_to_predict(self, name: str, level: str) -> int:
        """A level's code, or -1. A number finds its level in another spelling: 1 finds "01"."""
        codes = self.codes[name]
        if level not in codes and is_number(level):
            level = self._by_number[name].get(Decimal(level), level)
        return codes.get(level, -1)

    def dated(self, factors: Mapping[str, Factor]) -> dict[str, bool]:
        """Whether each column behind a numeric variable has come as dates. `factors` are the formula's."""
        columns = (c for name in self.numeric for c in (factors[name].columns if name in factors else [name]))
        return {column: column in self.dates for column in columns}

    def noting(
        self,
        dates: Iterable[str] = (),
        declared: Iterable[tuple[str, tuple[str, ...]]] = (),
        unaligned: Iterable[str] = (),
    ) -> Variables:
        """With those of these facts that are new. A category keeps the first order that it declared."""
        orders = dict(self.declared)
        facts: dict[str, Any] = {
            "dates": tuple(dict.fromkeys([*self.dates, *dates])),
            "declared": tuple((orders | dict(declared) | orders).items()),
            "unaligned": tuple(dict.fromkeys([*self.unaligned, *unaligned])),
        }
        return (
            self if all(getattr(self, key) == fact for key, fact in facts.items()) else replace(self, **facts)
        )

    def with_numbers(self, names: Sequence[str]) -> Variables:
        new = [name for name in names if name not in self.positions]
        return replace(self, names=(*self.names, *new)) if new else self

    def with_levels(self, name: str, levels: Sequence[str]) -> Variables:
        """Add the category if it is new, and those of `levels` that are."""
        known = self.codes.get(name)
        new = tuple(dict.fromkeys(level for level in levels if known is None or level not in known))
        if known is None:
            return replace(
                self,
                names=(*self.names, name),
                categories=(*self.categories, name),
                levels=(*self.levels, new),
            )
        if not new:
            return self
        at = self.positions[name]
        return replace(self, levels=(*self.levels[:at], self.levels[at] + new, *self.levels[at + 1 :]))


def level_of(value: Any, known: Container[str] = ()) -> str:
    """The text that names a value as a level: 2 and 2.0 are both "2".

    A float32 is named as it prints, unless it is `known` by all its digits, as in a version 1 checkpoint.
    """
    if isinstance(value, SHORT_FLOATS) and (widened := level_of(float(value))) in known:
        return widened
    if isinstance(value, (*SHORT_FLOATS, Decimal)):
        value = as_written(value)
    if isinstance(value, float | np.floating):
        number = float(value)
        return str(int(number)) if number.is_integer() and abs(number) < 1e16 else repr(number)
    return str(value)


def is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text)) and Decimal(text).is_finite()
    except (ValueError, ArithmeticError):
        return False


def by_number(levels: Iterable[str]) -> dict[Decimal, str]:
    """The levels that are numbers, by value, but for a value that several of them spell."""
    spellings: dict[Decimal, list[str]] = {}
    for level in filter(is_number, levels):
        spellings.setdefault(Decimal(level), []).append(level)
    return {value: levels[0] for value, levels in spellings.items() if len(levels) == 1}


def are_intervals(levels: Sequence[str]) -> bool:
    """Whether all are intervals of numbers, as pandas prints them."""
    return all(map(_INTERVAL.fullmatch, levels))


def in_order(levels: Sequence[str], by_value: bool) -> list[str]:
    """Levels sorted as text, or as numbers if `by_value` and all are."""
    if by_value and all(map(is_number, levels)):
        return sorted(levels, key=lambda level: (Decimal(level), level))
    return sorted(levels)
