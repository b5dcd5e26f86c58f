"""A condition that chooses rows: the formula's arithmetic, in which a column may also be compared with text.

A row meets it (1), fails it (0) or cannot be judged (NaN), for want of a value. As in SQL, one side of `|`
that is met decides, and so does one side of `&` that fails.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import FormulaError
from streaminfer.features._arithmetic import COMPARISONS, apply_exactly, apply_step, exact_literal
from streaminfer.features._comparing import Column, as_moment, compare, numbers_of
from streaminfer.features._exact import objects, written
from streaminfer.features._formula_factors import read_arithmetic
from streaminfer.features._formula_tokens import Tokens, spelled
from streaminfer.features._frames import read_frame
from streaminfer.features._series import Series

_HABITS = {
    "=": "Write == to compare.",
    "and": "Write & for 'and'.",
    "or": "Write | for 'or'.",
    "not": "Write != for 'is not', or (...) == False.",
    "~": "Write != for 'is not', or (...) == False.",
    "in": "Join comparisons with |, as in c == 'a' | c == 'b'.",
}


class Condition:
    """Text such as `country == 'FR' & ms > 0`, which is parsed and never executed.

    Attributes
    ----------
    text
        The condition, spaced in one way however it was typed.
    columns
        Those that it reads.
    labels, numeric
        The columns that it only matches with words, and those that it needs as numbers.
    """

    def __init__(self, text: str) -> None:
        tokens = Tokens(text, "condition")
        for token in tokens.all:
            if habit := _HABITS.get(token.text.lower()):
                raise tokens.error(habit, token.position)
        self._program = program = read_arithmetic(tokens)
        if tokens.peek().kind != "end":
            raise tokens.unexpected("a comparison, & or |")
        self.text = spelled(tokens.all[:-1], backticks=True)
        self.columns = tuple(dict.fromkeys(value for kind, value in program.steps if kind == "column"))
        if not self.columns or not (program.is_test or len(program.steps) == 1):
            raise tokens.error("A condition compares a column, as in ms > 0 or country == 'FR'.", 0)
        uses = list(self._uses(tokens))
        self.numeric = tuple(name for name in self.columns if (name, "number") in uses)
        self.labels = tuple(
            name for name in self.columns if {use for column, use in uses if column == name} == {"word"}
        )
        self._last: tuple[Any, Array] | None = None

    def _uses(self, tokens: Tokens) -> Iterator[tuple[str, str]]:
        """Each mention of a column, with what stands beside it: a "number", a "word" or something "open"."""
        steps = self._program.steps
        for index, (kind, value) in enumerate(steps):
            other, test = None, None
            for first in (index, index - 1):
                trio = steps[first : first + 3] if first >= 0 else ()
                if [step[0] == "apply" for step in trio] == [False, False, True] and trio[2][
                    1
                ] in COMPARISONS:
                    other, test = trio[first == index], trio[2][1]
            if kind == "text" and (other is None or other[0] != "column"):
                raise tokens.error(f"Text such as {value[:40]!r} can only be compared with a column.", 0)
            if kind == "column" and (other is None or other[0] == "number"):
                yield value, "number"
            elif kind == "column" and other:
                word = other[0] == "text" and test in ("==", "!=") and as_moment(other[1]) is None
                yield value, "word" if word else "open"

    def judge(self, table: Any) -> Array:
        """1, 0 or NaN for each row. A column that the table lacks is missing in every row."""
        if (last := self._last) is not None and last[0] is table:
            return last[1]
        frame = read_frame(table)
        absent = Series(np.full(frame.length, np.nan), "null")
        series = {name: frame.column(name) if name in frame.places else absent for name in self.columns}
        columns, exact = _columns(series)
        step = apply_exactly if exact else apply_step

        def apply(name: str, *values: Any) -> Any:
            if name in ("&", "|"):
                return _join(name, *map(_truth, values))
            if name in COMPARISONS and (result := compare(name, *values)) is not None:
                return result
            return step(name, *(numbers_of(value) for value in values))

        def literal(value: Any) -> Any:
            return value if isinstance(value, str) else exact_literal(value) if exact else np.float64(value)

        try:
            result = _truth(self._program.run(columns, literal, apply))
        except OverflowError:
            raise FormulaError(f"The condition {self.text} makes a number that is too large.") from None
        self._last = table, np.broadcast_to(result, frame.length)
        return self._last[1]


def _columns(series: dict[str, Series]) -> tuple[dict[str, Column], bool]:
    """The columns with their numbers as written, and whether one has an integer too long for a float."""
    read = {name: written(one, one.values) for name, one in series.items() if not one.labels}
    exact = any(long.any() for _, long in read.values())
    numbers = {
        name: objects(series[name], values, np.ones(len(values), dtype=bool)) if exact else values
        for name, (values, _) in read.items()
    }
    return {name: Column(name, one, numbers.get(name)) for name, one in series.items()}, exact


def _truth(value: Any) -> Array:
    numbers = np.asarray(numbers_of(value), dtype=np.float64)
    return np.where(np.isnan(numbers), np.nan, numbers != 0)


def _join(name: str, a: Array, b: Array) -> Array:
    decisive = float(name == "|")
    return np.where((a == decisive) | (b == decisive), decisive, a * b)
