"""The rows of a Parquet file, a row group at a time."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import IO, Any

import pyarrow as pa
import pyarrow.parquet as pq

from .._values._arrow_types import is_extension
from .._values._structs import flat, leaves
from .._values._typed import rows_at_once
from ._joined import refuse_joined

# Every batch carries its column's whole dictionary, so one of many ids costs more than it saves.
_LARGEST_DICTIONARY = 1 << 15


class ParquetRows:
    """A file whose index has been read.

    Attributes
    ----------
    names
        Its columns, with the fields of structs as `outer.inner`.
    rows
        How many rows it has.
    """

    def __init__(self, file: IO[bytes], name: str) -> None:
        self._file = file
        self._index: Any = None
        parquet = self._opened([])
        self._index = parquet.metadata
        refuse_joined(file, name, b"PAR1PAR1", _end_of_rows(self._index))
        schema = parquet.schema_arrow
        self.names = [field.name for field, _ in leaves(schema)]
        self.rows: int = self._index.num_rows
        texts = {
            field.name
            for field in schema
            if field.type in (pa.string(), pa.large_string(), pa.string_view()) and not is_extension(field)
        }
        stored = (parquet.schema.column(place) for place in range(self._index.num_columns))
        self._texts = {
            column.name: place
            for place, column in enumerate(stored)
            if column.name == column.path and column.name in texts
        }

    def _opened(self, coded: Sequence[int]) -> pq.ParquetFile:
        return pq.ParquetFile(
            self._file,
            metadata=self._index,
            read_dictionary=coded,
            pre_buffer=False,
            buffer_size=1 << 18,
            # Spark's INT96 dates would overflow in nanoseconds, which end in 2262.
            coerce_int96_timestamp_unit="us",
        )

    def batches(
        self, names: list[str], coded: Sequence[str], start: int
    ) -> Generator[tuple[int, pa.RecordBatch], None, None]:
        """Batches of the columns `names`, each with its first row's index, from the group of row `start` on.

        Of the columns `coded`, text that is stored as codes into a small dictionary stays so.
        """
        first, opened, parquet = 0, None, None
        places = [self._texts[name] for name in coded if name in self._texts]
        for number in range(self._index.num_row_groups):
            group = self._index.row_group(number)
            if first + group.num_rows <= start:
                first += group.num_rows
                continue
            small = [place for place in places if _has_small_dictionary(group.column(place))]
            if parquet is None or small != opened:
                parquet, opened = self._opened(small), small
            for batch in parquet.iter_batches(rows_at_once(len(names)), [number], names, use_threads=False):
                yield first, flat(batch).select(names) if names else batch
                first += len(batch)


def _has_small_dictionary(column: Any) -> bool:
    """Not every writer says where the dictionary is, but codes take few bytes a row."""
    if (
        column.has_dictionary_page
        and column.data_page_offset - column.dictionary_page_offset > _LARGEST_DICTIONARY
    ):
        return False
    is_coded = any(encoding.endswith("DICTIONARY") for encoding in column.encodings)
    return is_coded and column.total_uncompressed_size <= _LARGEST_DICTIONARY + 1.5 * column.num_values


def _end_of_rows(metadata: Any) -> int:
    """The offset at which a Parquet file's rows end, as far as its index tells."""
    if not metadata.num_row_groups or not metadata.num_columns:
        return 0
    last = metadata.row_group(metadata.num_row_groups - 1).column(metadata.num_columns - 1)
    return max(0, int((last.dictionary_page_offset or last.data_page_offset) + last.total_compressed_size))
