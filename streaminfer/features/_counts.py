"""Rows that stand for many: `frequency` counts a row's copies, and `trials` the tries behind its target."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._keyed._keys import mixed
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


def expanded(parts: Iterable[Rows], repeated: bool, done: int) -> Iterator[Rows]:
    """The rows that `parts` stand for, which follow `done` such rows.

    If they are not `repeated`, a distinct row comes once, with its `COPIES`, and weighs as they all do.
    """
    for rows in parts:
        others = dict(rows.others or {})
        copies, trials = others.pop(FREQUENCY, np.ones(len(rows))), others.pop(TRIALS, None)
        rows = replace(rows, others=others or None)
        for piece in _in_turn(rows, copies, trials, done) if repeated else [_at_once(rows, copies, trials)]:
            done += len(piece)
            yield piece


def _at_once(rows: Rows, copies: Array, trials: Array | None) -> Rows:
    if trials is not None:
        both = (copies[:, None] * np.column_stack([rows.y, trials - rows.y])).ravel()
        used = np.flatnonzero(both)
        rows = replace(rows, others={**(rows.others or {}), OUT_OF: trials, SUCCESSES: rows.y})
        rows, copies = replace(rows[used // 2], y=1.0 - used % 2), both[used]
    weight = copies if rows.weight is None else copies * rows.weight
    return replace(rows, weight=weight, others={**(rows.others or {}), COPIES: copies})


def _in_turn(rows: Rows, copies: Array, trials: Array | None, done: int) -> Iterator[Rows]:
    """A row's successes fall among its trials as if by chance. In runs, they would look like drift."""
    counts = copies if trials is None else copies * trials
    if counts.max() > _MOST_REPEATS:
        raise LimitError(
            f"A row stands for {counts.max():,.0f} rows, and this model learns each copy in turn, up to "
            f"{_MOST_REPEATS:,.0f}. Only the default method on a likelihood takes counts of any size, and "
            "then without hac, half_life, alarms, absorbed effects or instruments."
        )
    edges = np.r_[0, np.cumsum(counts.astype(np.int64))]
    for start in range(0, edges[-1], _AT_ONCE):
        places = np.arange(start, min(start + _AT_ONCE, edges[-1]))
        owners = np.searchsorted(edges, places, side="right") - 1
        piece = rows[owners]
        if trials is not None:
            sizes = trials[owners].astype(np.int64)
            within = (places - edges[owners]) % sizes
            piece = replace(piece, y=1.0 * (_shuffled(within, sizes, done + places - within) < piece.y))
        yield piece


def _shuffled(places: Array, sizes: Array, keys: Array) -> Array:
    """Where each of `places` goes when `range(size)` is shuffled by its key, without holding that range.

    It is a Feistel network on the next power of 4, applied again until the result is in range.
    """
    bits = np.maximum((np.frexp(sizes - 1)[1] + 1) // 2, 1).astype(np.uint64)
    result, seeds = places.astype(np.uint64), mixed(keys.astype(np.uint64))
    moving = np.flatnonzero(sizes > 1)
    while len(moving):
        half, seed = bits[moving], seeds[moving]
        mask = (np.uint64(1) << half) - np.uint64(1)
        left, right = result[moving] >> half, result[moving] & mask
        for turn in range(8):  # After 4 turns, neighbours still stay together too often.
            left, right = right, left ^ (mixed(seed + right + np.uint64(turn << 32)) & mask)
        result[moving] = left << half | right
        moving = moving[result[moving] >= sizes[moving]]
    return result
