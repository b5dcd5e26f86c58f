"""The role of a column of ids, and whole columns of them as keys. `_id_values` defines an id's key."""

from __future__ import annotations

import datetime
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._keyed._keys import mixed
from streaminfer.errors import DataError
from streaminfer.features._id_values import DIGITS, INSTANT, TEXT, key_of
from streaminfer.features._roles import Columns, Role
from streaminfer.features._series import to_arrow
from streaminfer.features._values import is_missing

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_FIRST_BYTES = np.array([2 ** (8 * count) - 1 for count in range(9)], dtype=np.uint64)
_LONG_TEXT = 128


class Id(Role):
    """A column of ids, whose values travel as int64 keys."""

    numeric = False
    code = "q"
    action = "id"

    def read_value(self, name: str, value: Any) -> int:
        try:
            return key_of(value)
        except ValueError as error:
            raise DataError(f"Column {name!r} {error}") from None

    def read_column(self, name: str, series: Any, reader: Columns) -> Array:
        """`series` is the column as the table holds it."""
        keys, gaps, faults = keys_of(series)
        reader.gap(name, gaps)
        if faults:
            reader.fault(
                np.isin(np.arange(len(keys)), list(faults)), lambda i: f"Column {name!r} {faults[i]}"
            )
        return keys

    def read(self, given: Any, reader: Columns) -> Array:
        return self.read_column(given, reader.raw(given), reader)


def keys_of(column: Any) -> tuple[Array, Array, dict[int, str]]:
    """A column's keys, which rows have no id, and what is wrong with any others, by row."""
    import pyarrow as pa

    if isinstance(getattr(column, "dtype", None), np.dtype) and column.dtype.kind in "iu":
        whole = np.asarray(column)
        if type(column) is not np.ma.MaskedArray and whole.ndim == 1 and _are_small(whole):
            return mixed(whole.astype(np.uint64)).view(np.int64), np.zeros(len(whole), dtype=bool), {}
    try:
        if _holds_odd_objects(column):
            return _one_by_one(list(column))
        array = to_arrow(column) if hasattr(column, "to_arrow") else column
        if not isinstance(array, pa.Array | pa.ChunkedArray):
            array = pa.array(array, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError):
        return _one_by_one(list(column))
    return _of_arrow(array)


def _holds_odd_objects(column: Any) -> bool:
    """Arrow would bring integers among floats to floats, and times among dates to dates."""
    if not (isinstance(column, list | tuple) or getattr(column, "dtype", None) is np.dtype(object)):
        return False
    kinds = set(map(type, column)) - {type(None)}
    return not (kinds <= {int} or kinds <= {datetime.date} or (str in kinds and kinds <= {str, float}))


def _are_small(whole: Array) -> bool:
    return bool(whole.min(initial=0) >= 0 and int(whole.max(initial=0)) < 10**DIGITS)


def _one_by_one(values: Any) -> tuple[Array, Array, dict[int, str]]:
    keys, gaps, faults = np.zeros(len(values), dtype=np.int64), np.zeros(len(values), dtype=bool), {}
    for row, value in enumerate(values):
        if is_missing(value):
            gaps[row] = True
            continue
        try:
            keys[row] = key_of(value)
        except ValueError as error:
            faults[row] = str(error)
    return keys, gaps, faults


def _flat(array: Any, dtype: Any) -> Array:
    """The values in a flat array's buffer, with zero for a null: `to_numpy` would import pandas."""
    values = np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]
    return np.where(_nulls(array), 0, values) if array.null_count else values


def _nulls(array: Any) -> Array:
    return _marks(array.is_null()) if array.null_count else np.zeros(len(array), dtype=bool)


def _marks(flags: Any) -> Array:
    bits = np.unpackbits(np.frombuffer(flags.buffers()[1], dtype=np.uint8), bitorder="little")
    return bits[flags.offset : flags.offset + len(flags)].view(bool)


