"""Rows that stand for many: `frequency` counts a row's copies, and `trials` the tries behind its target."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._roles import COPIES, OUT_OF, SUCCESSES
from streaminfer.errors import DataError, LimitError
from streaminfer.features import _values as words
from streaminfer.features._roles import Columns, Role
from streaminfer.features._rows import Rows
from streaminfer.features._series import Series

FREQUENCY, TRIALS = "frequency", "trials"
"""The names of the two roles."""

_LARGEST_COUNT = 1e15
_MOST_REPEATS = 1e9
_AT_ONCE = 2**16


class Count(Role):
    def read_value(self, name: str, value: Any) -> float:
        if not (0 <= (count := words.as_number(name, value)) <= _LARGEST_COUNT and count % 1 == 0):
            raise DataError(_bad_count(name, count))
        return count

    def read_column(self, name: str, series: Series, reader: Columns) -> Array:
        values = reader.numbers(name, series)
        bad = (values < 0) | (values > _LARGEST_COUNT) | (values > np.floor(values))
        reader.fault(bad, lambda i: _bad_count(name, float(values[i])))
        return values


def _bad_count(name: str, count: float) -> str:
    hint = " For a fraction of a row, use weights." * bool(0 < count < _LARGEST_COUNT)
    return f"The count in {name!r} must be a whole number from 0 to 1e15, not {count:g}.{hint}".removesuffix(
        "."
    )


def are_bad_successes(successes: Any, trials: Any) -> Any:
    return (successes > trials) | (successes > np.floor(successes))


def bad_successes(name: str, successes: float, trials: float) -> str:
    return (
        f"With trials, the target {name!r} counts successes, and must be a whole number from 0 to the row's "
        f"{trials:g} trials, not {successes:g}"
    )


def copies_in(roles: Mapping[str, Any]) -> Any:
    """How many rows each stands for, from the values of its roles; the number 1 if it has neither."""
    return roles.get(FREQUENCY, 1) * roles.get(TRIALS, 1)


def expanded(rows: Rows, repeated: bool) -> Iterator[Rows]:
    """The rows that `rows` stand for. Each one's successes come before its failures.

    If they are not `repeated`, a distinct row comes once, with its `COPIES`, and weighs as they all do.
    """
    others = dict(rows.others or {})
    copies, trials = others.pop(FREQUENCY, np.ones(len(rows))), others.pop(TRIALS, None)
    if trials is not None and not repeated:
        others |= {OUT_OF: trials, SUCCESSES: rows.y}
    rows = replace(rows, others=others or None)
    if trials is not None:
        both = (copies[:, None] * np.column_stack([rows.y, trials - rows.y])).ravel()
        used = np.flatnonzero(both)
        rows, copies = replace(rows[used // 2], y=1.0 - used % 2), both[used]
    if not repeated:
        weight = copies if rows.weight is None else copies * rows.weight
        yield replace(rows, weight=weight, others={**(rows.others or {}), COPIES: copies})
        return
    if copies.max() > _MOST_REPEATS:
        raise LimitError(
            f"A row stands for {copies.max():,.0f} rows, and this model learns each copy in turn, up to "
            f"{_MOST_REPEATS:,.0f}. Only the default method on a likelihood takes counts of any size, and "
            "then without hac, half_life, alarms, absorbed effects or instruments."
        )
    ends = np.cumsum(copies.astype(np.int64))
    for start in range(0, ends[-1], _AT_ONCE):
        yield rows[np.searchsorted(ends, np.arange(start, min(start + _AT_ONCE, ends[-1])), side="right")]
