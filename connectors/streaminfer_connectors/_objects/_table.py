"""Arrow tables and readers, data frames, and anything else that exports an Arrow stream."""

from __future__ import annotations

import contextlib
import itertools
import sys
from collections.abc import Generator, Iterable, Iterator, Sized
from typing import Any

import pyarrow as pa

from .._base import Cursor, SourceError
from .._cursor_source import Batches, CursorSource, numbered, wrong_source_type
from .._options import Options
from .._prefetch import prefetched
from .._values import _names
from .._values._arrow_types import is_sparse, of_pandas, of_polars
from .._values._columns import Columns
from .._values._structs import flat
from .._values._typed import BATCH_ROWS, rows_at_once, select_typed


def _is(value: Any, module: str, name: str) -> bool:
    """`isinstance` that does not import `module`."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_table(value: Any) -> bool:
    return (
        hasattr(value, "__arrow_c_stream__")
        or _is(value, "polars", "LazyFrame")
        or _is(value, "pyarrow.dataset", "Dataset")
        or _is(value, "pyarrow.dataset", "Scanner")
    )


def arrow_batches(table: Any, columns: Columns) -> Iterator[pa.RecordBatch]:
    """The batches of anything that `is_table`, with structs opened. Few unwanted columns are converted."""

    def needed(names: list[Any]) -> list[Any]:
        if columns.wanted is None:
            return names
        # A wanted `a.b` may be a field of the column `a`.
        owners = [[name, *(name[:i] for i, c in enumerate(name) if c == ".")] for name in columns.wanted]
        found = _names.find(itertools.chain(*owners), list(map(str, names)))
        if not owners or any(found.keys().isdisjoint(candidates) for candidates in owners):
            return names
        return [names[index] for index in sorted(set(itertools.chain(*found.values())))]

    try:
        if _is(table, "pandas", "DataFrame"):
            batches = _pandas_batches(table[list(dict.fromkeys(needed(list(table.columns))))])
        elif _is(table, "polars", "LazyFrame"):
            query = table.select(needed(table.collect_schema().names()))
            batches = _polars_batches(
                query.collect_batches() if hasattr(query, "collect_batches") else [query.collect()]
            )
        elif _is(table, "polars", "DataFrame"):
            batches = _polars_batches([table[needed(table.columns)]])
        else:
            if _is(table, "pyarrow.dataset", "Dataset"):
                table = table.scanner(columns=needed(table.schema.names))
            if _is(table, "pyarrow.dataset", "Scanner"):
                table = table.to_reader()
            is_reader = isinstance(table, pa.RecordBatchReader)
            batches = table if is_reader else pa.RecordBatchReader.from_stream(table)
        yield from map(flat, batches)
    except (pa.ArrowException, ValueError, OverflowError) as error:
        raise SourceError(
            f"The table cannot be read as Arrow data: {'; '.join(map(str, error.args))}"
        ) from error


def _pandas_batches(frame: Any) -> Iterator[pa.RecordBatch]:
    """A sparse frame is made dense a batch at a time."""
    step = rows_at_once(frame.shape[1]) if any(map(is_sparse, frame.dtypes)) else len(frame) or 1
    for start in range(0, len(frame), step):
        arrays = []
        for name, series in frame.iloc[start : start + step].items():
            try:
                arrays.append(of_pandas(series))
            except (pa.ArrowException, TypeError, OverflowError) as error:
                raise ValueError(f"{error}; in column {name!r}") from error
        yield from pa.Table.from_arrays(arrays, list(map(str, frame.columns))).to_batches()


def _polars_batches(frames: Iterable[Any]) -> Iterator[pa.RecordBatch]:
    for frame in frames:
        if "Int128" in str(frame.dtypes):
            frame = pa.Table.from_arrays(list(map(of_polars, frame)), frame.columns)
        yield from pa.RecordBatchReader.from_stream(frame)


class TableSource(CursorSource):
    """A table. Its cursor is the number of `rows` read.

    One that is held in memory can be resumed. A reader or a query cannot, since nothing says that it will
    give the same rows in the same order.
    """

    source_type = "table"

    def __init__(self, table: Any, options: Options) -> None:
        super().__init__("the table", options)
        self._table = table
        self._in_memory = isinstance(table, pa.Table | pa.RecordBatch) or any(
            _is(table, module, "DataFrame") for module in ("pandas", "polars")
        )
        self._total = len(table) if self._in_memory and isinstance(table, Sized) else None
        self.replayable = not isinstance(table, pa.RecordBatchReader | Iterator)
        self._done = 0

    def progress(self) -> tuple[int, int | None]:
        return self._done, self._total

    def resume_from(self, saved: Cursor | None) -> Cursor:
        if self._total is None:
            return super().resume_from(saved)
        if saved is None:
            raise wrong_source_type(self.name)
        if saved.get("rows", 0) > self._total:
            raise SourceError(
                f"{saved['rows']:,} rows had been read, but the table has only {self._total:,}."
            )
        return saved

    def read_from(self, start: Cursor) -> Batches:
        skip = start.get("rows", 0)
        first = 0 if self.replayable else skip
        selected = None
        with contextlib.closing(self._groups()) as groups:
            for group in groups:
                if not group:
                    yield None
                for batch in group:
                    selected = selected or self.columns.select(batch.schema.names, self.name, alone=True)
                    step = rows_at_once(len(selected))
                    for offset in range(max(0, skip - first), len(batch), step):
                        part = select_typed(batch.slice(offset, step), selected, self.columns, self.name)
                        self._done = first + offset + len(part)
                        yield numbered(part, first + offset, self.name)
                    first += len(batch)
        if first < self._done:
            raise SourceError(
                f"The table gave {self._done:,} rows, but only {first:,} when it was read again."
            )

    def _groups(self) -> Generator[list[pa.RecordBatch], None, None]:
        batches = arrow_batches(self._table, self.columns)
        if self._in_memory or not self.options.threaded:
            return ([batch] for batch in batches)
        return prefetched(lambda stop: batches, BATCH_ROWS, len)
