"""The scanner's columns as Arrow arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from . import _bytes

ABSENT = 2
"""In JSON, the gap of a key that is not there; that of `null` is 1."""

_LEVELS = pa.dictionary(pa.int32(), pa.string())
_KINDS = {pa.float64(): "f", pa.int64(): "w", pa.bool_(): "b", pa.string(): "s", _LEVELS: "d"}


class Field(NamedTuple):
    """A column to read.

    Attributes
    ----------
    place
        Its index in a row of CSV, or its key in JSON.
    type
        float64, bool (JSON only), string or a dictionary of strings. int64 admits only whole numbers, and
        gives them as float64.
    unquoted
        Its text is written as JSON's integers.
    """

    place: int | bytes
    type: pa.DataType
    unquoted: bool = False


class Scanned(NamedTuple):
    """A column. If it has nulls, `gaps` says how each row spelt one, from 1, or holds 0."""

    array: pa.Array
    gaps: NDArray[np.uint8] | None


def scan_csv(
    data: bytes,
    lines: int,
    fields: Sequence[Field],
    width: int,
    delimiter: str,
    mark: str,
    nulls: Sequence[str],
) -> list[Scanned] | None:
    """The `fields` of so many `lines` with `width` cells in each row, as pyarrow's parser would give them.

    `mark` is the decimal mark, and `nulls` are the spellings of a missing number.
    """
    if not _bytes.compiled:
        return None
    spellings = tuple(text.encode("utf-8", "replace") for text in nulls)
    dialect = width, delimiter.encode(), mark.encode(), spellings
    return _columns(_bytes.compiled.csv(data, lines, _plan(fields), *dialect), fields)


def scan_json(
    data: bytes, lines: int, fields: Sequence[Field], longest: int, deepest: int, other_keys: bool
) -> list[Scanned] | None:
    """The `fields` of so many `lines` of JSON, if none is past `longest` bytes or `deepest` brackets deep.

    `other_keys` says whether a line may have keys that are not among the fields.
    """
    if not _bytes.compiled:
        return None
    limits = min(longest, len(data)), deepest, other_keys
    return _columns(_bytes.compiled.json(data, lines, _plan(fields), *limits), fields)


def _plan(fields: Sequence[Field]) -> tuple[Any, ...]:
    return tuple((place, _KINDS[kind], unquoted) for place, kind, unquoted in fields)


def _columns(found: tuple[int, list[Any]] | None, fields: Sequence[Field]) -> list[Scanned] | None:
    if found is None:
        return None
    rows, columns = found
    return [_column(rows, _KINDS[field.type], *parts) for field, parts in zip(fields, columns, strict=True)]


def _column(
    rows: int, kind: str, values: bytes, spelt: bytes | None, offsets: bytes | None, text: bytes | None
) -> Scanned:
    gaps = None if spelt is None else np.frombuffer(spelt, dtype=np.uint8)
    valid = None if gaps is None else _bits(gaps == 0)
    if kind in "fw":
        array = pa.Array.from_buffers(pa.float64(), rows, [valid, pa.py_buffer(values)])
    elif kind == "b":
        array = pa.Array.from_buffers(pa.bool_(), rows, [valid, _bits(np.frombuffer(values, bool, rows))])
    else:
        texts = [pa.py_buffer(offsets or bytes(4)), pa.py_buffer(text or b"")]
        if kind == "s":
            array = pa.Array.from_buffers(pa.string(), rows, [valid, *texts])
        else:
            names = pa.Array.from_buffers(pa.string(), texts[0].size // 4 - 1, [None, *texts])
            array = pa.DictionaryArray.from_buffers(_LEVELS, rows, [valid, pa.py_buffer(values)], names)
    return Scanned(array, gaps)


def _bits(flags: NDArray[np.bool_]) -> pa.Buffer:
    return pa.py_buffer(np.packbits(flags, bitorder="little"))
