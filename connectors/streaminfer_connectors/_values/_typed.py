"""Batches that come with types: choose their columns, and hold each to its kind."""

from __future__ import annotations

import pyarrow as pa

from . import _numbers
from ._arrays import BOOLEAN, DATE, NUMBER, TEXT, batch_of
from ._arrow_types import plain
from ._columns import Columns
from ._names import quote

BATCH_ROWS = 1 << 16
_BATCH_CELLS = 1 << 20


def rows_at_once(width: int) -> int:
    """How many rows of `width` columns go in one batch."""
    return max(256, min(BATCH_ROWS, _BATCH_CELLS // max(1, width)))


def select_typed(
    batch: pa.RecordBatch, selected: dict[str, int | None], columns: Columns, where: str
) -> pa.RecordBatch:
    """The `selected` columns of `batch`, under their names."""
    arrays = {}
    for name, index in selected.items():
        array = pa.nulls(len(batch)) if index is None else plain(batch.column(index), batch.field(index))
        if array.null_count < len(array) and (kind := _kind(array.type)):
            if kind == TEXT and columns.kind(name) is None:
                _warn_of_numbers(name, array, columns)
            columns.require(name, kind, where)
        arrays[name] = array
    return batch_of(arrays or {"": pa.nulls(len(batch))})


def _kind(held: pa.DataType) -> str | None:
    types = pa.types
    if types.is_integer(held) or types.is_floating(held) or types.is_decimal(held):
        return NUMBER
    if types.is_timestamp(held) or types.is_date(held):
        return DATE
    if types.is_string(held) or types.is_large_string(held) or types.is_dictionary(held):
        return TEXT
    return BOOLEAN if types.is_boolean(held) else None


def _warn_of_numbers(name: str, array: pa.Array, columns: Columns) -> None:
    sample = [value for value in array[:200].to_pylist() if isinstance(value, str)]
    numbers = list(filter(_numbers.is_number, sample))
    if 2 * len(numbers) > len(sample):
        columns.notify_once(
            f"Column {quote(name)} holds numbers as text, such as {quote(numbers[0])}, and is read as a "
            "category. Convert them if it is not one."
        )
