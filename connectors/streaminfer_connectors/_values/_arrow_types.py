"""Arrow's rarer types as its plain ones, for sources and for `learn_many` alike.

Intervals, periods, times of day and UUIDs become categories, named as they print.
"""

from __future__ import annotations

import json
import uuid
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from .._base import SourceError
from ._arrays import TEXT, array_of
from ._python import is_interval, is_label

_NAME, _DETAILS = b"ARROW:extension:name", b"ARROW:extension:metadata"


def labels_array(values: Sequence[Any]) -> pa.Array:
    """A category of values that are labels or None. One of intervals is ordered."""
    distinct = [value for value in dict.fromkeys(values) if value is not None]
    ordered = all(is_interval(value) for value in distinct)
    places = {value: place for place, value in enumerate(distinct)}
    names = array_of(list(map(str, distinct)), TEXT)
    indices = pa.array([places.get(value) for value in values], pa.int32())
    return pa.DictionaryArray.from_arrays(indices, names, ordered=ordered)


def is_extension(field: pa.Field) -> bool:
    """Also where the library that defines the type is not loaded, so that Arrow shows only its storage."""
    return isinstance(field.type, pa.BaseExtensionType) or _NAME in (field.metadata or {})


def plain(array: pa.Array, field: pa.Field | None = None) -> pa.Array:
    """`array` in a type and a layout that all of Arrow's functions take. `field` may name its extension."""
    kind, types = array.type, pa.types
    if isinstance(kind, pa.BaseExtensionType):
        details = kind.__arrow_ext_serialize__() if isinstance(kind, pa.ExtensionType) else b""
        return _extension(kind.extension_name, details, array.storage)
    if field is not None and is_extension(field):
        return _extension(field.metadata[_NAME].decode(), field.metadata.get(_DETAILS, b""), array)
    if types.is_run_end_encoded(kind):
        import pyarrow.compute as pc

        return plain(pc.run_end_decode(array))
    if types.is_string_view(kind):
        return array.cast(pa.large_string())
    if types.is_time(kind):
        return _labelled(array, lambda time: time.as_py())
    if types.is_dictionary(kind) and (values := plain(array.dictionary)).type != kind.value_type:
        values = values.dictionary_decode() if types.is_dictionary(values.type) else values
        ordered = kind.ordered or getattr(kind.value_type, "extension_name", "") == "pandas.interval"
        return pa.DictionaryArray.from_arrays(array.indices, values, ordered=ordered)
    return array


def in_one_piece(column: pa.Array | pa.ChunkedArray) -> pa.Array:
    """A column's chunks as one array."""
    if not isinstance(column, pa.ChunkedArray):
        return column
    if column.num_chunks == 1:
        return column.chunk(0)
    if pa.types.is_dictionary(column.type):
        # Arrow cannot join dictionaries that hold a null, or whose levels together outgrow the codes' type.
        kind = pa.dictionary(pa.int32(), column.type.value_type, column.type.ordered)
        column = pa.chunked_array([_with_nulls_in_codes(chunk, kind) for chunk in column.chunks], kind)
    return column.combine_chunks()


def _with_nulls_in_codes(array: pa.DictionaryArray, kind: pa.DictionaryType) -> pa.DictionaryArray:
    codes, levels = array.indices.cast(kind.index_type), array.dictionary
    if levels.null_count:
        levels = levels.dictionary_encode()
        codes, levels = levels.indices.take(codes), levels.dictionary
    return pa.DictionaryArray.from_arrays(codes, levels, ordered=kind.ordered)


def _extension(name: str, details: bytes, storage: pa.Array) -> pa.Array:
    if name == "arrow.bool8":
        return storage.cast(pa.bool_())
    if name == "arrow.uuid":
        return _labelled(storage, lambda data: uuid.UUID(bytes=data.as_py()))
    if name not in ("pandas.period", "pandas.interval"):
        return plain(storage)
    try:
        import pandas

        settings = json.loads(details)
        if name == "pandas.period":
            return _labelled(
                storage, lambda number: pandas.Period(ordinal=number.as_py(), freq=settings["freq"])
            )
        ends = list(zip(*(side.to_pylist() for side in storage.flatten()), strict=True))
        known = {
            pair: None if None in pair else pandas.Interval(*pair, settings["closed"]) for pair in set(ends)
        }
        return labels_array([known[pair] for pair in ends])
    except ImportError:
        raise SourceError(f"A column of type {name} needs pandas: pip install pandas.") from None
    except (ValueError, TypeError, KeyError, AttributeError) as error:
        raise SourceError(f"A column of type {name} cannot be read: {error}.") from None


def _labelled(array: pa.Array, label: Any) -> pa.Array:
    encoded = array.dictionary_encode()
    names = array_of([str(label(value)) for value in encoded.dictionary], TEXT)
    return pa.DictionaryArray.from_arrays(encoded.indices, names)


def of_polars(series: Any) -> pa.Array:
    """A Polars column. Arrow has no 128-bit integers, so those become its 64-bit ones, or its decimals."""
    kind = str(series.dtype)
    if "Int128" not in kind:
        return series.to_arrow()
    if kind.startswith("Struct"):
        fields = series.struct.unnest()
        return pa.StructArray.from_arrays(list(map(of_polars, fields)), fields.columns)
    if kind not in ("Int128", "UInt128"):  # A list of them, which can be no term.
        return pa.array([[]] * len(series), pa.list_(pa.null()))
    if (short := series.cast(int, strict=False)).null_count() == series.null_count():
        return short.to_arrow()
    return series.cast(str).to_arrow().cast(pa.large_string()).cast(pa.decimal256(39, 0))


def of_pandas(series: Any) -> pa.Array | pa.ChunkedArray:
    """A pandas column, which may be sparse, or hold objects that Arrow has no type for."""
    values = np.asarray(series) if is_sparse(series.dtype) else series
    return of_objects(values) if values.dtype == object else pa.array(values, from_pandas=True)


def of_objects(values: Any) -> pa.Array | pa.ChunkedArray:
    """Python's objects, in which NaN is null."""
    if is_label(next(filter(_is_set, values), None)) and all(map(is_label, filter(_is_set, values))):
        return labels_array([value if is_label(value) else None for value in values])
    return pa.array(values, from_pandas=True)


def is_sparse(dtype: Any) -> bool:
    return type(dtype).__name__ == "SparseDtype"


def _is_set(value: Any) -> bool:
    absent = value is None or type(value).__name__ in ("NAType", "NaTType")
    return not absent and not (isinstance(value, float) and value != value)
