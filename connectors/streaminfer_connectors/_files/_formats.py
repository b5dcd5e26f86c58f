"""Choose the reader for a stream of bytes, by its content or by `input_format`."""

from __future__ import annotations

import contextlib
from collections.abc import Generator
from typing import Protocol

from .._base import Cursor, SourceError
from .._binary._columnar import ColumnarReader
from .._bytes._identity import fingerprint
from .._bytes._origin import Origin
from .._bytes._stream import Blocks, Stream, unpacked
from .._cursor_source import Batches, CursorSource
from .._text._csv_layout import Layout
from .._text._reader import TextReader

_BINARY_READERS = {"parquet": ColumnarReader, "arrow": ColumnarReader}


class Reader(Protocol):
    """Reads one stream in one format.

    Attributes
    ----------
    seekable
        A part of the file can be read by itself, so the file can be cut into shards.
    share
        How much of the file has been read, from 0 to 1. None where the file's offset tells.
    """

    seekable: bool
    share: float | None

    def read(self, start: Cursor) -> Batches:
        """The batches from a cursor on; an empty one is the beginning."""


def open_reader(
    source: CursorSource,
    origin: Origin,
    blocks: Blocks,
    stack: contextlib.ExitStack,
    previous: Layout | None = None,
) -> Generator[None, None, Reader]:
    """Yield heartbeats until the first bytes show what `blocks` hold, and return that format's reader.

    `stack` closes the blocks. `previous` is the layout of the CSV file that this one follows, for when it
    has no header of its own.
    """
    options = source.options
    stack.callback(blocks.close)
    identity = fingerprint(origin.file) if origin.file else None
    stream, binary = yield from unpacked(Stream(blocks), origin.name, options.encoding)
    stack.callback(stream.close)
    if options.input_format:
        binary = options.input_format if options.input_format in _BINARY_READERS else None
    if binary is None:
        return TextReader(source, origin, stream, previous)
    if origin.file and options.follow:
        raise SourceError(f"--follow needs CSV or JSON Lines, but {origin.name} is {binary.capitalize()}.")
    return _BINARY_READERS[binary](source.columns, origin, stream, binary, identity)


def csv_layout(reader: Reader) -> Layout | None:
    """The delimiter and header that `reader` has found, if it reads CSV."""
    return reader.layout if isinstance(reader, TextReader) else None
