"""Choose the reader for a stream of bytes, by its content or by `input_format`."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Generator

from .._base import SourceError
from .._binary._avro import AvroReader
from .._binary._columnar import ColumnarReader
from .._bytes._identity import fingerprint
from .._bytes._origin import Origin
from .._bytes._stream import Blocks, Stream, unpacked
from .._cursor_source import CursorSource
from .._text._csv_layout import Layout
from .._text._reader import TextReader
from ._reader import Reader

_BINARY_READERS: dict[str, Callable[..., Reader]] = {
    "parquet": ColumnarReader,
    "arrow": ColumnarReader,
    "avro": AvroReader,
}


def open_reader(
    source: CursorSource,
    origin: Origin,
    blocks: Blocks,
    stack: contextlib.ExitStack,
    previous: Layout | None = None,
    zipped: bool = False,
) -> Generator[None, None, Reader]:
    """Yield heartbeats until the first bytes show what `blocks` hold, and return that format's reader.

    `stack` closes the blocks. `previous` is the layout of the CSV file that this one follows, for when it
    has no header of its own. `zipped` says that the blocks come out of a zip archive.
    """
    options = source.options
    stack.callback(blocks.close)
    identity = fingerprint(origin.file) if origin.file else None
    stream, binary = yield from unpacked(Stream(blocks), origin.name, options.encoding)
    stack.callback(stream.close)
    if options.input_format == "xlsx" and binary != "zip":
        raise SourceError(f"{origin.name} is not an .xlsx workbook.")
    if options.sheet is not None and origin.alone and binary != "zip":
        raise SourceError(f"--sheet is for a workbook, which {origin.name} is not.")
    if options.input_format and binary != "zip":
        binary = options.input_format if options.input_format in _BINARY_READERS else None
    if binary is None:
        return TextReader(source, origin, stream, previous)
    if origin.file and options.follow:
        raise SourceError(
            f"--follow needs a file that grows by lines, but {origin.name} is {binary.capitalize()}."
        )
    if binary == "zip":
        from ._archives import open_archive

        member = None if zipped else functools.partial(open_reader, source, stack=stack, zipped=True)
        return (yield from open_archive(source, origin, stream, stack, identity, member))
    options.refuse_names(origin.name, binary.capitalize())
    return _BINARY_READERS[binary](source, origin, stream, binary, identity)


def csv_layout(reader: Reader) -> Layout | None:
    """The delimiter and header that `reader` has found, if it reads CSV."""
    return reader.layout if isinstance(reader, TextReader) else None
