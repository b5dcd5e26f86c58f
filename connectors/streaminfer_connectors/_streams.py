"""Read one stream of bytes, whatever its format."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from typing import IO

from ._base import SourceError
from ._bytes import Blocks, Stream, unpacked
from ._columnar import ColumnarReader
from ._csv_layout import Layout
from ._identity import fingerprint
from ._placed import Batches, Cursor, PlacedSource
from ._text import TextReader


class StreamReader:
    """Takes the parameters of `TextReader`, and `blocks` for its stream."""

    def __init__(
        self,
        source: PlacedSource,
        name: str,
        blocks: Blocks,
        *,
        alone: bool,
        file: IO[bytes] | None = None,
        previous: Layout | None = None,
        complete: Callable[[], bool] = lambda: True,
    ) -> None:
        self._source, self._name, self._blocks = source, name, blocks
        self._alone, self._file, self._previous, self._complete = alone, file, previous, complete
        self._reader: TextReader | ColumnarReader | None = None

    @property
    def layout(self) -> Layout | None:
        return self._reader.layout if isinstance(self._reader, TextReader) else self._previous

    @property
    def share(self) -> float | None:
        return self._reader.share if isinstance(self._reader, ColumnarReader) else None

    def read(self, start: Cursor) -> Batches:
        source, name, file = self._source, self._name, self._file
        named = source.options.input_format
        with contextlib.closing(self._blocks):
            identity = fingerprint(file) if file else None
            stream, binary = yield from unpacked(Stream(self._blocks), name, source.options.encoding)
            binary = named if named in ("parquet", "arrow") else None if named else binary
            with contextlib.closing(stream):
                if binary is None:
                    self._reader = TextReader(
                        source,
                        name,
                        stream,
                        alone=self._alone,
                        file=file,
                        previous=self._previous,
                        complete=self._complete,
                    )
                    yield from self._reader.read(start)
                    return
                if file and source.options.follow:
                    raise SourceError(
                        f"--follow needs CSV or JSON Lines, but {name} is {binary.capitalize()}."
                    )
                self._reader = ColumnarReader(source, name, stream, binary, alone=self._alone, file=file)
                with contextlib.closing(self._reader.read(start.get("rows", 0))) as batches:
                    for placed in batches:
                        yield placed and placed.within(lambda cursor: cursor | {"fingerprint": identity})
