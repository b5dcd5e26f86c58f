"""Streams of bytes, and the layers that unpack them.

A stream is an iterator of blocks. An empty block means that nothing came for a heartbeat.
"""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import threading
import zlib
from collections.abc import Callable, Generator, Iterator
from functools import partial
from typing import IO, Any, TypeVar

import pyarrow as pa

from .._base import SourceError
from .._prefetch import prefetched
from ._encoding import UNDECODABLE, stream_encoding
from ._members import Members

BLOCK = 1 << 21

T = TypeVar("T")

Blocks = Generator[bytes, None, None]

_COMPRESSIONS: dict[tuple[bytes, ...], tuple[str, Callable[[Any], Any]]] = {
    (b"\x1f\x8b",): ("gzip", gzip.open),
    tuple(b"BZh%d%s" % (level, mark) for level in range(1, 10) for mark in (b"1A", b"\x17r")): (
        "bz2",
        partial(Members, bz2.BZ2Decompressor),
    ),
    (b"\xfd7zXZ\0",): ("xz", partial(Members, lzma.LZMADecompressor)),
    (b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"): ("zstd", lambda raw: pa.CompressedInputStream(raw, "zstd")),
    (b"\x04\x22\x4d\x18",): ("lz4", lambda raw: pa.CompressedInputStream(raw, "lz4")),
    (b"\x5d\0\0\x80\0", b"\x5d\0\0\0\x01", b"\x5d\0\0\0\x02", b"\x5d\0\0\0\x04"): ("lzma", lzma.open),
}
DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, pa.ArrowException)
"""What the decompressors raise."""
_BINARY = {
    "zip": re.compile(rb"PK\x03\x04|PK\x05\x06"),
    "parquet": re.compile(rb"PAR1[^\t\r\n -~]"),
    "arrow": re.compile(rb"ARROW1\0|\xff{4}"),
    "avro": re.compile(rb"Obj\x01"),
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old Excel workbook, or one with a password. Save the sheet as .xlsx or CSV",
    b"SQLite format 3\0": "an SQLite database. Export a query as CSV",
    b"%PDF-": "a PDF document",
}
_TAR = (b"ustar\x0000", b"ustar  \0")
_MAGIC = 7


class Stream:
    """Blocks, the first of which can be looked at before they are read.

    Attributes
    ----------
    head
        The bytes that have been looked at.
    raw
        No layer has changed the bytes, so offsets are those of the file.
    """

    def __init__(self, blocks: Blocks, raw: bool = True) -> None:
        self.head, self.ended, self.raw = b"", False, raw
        self._blocks = blocks

    def more(self) -> bool:
        """Add the next block to `head`; false at the end."""
        block = next(self._blocks, None)
        self.ended = block is None
        self.head += block or b""
        return not self.ended

    def blocks(self, start: int = 0) -> Blocks:
        """All the bytes from offset `start` on."""
        with contextlib.closing(self._blocks):
            block: bytes | None = self.head
            self.head = b""
            while block is not None:
                yield block[start:]
                start = max(0, start - len(block))
                block = next(self._blocks, None)

    def close(self) -> None:
        self._blocks.close()


class BlockFile(io.RawIOBase):
    """A stream as a blocking file, for readers that pull. It ends early when `stop` is set."""

    def __init__(self, blocks: Iterator[bytes], stop: threading.Event) -> None:
        self._blocks, self._stop = blocks, stop
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._rest:
            block = None if self._stop.is_set() else next(self._blocks, None)
            if block is None:
                return 0
            self._rest = memoryview(block)
        size = min(len(buffer), len(self._rest))
        buffer[:size], self._rest = self._rest[:size], self._rest[size:]
        return size


def file_blocks(file: IO[bytes], stop: int | None = None) -> Blocks:
    while block := file.read(BLOCK if stop is None else max(0, min(BLOCK, stop - file.tell()))):
        yield block


def joined(produce: Callable[[threading.Event], Iterator[bytes]]) -> Blocks:
    """The bytes that `produce` makes on a thread, in full blocks while they come fast enough."""
    with contextlib.closing(prefetched(produce, BLOCK, len)) as groups:
        yield from map(b"".join, groups)


def compression_of(head: bytes) -> Callable[[Any], Any] | None:
    """The function that opens a file which begins with `head`, if that is compressed."""
    return next((opener for magic, (_, opener) in _COMPRESSIONS.items() if head.startswith(magic)), None)


def unpacked(
    stream: Stream, name: str, encoding: str | None
) -> Generator[None, None, tuple[Stream, str | None]]:
    """Take off any compression, and recode text as UTF-8. Yields while it waits for the first bytes.

    Returns the stream, and the name of its format if that is a binary one.
    """
    yield from _wait_for_magic(stream)
    for magic, (codec, opener) in _COMPRESSIONS.items():
        if stream.head.startswith(magic):
            stream = Stream(_decompressed(stream.blocks(), name, codec, opener), raw=False)
            yield from _wait_for_magic(stream)
            break
    for binary, pattern in _BINARY.items():
        if pattern.match(stream.head):
            return stream, binary
    for prefix, what in _FOREIGN.items():
        if stream.head.startswith(prefix):
            raise SourceError(f"{name} is {what}.")
    if stream.head[257:265] in _TAR:
        raise SourceError(f"{name} is a tar archive. Unpack it, and pass a file or the folder.")
    if codec_name := stream_encoding(stream.head, encoding):
        stream = Stream(_recoded(stream.blocks(), codec_name, name), raw=False)
    return stream, None


def wait_for(opening: Generator[None, None, T]) -> T:
    """The result of a generator that yields only heartbeats, for a caller that has no use for them."""
    try:
        while True:
            next(opening)
    except StopIteration as opened:
        result: T = opened.value
        return result


def _wait_for_magic(stream: Stream) -> Iterator[None]:
    def waiting() -> bool:
        return len(stream.head) < _MAGIC and not (stream.head.endswith(b"\n") and stream.head.isascii())

    while waiting() and stream.more():
        if waiting():
            yield


def _decompressed(blocks: Blocks, name: str, codec: str, opener: Callable[[Any], Any]) -> Blocks:
    def produce(stop: threading.Event) -> Iterator[bytes]:
        try:
            with contextlib.closing(blocks), opener(BlockFile(blocks, stop)) as file:
                read = file.read1 if isinstance(file, io.BufferedIOBase) else file.read
                while block := read(1 << 17):
                    yield block
        except DAMAGE as error:
            raise SourceError(
                f"{name} is damaged or cut short: its {codec} data cannot be read ({error})."
            ) from None

    return joined(produce)


def _recoded(blocks: Blocks, encoding: str, name: str) -> Blocks:
    decoder = codecs.getincrementaldecoder(encoding)("replace")

    def recode(block: bytes, last: bool) -> bytes:
        try:
            return (
                decoder.decode(block, last).encode("utf-8", "replace").replace("\ufffd".encode(), UNDECODABLE)
            )
        except UnicodeError as error:
            raise SourceError(f"{name} is not in {encoding}: {error}. Check --encoding.") from None

    with contextlib.closing(blocks):
        for block in blocks:
            yield recode(block, False)
    if rest := recode(b"", True):
        yield rest


def joined_files(name: str) -> SourceError:
    """The error for files with an index at their end, of which a reader would see only the last."""
    return SourceError(
        f"{name} is several files joined end to end, which its format does not allow. "
        "Give the files one by one, or as a folder."
    )
