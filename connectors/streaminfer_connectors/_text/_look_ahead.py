"""Look past a date such as 01/02/2024 for one that shows whether the day or the month comes first."""

from __future__ import annotations

import contextlib
import marshal
import os
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Generic, TypeVar

import pyarrow as pa

from .._base import SourceError
from .._cursor_source import CursorSource
from .._values._date_columns import DateColumns
from .._values._names import quote, tidy
from ._format import TextFormat
from ._lines import Chunk

T = TypeVar("T")


class Held(Generic[T]):
    """The parsed chunks of a stream that can be read only once. Those looked at early wait in a
    temporary file.

    `chunk_of` gives the chunk of an item, and `parse` the item again. None is a heartbeat.
    """

    def __init__(
        self, items: Iterator[T | None], chunk_of: Callable[[T], Chunk], parse: Callable[[Chunk], T]
    ) -> None:
        self._items, self._chunk_of, self._parse = items, chunk_of, parse
        self._file: IO[bytes] | None = None
        self._start = self._end = 0

    def __iter__(self) -> Iterator[T | None]:
        for item in self._items:
            yield item
            while self._start < self._end:
                chunk, self._start = self._load(self._start)
                yield self._parse(chunk)
            self.close()

    def ahead(self, most: int) -> Iterator[Chunk | None]:
        """The chunks to come, until `most` bytes of them are held."""
        offset = self._start
        while offset < self._end:
            chunk, offset = self._load(offset)
            yield chunk
        for item in self._items:
            if item is not None:
                self._file = self._file or tempfile.TemporaryFile()  # noqa: SIM115
                self._file.seek(0, os.SEEK_END)
                marshal.dump(tuple(self._chunk_of(item)), self._file)
                self._end = self._file.tell()
            yield None if item is None else self._chunk_of(item)
            if self._end - self._start > most:
                return

    def _load(self, offset: int) -> tuple[Chunk, int]:
        assert self._file is not None
        self._file.seek(offset)
        return Chunk(*marshal.load(self._file)), self._file.tell()

    def close(self) -> None:
        if self._file is not None:
            self._file.close()
        self._file, self._start, self._end = None, 0, 0


def settle_order(
    name: str, source: CursorSource, form: TextFormat, ahead: Iterator[bytes | None]
) -> Iterator[None]:
    """Read on, with heartbeats, until column `name` shows its order or the rows run out.

    Files are read a second time, all of them. Of any other source, `ahead` gives the text that is to come;
    a live one is read only as far as it has got.
    """
    dates = form.converter.dates
    if scout := source.scout(name):
        # Whatever else is wrong with the files is told when the reading itself gets there.
        with contextlib.suppress(SourceError), scout:
            for batch in scout:
                if _settles(dates, name, batch):
                    return
                yield None
    else:
        twin = form.twin(source.columns.scouting(name))
        for text in ahead:
            if text is None and source.live:
                break
            if text is None:
                source.columns.notify_once(
                    f"Waiting for a date that shows whether column {quote(name)} has the day or the month "
                    "first. To say which, pass --date-format."
                )
            elif any(_settles(dates, name, rows.batch) for rows in twin.rows(text, None)):
                return
            yield None
    dates.given_up.add(name)


def _settles(dates: DateColumns, name: str, batch: pa.RecordBatch) -> bool:
    if name not in batch.schema.names or not pa.types.is_dictionary(batch[name].type):
        return False
    return dates.see(name, map(tidy, batch[name].dictionary.to_pylist()))