def _of_arrow(array: Any) -> tuple[Array, Array, dict[int, str]]:
    import pyarrow as pa

    from streaminfer_connectors._values._arrow_types import in_one_piece, plain

    array = plain(in_one_piece(array))
    kind, types, gaps = array.type, pa.types, _nulls(array)
    if gaps.all():
        return np.zeros(len(array), dtype=np.int64), gaps, {}
    if types.is_dictionary(kind):
        if len(array.dictionary) > len(array):
            return _of_arrow(array.dictionary.take(array.indices))
        keys, absent, faults = _of_arrow(array.dictionary)
        codes = _flat(array.indices.cast(pa.int64()), np.int64)
        bad = np.flatnonzero(np.isin(codes, list(faults)) & ~gaps).tolist() if faults else []
        return keys[codes], gaps | absent[codes], {row: faults[codes[row]] for row in bad}
    if types.is_integer(kind):
        whole = _flat(array, f"{'i' if types.is_signed_integer(kind) else 'u'}{kind.byte_width}")
        words = mixed(whole.astype(np.uint64)) if _are_small(whole) else _of_texts(array, gaps)[0]
    elif types.is_string(kind) or types.is_large_string(kind) or types.is_string_view(kind):
        words, faults = _of_texts(array, gaps)
        return words.view(np.int64), gaps, faults
    elif types.is_date(kind) or types.is_timestamp(kind):
        array = array.cast(pa.timestamp("ms")) if types.is_date(kind) else array
        instants = _flat(array, np.int64).view(np.uint64) * np.uint64(_NANOSECONDS[array.type.unit])
        words = mixed(mixed(instants) ^ np.uint64(INSTANT))
    elif types.is_floating(kind):
        values = _flat(array, f"f{kind.byte_width}")
        gaps = gaps | np.isnan(values)
        values = np.where(gaps, 0, values)
        exact = (
            (values >= 0) & (values < 2.0 ** (np.finfo(values.dtype).nmant + 1)) & (values == np.rint(values))
        )
        if not exact.all():
            different, codes = np.unique(values, return_inverse=True)
            keys, _, faults = _one_by_one(different)
            bad = np.flatnonzero(np.isin(codes, list(faults))).tolist()
            return keys[codes], gaps, {row: faults[codes[row]] for row in bad}
        words = mixed(values.astype(np.uint64))
    else:
        return _one_by_one(array.to_pylist())
    return words.view(np.int64), gaps, {}


def _of_texts(array: Any, gaps: Array) -> tuple[Array, dict[int, str]]:
    """`word_of_text` for a whole column, eight bytes at a time, and the faults by row."""
    import pyarrow as pa
    import pyarrow.compute as pc

    array = array.cast(pa.large_string())
    _, offsets, data = array.buffers()
    ends = np.frombuffer(offsets, np.int64, array.offset + len(array) + 1)[array.offset :]
    starts, lengths = ends[:-1] - ends[0], np.diff(ends)
    text = np.zeros(ends[-1] - ends[0] + 16, dtype=np.uint8)
    text[:-16] = np.frombuffer(data or b"", np.uint8)[ends[0] : ends[-1]]
    eights = np.ndarray(len(text) - 7, "<u8", text, strides=(1,))

    words = mixed(lengths.astype(np.uint64) ^ np.uint64(TEXT))
    for done in range(0, min(lengths.max(), _LONG_TEXT), 8):
        rows = slice(None) if lengths.min() > done else np.flatnonzero(lengths > done)
        part = eights[starts[rows] + done] & _FIRST_BYTES[np.minimum(lengths[rows] - done, 8)]
        words[rows] = mixed(words[rows] ^ part)

    whole = _marks(pc.ascii_is_decimal(array)) & ~gaps & (lengths <= DIGITS)
    if (whole := whole & ((text[starts] != ord("0")) | (lengths == 1))).any():
        words[whole] = mixed(_flat(_picked(array, whole).cast(pa.uint64()), np.uint64))
    dated = (lengths >= 10) & (text[starts + 4] == ord("-")) & (text[starts + 7] == ord("-"))
    stops = starts + lengths
    floats = (lengths >= 3) & ((text[stops - 2] == ord(".")) | (text[stops - 3] == ord("+")))
    if not (odd := (dated | floats | (lengths > _LONG_TEXT)) & ~gaps).any():
        return words, {}
    coded = _picked(array, odd).dictionary_encode()
    (each, _, faults), codes = _one_by_one(coded.dictionary.to_pylist()), _flat(coded.indices, np.int32)
    words[odd], bad = each.view(np.uint64)[codes], np.isin(codes, list(faults))
    return words, dict(
        zip(np.flatnonzero(odd)[bad].tolist(), map(faults.__getitem__, codes[bad]), strict=True)
    )


def _picked(array: Any, rows: Array) -> Any:
    import pyarrow as pa

    bits = pa.py_buffer(np.packbits(rows, bitorder="little"))
    return array if rows.all() else array.filter(pa.Array.from_buffers(pa.bool_(), len(rows), [None, bits]))
