"""Read one stream of bytes, whatever its format."""

from __future__ import annotations

import contextlib

from ._base import SourceError
from ._bytes import Blocks, Stream, unpacked
from ._columnar import ColumnarReader
from ._csv_layout import Layout
from ._identity import fingerprint
from ._origin import Origin
from ._placed import Batches, Cursor, PlacedSource
from ._text import TextReader


class StreamReader:
    """Finds out what `blocks` hold, and hands them to the reader of that format.

    Attributes
    ----------
    seekable
        It has turned out to be plain text or Parquet, of which a part can be read by itself.
    """

    def __init__(self, source: PlacedSource, origin: Origin, blocks: Blocks) -> None:
        self._source, self._origin, self._blocks = source, origin, blocks
        self._reader: TextReader | ColumnarReader | None = None
        self.seekable = False

    @property
    def layout(self) -> Layout | None:
        return self._reader.layout if isinstance(self._reader, TextReader) else self._origin.previous

    @property
    def share(self) -> float | None:
        """How much of a Parquet file has been read. For others, the file's offset tells."""
        return self._reader.share if isinstance(self._reader, ColumnarReader) else None

    def read(self, start: Cursor) -> Batches:
        source, origin, options = self._source, self._origin, self._source.options
        with contextlib.closing(self._blocks):
            identity = fingerprint(origin.file) if origin.file else None
            stream, binary = yield from unpacked(Stream(self._blocks), origin.name, options.encoding)
            if options.input_format:
                binary = options.input_format if options.input_format in ("parquet", "arrow") else None
            self.seekable = stream.raw and binary != "arrow"
            with contextlib.closing(stream):
                if binary is None:
                    self._reader = TextReader(source, origin, stream)
                    yield from self._reader.read(start)
                    return
                if origin.file and options.follow:
                    raise SourceError(
                        f"--follow needs CSV or JSON Lines, but {origin.name} is {binary.capitalize()}."
                    )
                self._reader = ColumnarReader(source.columns, origin, stream, binary)
                with contextlib.closing(self._reader.read(start.get("rows", 0))) as batches:
                    for placed in batches:
                        yield placed and placed.within(lambda cursor: cursor | {"fingerprint": identity})
