"""Between Python, NumPy and Arrow values, by way of buffers.

`pa.array`, `pa.scalar` and `to_numpy` import pandas where it is installed, which costs more time and
memory than reading a small file does.
"""

from __future__ import annotations

import contextlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

NUMBER, BOOLEAN, TEXT, DATE = "number", "bool", "text", "date"
LEVELS = pa.dictionary(pa.int32(), pa.string())
TYPES = {NUMBER: pa.float64(), BOOLEAN: pa.bool_(), TEXT: pa.string(), DATE: pa.timestamp("us")}

EMPTY = pa.RecordBatch.from_arrays([], names=[])


def _bits(flags: Any) -> pa.Buffer:
    return pa.py_buffer(np.packbits(np.asarray(flags, dtype=bool), bitorder="little"))


def array_of(values: Sequence[Any], kind: str) -> pa.Array:
    """An array of one kind, in which None is null. Dates are given as microseconds."""
    valid = _bits([value is not None for value in values]) if None in values else None
    if kind == TEXT:
        parts = [b"" if value is None else value.encode("utf-8", "replace") for value in values]
        offsets = np.cumsum([0, *map(len, parts)], dtype=np.int32)
        buffers = [pa.py_buffer(offsets), pa.py_buffer(b"".join(parts))]
    elif kind == BOOLEAN:
        buffers = [_bits(values)]
    elif kind == DATE:
        buffers = [pa.py_buffer(np.array([value or 0 for value in values], dtype=np.int64))]
    else:
        buffers = [pa.py_buffer(np.array(values, dtype=np.float64))]
    return pa.Array.from_buffers(TYPES[kind], len(values), [valid, *buffers])


def integers_of(values: Sequence[int | None]) -> pa.Array | None:
    """An array of 64-bit integers, signed if they can be. None if they fit neither kind."""
    valid = _bits([value is not None for value in values]) if None in values else None
    for dtype, kind in ((np.int64, pa.int64()), (np.uint64, pa.uint64())):
        with contextlib.suppress(OverflowError):
            data = pa.py_buffer(np.array([value or 0 for value in values], dtype=dtype))
            return pa.Array.from_buffers(kind, len(values), [valid, data])
    return None


def mask_of(flags: NDArray[np.bool_]) -> pa.Array:
    return pa.Array.from_buffers(pa.bool_(), len(flags), [None, _bits(flags)])


def true_rows(mask: pa.Array) -> NDArray[np.intp]:
    """The indices at which a boolean array without nulls is true."""
    if not len(mask):
        return np.empty(0, dtype=np.intp)
    bits = np.unpackbits(np.frombuffer(mask.buffers()[1], dtype=np.uint8), bitorder="little")
    return np.flatnonzero(bits[mask.offset : mask.offset + len(mask)])


def batch_of(arrays: Mapping[str, pa.Array]) -> pa.RecordBatch:
    names = [name.encode("utf-8", "replace").decode() for name in arrays]
    return pa.RecordBatch.from_arrays(list(arrays.values()), names=names)
