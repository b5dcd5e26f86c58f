"""Parquet and Arrow IPC. The cursor is the number of `rows` read, and the file's `fingerprint`."""

from __future__ import annotations

import contextlib
import io
import tempfile
import threading
from collections.abc import Generator, Iterator
from typing import IO

import pyarrow as pa

from .._base import Cursor, SourceError
from .._bytes._origin import Origin
from .._bytes._stream import BlockFile, Stream
from .._cursor_source import Batches, CursorSource, numbered
from .._prefetch import prefetched, read_ahead
from .._values._structs import flat
from .._values._typed import BATCH_ROWS, rows_at_once, select_typed
from ._ipc import FILE_MAGIC, file_batches, stream_batches

Selection = dict[str, int | None]
_Piece = tuple[int, pa.RecordBatch, Selection, float | None]
"""The index of a batch's first row, the batch, its columns, and the share of the file read with it."""


class ColumnarReader:
    """One Parquet or Arrow stream, as `form` says. `fingerprint` is that of the file, if there is one."""

    def __init__(
        self, source: CursorSource, origin: Origin, stream: Stream, form: str, fingerprint: list[int] | None
    ) -> None:
        self._columns, self._stream, self._form = source.columns, stream, form
        self._name, self._alone = origin.name, origin.alone
        self._file = origin.file if stream.raw else None
        self._indexed = stream.head.startswith(FILE_MAGIC)
        self._identity = {"fingerprint": fingerprint}
        self.seekable = stream.raw and form == "parquet"
        self.share: float | None = None

    def read(self, start: Cursor) -> Batches:
        name, skip = self._name, start.get("rows", 0)
        with contextlib.ExitStack() as stack:
            file = self._file
            if file is None and (self._form == "parquet" or self._indexed):
                # These keep their index at the end, so what comes down a pipe is first put in a file.
                file = stack.enter_context(tempfile.TemporaryFile())
                for block in self._stream.blocks():
                    file.write(block)
                    yield None
            try:
                pieces = self._parquet(file, skip) if file and self._form == "parquet" else self._ipc(file)
                for piece in stack.enter_context(contextlib.closing(pieces)):
                    if piece is None:
                        yield None
                        continue
                    first, batch, selected, self.share = piece
                    step = rows_at_once(len(selected))
                    for offset in range(max(0, skip - first), len(batch), step):
                        part = select_typed(batch.slice(offset, step), selected, self._columns, name)
                        yield numbered(part, first + offset, name).within(
                            lambda cursor: cursor | self._identity
                        )
            except (pa.ArrowException, OSError, UnicodeDecodeError) as error:
                detail = " ".join(str(error).split())[:200].rstrip(".")
                if "more than 64 bits" in detail or "i128" in detail or "u128" in detail:
                    raise SourceError(
                        f"{name} has a column of Polars' 128-bit integers, which pyarrow cannot read. "
                        "Cast it, or give streaminfer.run a Polars scan of the file."
                    ) from None
                raise SourceError(
                    f"{name} is not a whole {self._form.capitalize()} file: {detail}."
                ) from None

    def _parquet(self, file: IO[bytes], start: int) -> Generator[_Piece | None, None, None]:
        from ._parquet import ParquetRows

        parquet, options = ParquetRows(file, self._name), self._columns.options
        shown = ["" if name.startswith("__index_level_") else name for name in parquet.names]
        found = self._columns.select(shown, self._name, self._alone)
        stored = {name: parquet.names[index] for name, index in found.items() if index is not None}
        places = {name: index for index, name in enumerate(stored)}
        selected = {name: places.get(name) for name in found}
        coded = [stored[name] for name in stored if options.columns and name not in options.verbatim]
        batches = parquet.batches(list(stored.values()), coded, start)
        with contextlib.closing(read_ahead(batches, 3) if options.thread_count() > 1 else batches) as ahead:
            for first, batch in ahead:
                yield first, batch, selected, (first + len(batch)) / parquet.rows

    def _ipc(self, file: IO[bytes] | None) -> Generator[_Piece | None, None, None]:
        first, schema, selected = 0, None, Selection()
        with contextlib.closing(self._ipc_batches(file)) as batches:
            for whole in batches:
                if whole is None:
                    yield None
                    continue
                for column in whole.columns:
                    if pa.types.is_struct(column.type):
                        column.validate()
                batch = flat(whole)
                if schema is None or not batch.schema.equals(schema):
                    selected = self._columns.select(
                        batch.schema.names, self._name, self._alone and not schema
                    )
                    schema = batch.schema
                for index in selected.values():
                    if index is not None:
                        batch.column(index).validate(full=True)
                yield first, batch, selected, None
                first += len(batch)

    def _ipc_batches(self, file: IO[bytes] | None) -> Generator[pa.RecordBatch | None, None, None]:
        if file is not None and self._indexed:
            yield from file_batches(file, self._name)
            return
        with contextlib.closing(prefetched(self._streamed, BATCH_ROWS, len)) as groups:
            for group in groups:
                yield from group or [None]

    def _streamed(self, stop: threading.Event) -> Iterator[pa.RecordBatch]:
        with contextlib.closing(self._stream.blocks()) as blocks:
            yield from stream_batches(io.BufferedReader(BlockFile(blocks, stop)))
