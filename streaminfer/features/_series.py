"""One column of any kind of table, as floats or as codes and labels."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import DataError
from streaminfer.features._values import as_days, dates_and_numbers, is_missing
from streaminfer_connectors._values._python import is_label

_UNITS_IN_A_DAY = {"s": 86_400.0, "ms": 86_400e3, "us": 86_400e6, "ns": 86_400e9}


@dataclass(frozen=True)
class Series:
    """A column. Text has `labels`, and `values` that index them (-1 if missing); the rest has floats."""

    values: Array
    kind: str = "number"
    """One of number, bool, date, text, mixed (text and numbers) and null."""
    labels: Sequence[Any] = ()
    original: Callable[[], Array] | None = None
    """Gives numbers in the type that they came in, if that is not float64. Missing rows may hold anything."""
    ordered: bool = False
    """Whether `labels` are in an order that the column declares."""
    complete: bool = False
    """Whether its type alone shows that no number is missing or too large."""


def is_from(value: Any, module: str, *classes: str) -> bool:
    """`isinstance` that does not import `module`."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in classes))


def to_arrow(column: Any) -> Any:
    """A column that has a `to_arrow` method, as Polars' have."""
    from streaminfer_connectors._values._arrow_types import of_polars

    return of_polars(column) if is_from(column, "polars", "Series") else column.to_arrow()


def floats(values: Array) -> Array:
    if isinstance(values, np.ma.MaskedArray):
        return np.ma.filled(values.astype(np.float64), np.nan)
    return np.asarray(values, dtype=np.float64)


def read_series(column: Any, name: str) -> Series:
    if is_from(column, "pyarrow", "Array", "ChunkedArray"):
        return _from_arrow(column, name)
    if is_from(column, "pandas", "Series"):
        if isinstance(column.dtype, np.dtype) or type(column.dtype).__name__ == "SparseDtype":
            column = np.asarray(column)
        elif column.dtype.name == "category" and (series := _from_categorical(column.array)):
            return series
        else:
            return _from_objects(column, name)
    elif hasattr(column, "to_arrow") and not hasattr(column, "columns"):
        return _from_arrow(to_arrow(column), name)
    if not isinstance(column, np.ndarray):
        column = np.array(column, dtype=object if isinstance(column, list | tuple) else None)
    if column.ndim == 2 and column.shape[1] == 1:
        column = column[:, 0]
    if column.ndim != 1:
        raise DataError(f"Column {name!r} must be one value a row, but has shape {column.shape}")
    if column.dtype.kind == "b":
        return Series(floats(column), "bool")
    if column.dtype.kind in "fiu":
        wide = column.dtype.kind == "f" and column.itemsize >= 8
        return Series(floats(column), original=None if wide else functools.partial(np.asarray, column))
    if column.dtype.kind == "M":
        return Series((column - np.datetime64(0, "s")) / np.timedelta64(1, "D"), "date")
    return _from_objects(column, name)


def _from_categorical(column: Any) -> Series | None:
    """A pandas categorical of text keeps its own codes. None for any other."""
    labels = column.categories.tolist()
    if not (all(type(label) is str for label in labels) and column.codes.max(initial=-1) >= 0):
        return None
    return Series(column.codes.astype(np.int32), "text", labels, ordered=bool(column.ordered))


def _from_objects(column: Any, name: str) -> Series:
    import pyarrow as pa

    from streaminfer_connectors._values._arrow_types import of_objects

    loose = isinstance(column, np.ndarray) and column.dtype == object
    try:
        series = _from_arrow(of_objects(column) if loose else pa.array(column, from_pandas=True), name)
    except (pa.ArrowException, OverflowError, TypeError):
        series = _one_by_one([None if is_missing(value) else value for value in column], name)
        column, loose = np.asarray(column, dtype=object), True
    if loose and series.kind == "date":
        kinds = dict(zip(map(type, present := column[~np.isnan(series.values)]), present, strict=True))
        if any(as_days(value) is None for value in kinds.values()):
            rows = [i for i, value in enumerate(column) if not is_missing(value) and as_days(value) is None]
            raise DataError(dates_and_numbers(name), rows)
    return replace(series, original=lambda: column) if loose and series.kind == "number" else series


