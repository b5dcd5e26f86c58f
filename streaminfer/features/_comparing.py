"""Comparisons in a condition on rows that involve text: words, dates in quotes, and columns of labels."""

from __future__ import annotations

import datetime
import operator
import re
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from numbers import Number
from typing import Any, NamedTuple

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import FormulaError
from streaminfer.features._arithmetic import COMPARISONS
from streaminfer.features._series import Series
from streaminfer.features._values import as_days
from streaminfer.features._variables import is_number, level_of

_PLAIN = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_PLAIN |= {"==": operator.eq, "!=": operator.ne}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_TRUTHS = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}


class Column(NamedTuple):
    """`numbers` are its values as written, or None if it holds labels."""

    name: str
    series: Series
    numbers: Array | None

    def by_label(self, read: Callable[[str], float]) -> Array:
        """`read` of each row's label, and NaN where it has none."""
        codes = self.series.values
        results = np.full(len(self.series.labels) + 1, np.nan)
        for code in np.unique(codes[codes >= 0]):
            results[code] = read(_composed(level_of(self.series.labels[code])))
        return results[codes]

    def refusal(self, held: str, wanted: str) -> FormulaError:
        return FormulaError(f"Column {self.name!r} holds {held}, but the condition {wanted}.")


def _composed(text: str) -> str:
    return unicodedata.normalize("NFC", text)


def as_moment(text: str) -> float | None:
    """An ISO date, with or without a time, as days since 1970. Anything else is None."""
    try:
        return as_days(datetime.datetime.fromisoformat(text)) if re.match(r"\d{4}-\d\d-\d\d", text) else None
    except ValueError:
        return None


def numbers_of(value: Any) -> Any:
    """A value for arithmetic. A column of labels will do if they all spell numbers or truths."""
    if not isinstance(value, Column):
        return value

    def read(label: str) -> float:
        if not is_number(label) and label.lower() not in _TRUTHS:
            raise value.refusal(f"text, such as {label[:40]!r}", "needs numbers there. Put text in quotes")
        return float(_TRUTHS.get(label.lower(), label))

    return value.by_label(read) if value.numbers is None else value.numbers


def compare(test: str, left: Any, right: Any) -> Array | None:
    """1, 0 or NaN for each row; None if both sides are to be taken as numbers."""
    if isinstance(left, str):
        test, left, right = _MIRRORED.get(test, test), right, left
    if isinstance(right, str):
        return _with_text(test, left, _composed(right))
    for one, other in ((left, right), (right, left)):
        # Without quotes, 2024-03-31 is a subtraction, and would be taken for a day in 1975.
        if isinstance(one, Column) and one.series.kind == "date" and isinstance(other, Number):
            raise one.refusal("dates", "compares it with a number. Write a date in quotes, as '2024-03-31'")
    if all(isinstance(side, Column) and side.numbers is None for side in (left, right)):
        labels = {_composed(level_of(label)) for side in (left, right) for label in side.series.labels}
        if test in ("==", "!=") or not all(map(is_number, labels)):
            ranks = {label: float(rank) for rank, label in enumerate(sorted(labels))}
            return COMPARISONS[test](left.by_label(ranks.__getitem__), right.by_label(ranks.__getitem__))
    return None


def _with_text(test: str, column: Column, text: str) -> Array:
    kind, moment = column.series.kind, as_moment(text)
    if column.numbers is None:
        return column.by_label(_judge_of_labels(test, column, text))
    if kind == "null":
        return column.series.values
    if kind == "date":
        if moment is None:
            raise column.refusal("dates", f"compares it with {text[:40]!r}. Write a date as '2024-03-31'")
        return COMPARISONS[test](column.series.values, moment)
    if kind == "bool" and text.lower() in _TRUTHS:
        return COMPARISONS[test](column.series.values, _TRUTHS[text.lower()])
    if not is_number(text):
        held = "true and false" if kind == "bool" else "numbers"
        raise column.refusal(held, f"compares it with {text[:40]!r}")
    return COMPARISONS[test](column.numbers, int(text) if text.isdecimal() else float(text))


def _judge_of_labels(test: str, column: Column, text: str) -> Callable[[str], float]:
    """Labels are ordered as the column declares, or else as dates or numbers if `text` is one, or as text."""
    holds, moment = _PLAIN[test], as_moment(text)
    order = [_composed(level_of(label)) for label in column.series.labels] if column.series.ordered else []

    def judge(label: str) -> float:
        if moment is not None and (own := as_moment(label)) is not None:
            return holds(own, moment)
        if label.lower() in ("true", "false") and text.lower() in _TRUTHS:
            return holds(_TRUTHS[label.lower()], _TRUTHS[text.lower()])
        if test in ("==", "!="):
            return holds(label, text)
        if text in order:
            return holds(order.index(label), order.index(text))
        if moment is not None:
            raise column.refusal(f"text, such as {label[:40]!r}", "needs dates there")
        if is_number(text) and is_number(label):
            return holds(Decimal(label), Decimal(text))
        return holds(label, text)

    return judge
