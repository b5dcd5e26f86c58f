"""A column's values as they were written, for levels and comparisons, where the last digit counts."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array
from streaminfer.features._series import Series, floats_by_text
from streaminfer.features._values import LONG, as_written


def coded(series: Series) -> Series:
    """A column of any kind as codes and labels."""
    if series.kind in ("text", "mixed"):
        return series
    present = ~np.isnan(series.values)
    values = (series.values if series.original is None else series.original())[present]
    codes = np.full(len(present), -1)
    if values.dtype == object:
        # The type is part of the key: NumPy finds an integer equal to the float nearest to it.
        places: dict[tuple[type, object], int] = {}
        codes[present] = [places.setdefault((type(value), value), len(places)) for value in values]
        return Series(codes, "text", [v if isinstance(v, np.floating) else as_written(v) for _, v in places])
    distinct, codes[present] = np.unique(values, return_inverse=True)
    if series.kind == "bool":
        distinct = distinct.astype(bool)
    short = distinct.dtype.kind == "f" and distinct.itemsize < 8
    return Series(codes, "text", list(distinct) if short else distinct.tolist())


def written(series: Series, values: Array) -> tuple[Array, Array]:
    """The column's `values` as written, and the rows in which it has an integer too long for a float."""
    long = np.zeros(len(values), dtype=bool)
    if series.original is None:
        return values, long
    original, present = series.original(), np.isfinite(values)
    if original.dtype.kind in "iu":
        return values, np.abs(values) >= LONG
    values = values.copy()
    if original.dtype == np.float32:
        import pyarrow as pa

        data = pa.py_buffer(original[present])
        values[present] = floats_by_text(pa.Array.from_buffers(pa.float32(), present.sum(), [None, data]))
    else:
        values[present] = numbers = [as_written(value) for value in original[present]]
        long[present] = [type(number) is int and abs(number) >= LONG for number in numbers]
    return values, long


def objects(series: Series, values: Array, rows: Array) -> Array:
    """The marked rows as Python's numbers. `values` are the column's as written."""
    result = values[rows].astype(object)
    if series.original is not None:
        present, original = np.isfinite(values[rows]), series.original()[rows]
        whole = original.dtype.kind in "iu"
        result[present] = (
            original[present].astype(object) if whole else list(map(as_written, original[present]))
        )
    return result