def _one_by_one(values: list[Any], name: str) -> Series:
    """Values that Arrow finds no one type for."""
    values = [str(value) if is_label(value) else value for value in values]
    if any(isinstance(value, str) for value in values):
        codes: dict[Any, int] = {}
        indices = [-1 if value is None else codes.setdefault(value, len(codes)) for value in values]
        return Series(np.array(indices), "mixed", list(codes))
    try:
        days = [as_days(value) for value in values]
        numbers = [
            np.nan if v is None else float(v) if d is None else d for v, d in zip(values, days, strict=True)
        ]
    except (TypeError, ValueError, OverflowError) as error:
        raise DataError(f"Column {name!r} holds a value that is neither a number nor text: {error}") from None
    return Series(np.array(numbers), "number" if days.count(None) == len(days) else "date")


def _from_arrow(column: Any, name: str) -> Series:
    import pyarrow as pa

    from streaminfer_connectors._values._arrow_types import in_one_piece, plain

    column = plain(in_one_piece(column))
    kind, types = column.type, pa.types
    if column.null_count == len(column):
        return Series(np.full(len(column), np.nan), "null")
    if types.is_boolean(kind) or types.is_float64(kind):
        return Series(_arrow_floats(column), "bool" if types.is_boolean(kind) else "number")
    if types.is_floating(kind) or types.is_integer(kind):
        original = functools.partial(_arrow_values, column, _dtype(kind), 0)
        complete = types.is_integer(kind) and not column.null_count
        return Series(_arrow_floats(column), original=original, complete=complete)
    if types.is_decimal(kind):
        return Series(floats_by_text(column), original=functools.cache(lambda: np.array(column.to_pylist())))
    if types.is_date(kind):
        column = column.cast(pa.timestamp("ms"))
    if types.is_timestamp(column.type) or types.is_duration(kind):
        return Series(_arrow_floats(column.view(pa.int64())) / _UNITS_IN_A_DAY[column.type.unit], "date")
    if types.is_string(column.type) or types.is_large_string(column.type):
        column = column.dictionary_encode()
    if not types.is_dictionary(column.type):
        raise DataError(f"Column {name!r} has type {kind}, which is neither a number, text nor a date")
    labels = column.dictionary.to_pylist()
    if types.is_floating(held := column.dictionary.type):
        labels = [label and _dtype(held)(label) for label in labels]
    codes = _arrow_values(column.indices, _dtype(column.type.index_type), -1, np.int32)
    if gaps := [code for code, label in enumerate(labels) if is_missing(label)]:
        codes = np.where(np.isin(codes, gaps), -1, codes)
    return Series(codes, "text", labels, ordered=column.type.ordered)


@functools.cache
def _dtype(kind: Any) -> type:
    """NumPy's type for one of Arrow's integers or floats."""
    letter = {"i": "i", "u": "u"}.get(str(kind)[0], "f")
    return np.dtype(f"{letter}{kind.byte_width}").type


def floats_by_text(column: Any) -> Array:
    """The float nearest to each value as it prints, which Arrow's own cast of a decimal may miss."""
    import pyarrow as pa

    return _arrow_floats(column.cast(pa.large_string()))


def _arrow_floats(column: Any) -> Array:
    import pyarrow as pa

    if pa.types.is_integer(column.type) or column.type == pa.float32():
        return _arrow_values(column, _dtype(column.type), np.nan, np.float64)
    if column.type != pa.float64():
        column = column.cast(pa.float64(), safe=False)
    return _arrow_values(column, np.float64, np.nan)


def _arrow_values(column: Any, dtype: type, null: float, wanted: type | None = None) -> Array:
    """The values of a flat array, in any `wanted` type, from its buffers: `to_numpy` would import pandas."""
    import pyarrow as pa

    validity, data = column.buffers()
    rows = slice(column.offset, column.offset + len(column))
    values: Array = np.frombuffer(data, dtype=dtype, count=rows.stop)[rows]
    if wanted is not None and wanted is not dtype:
        # Arrow's pool reuses its memory, where `malloc` would get fresh pages for each batch.
        room: Array = np.frombuffer(pa.allocate_buffer(len(values) * np.dtype(wanted).itemsize), dtype=wanted)
        with np.errstate(invalid="ignore"):  # A missing row may hold anything.
            room[:], values = values, room
    if not column.null_count:
        return values
    valid = np.unpackbits(np.frombuffer(validity, dtype=np.uint8), count=rows.stop, bitorder="little")[rows]
    return np.where(valid, values, values.dtype.type(null))
