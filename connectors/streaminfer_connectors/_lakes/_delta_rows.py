"""The rows of one Parquet file of a Delta table, under the table's names and types.

The library's own scan gives rows in no fixed order, so a position could not be kept in it.
"""

from __future__ import annotations

from collections.abc import Generator, Iterable

import pyarrow as pa

from .._stores._store import Store
from .._values._typed import rows_at_once


def delta_rows(
    store: Store,
    path: str,
    schema: pa.Schema,
    mapping: str,
    partition: dict[str, pa.Scalar],
    kept: pa.Array | None,
    names: list[str],
) -> Generator[pa.RecordBatch, None, None]:
    """The columns `names` of a file.

    Parameters
    ----------
    mapping
        How a file's columns are matched with the table's: by its names ("none"), or by a "name" or an "id"
        that stays when a column is renamed.
    partition
        The values that all the file's rows share, which the log holds in place of the file.
    kept
        Whether each row is still in the table. Rows past its end are.
    """
    import pyarrow.parquet as pq

    fields = [schema.field(name) for name in names]
    with store.open(path) as file:
        parquet = pq.ParquetFile(
            file, pre_buffer=False, buffer_size=1 << 20, coerce_int96_timestamp_unit="us"
        )
        stored = {
            f.name: _stored(f, parquet.schema_arrow, mapping) for f in fields if f.name not in partition
        }
        read, first = [name for name in stored.values() if name is not None], 0
        for batch in parquet.iter_batches(rows_at_once(len(names)), columns=read, use_threads=False):
            size, arrays = len(batch), []
            for field in fields:
                if field.name in partition:
                    arrays.append(pa.repeat(partition[field.name], size).cast(field.type))
                else:
                    name = stored[field.name]
                    arrays.append(_conformed(None if name is None else batch[name], field, mapping, size))
            rows = pa.RecordBatch.from_arrays(arrays, names)
            if kept is not None and len(mask := kept[first : first + size]):
                rows = rows.filter(pa.concat_arrays([mask, pa.repeat(True, size - len(mask))]))
            first += size
            yield rows


def _stored(field: pa.Field, among: Iterable[pa.Field], mapping: str) -> str | None:
    """A column's name in a file, or None if the file was written before the column was added."""
    about = field.metadata or {}
    if mapping == "id":
        wanted = about[b"delta.columnMapping.id"]
        return next((f.name for f in among if (f.metadata or {}).get(b"PARQUET:field_id") == wanted), None)
    name = about[b"delta.columnMapping.physicalName"].decode() if mapping == "name" else field.name
    return next((f.name for f in among if f.name.lower() == name.lower()), None)


def _conformed(array: pa.Array | None, field: pa.Field, mapping: str, size: int) -> pa.Array:
    if array is None:
        return pa.nulls(size, field.type)
    if pa.types.is_struct(field.type):
        children = dict(zip((child.name for child in array.type), array.flatten(), strict=True))
        inner = [
            _conformed(children.get(_stored(f, array.type, mapping)), f, mapping, size) for f in field.type
        ]
        return pa.StructArray.from_arrays(inner, [f.name for f in field.type], mask=array.is_null())
    if pa.types.is_nested(field.type):
        return array
    return array.cast(field.type, safe=not pa.types.is_timestamp(field.type))
