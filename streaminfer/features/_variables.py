"""The variables, category levels and target labels that a stream has shown."""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._records import record

ABSENT = ""
"""The level of a row that lacks a text column, in a model without a formula. It sorts first."""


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


def level_of(value: Any) -> str:
    """The text that names a value as a level: 2 and 2.0 are both "2"."""
    if isinstance(value, float | np.floating):
        number = float(value)
        return str(int(number)) if number.is_integer() and abs(number) < 1e16 else repr(number)
    return str(value)


def is_number(text: str) -> bool:
    try:
        return math.isfinite(float(text))
    except ValueError:
        return False


def in_order(levels: Sequence[str], by_value: bool) -> list[str]:
    """Levels sorted as text, or as numbers if `by_value` and all are."""
    if by_value and all(map(is_number, levels)):
        return sorted(levels, key=lambda level: (float(level), level))
    return sorted(levels)
