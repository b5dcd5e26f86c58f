"""One file of a log: what the file system says of it, and the text that it holds."""

from __future__ import annotations

import contextlib
import functools
import io
import os
import struct
import sys
import time
import zlib
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

from ..._base import SourceError
from ..._bytes._identity import HEAD
from ..._bytes._stream import DAMAGE, Blocks, Stream, compression_of, unpacked, wait_for

REST = 5.0
"""Seconds without a change after which a file is taken to be finished with."""

SUFFIXES = ("gz", "bz2", "xz", "lzma", "zst", "zstd", "lz4", "Z", "lz", "lzo", "br", "zip", "7z")
_EDGE = 1024
_STEP = 1 << 17
_MOST_CHECKED = 64


class MovedError(Exception):
    """The files changed while they were looked at, so what was seen of them does not fit together."""


class Stamp(NamedTuple):
    """A file as the file system describes it. Times are in nanoseconds; `born` is None where none is kept."""

    inode: int
    born: int | None
    size: int
    modified: int

    def same_file(self, other: Stamp) -> bool:
        """An inode is soon given to another file, but with another time of birth."""
        return self.inode == other.inode and (self.born == other.born or None in (self.born, other.born))


class Extent(NamedTuple):
    """All the text that a file gives: its length, its CRC-32, and whether it ends without damage."""

    size: int
    crc: int
    whole: bool


@functools.cache
def _statx() -> Callable[..., int] | None:
    import ctypes

    return getattr(ctypes.CDLL(None), "statx", None) if sys.platform == "linux" else None


def birth(descriptor: int) -> int | None:
    """When an open file was created. On Linux, Python's `stat` leaves that out."""
    if (statx := _statx()) is None:
        seconds = getattr(os.fstat(descriptor), "st_birthtime", 0)
        return int(seconds * 1e9) if seconds > 0 else None
    import ctypes

    at_empty_path, statx_btime, answer = 0x1000, 0x800, ctypes.create_string_buffer(256)
    if statx(descriptor, b"", at_empty_path, statx_btime, answer):
        return None
    given, seconds, nanoseconds = struct.unpack_from("=I76xqI", answer)
    return int(seconds * 10**9 + nanoseconds) or None if given & statx_btime else None


class Text(io.RawIOBase):
    """A file from its first byte that is not zero.

    A writer that does not append goes on at its old offset after a truncation, which leaves zeros before it.
    """

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self._start = file.seek(0)
        if file.read(4) == bytes(4):  # Fewer may begin a letter of UTF-16 or UTF-32.
            with contextlib.suppress(AttributeError, OSError):
                self._start = file.seek(0, os.SEEK_DATA)
            file.seek(self._start)
            while (block := file.read(_STEP)) and not block.lstrip(b"\0"):
                self._start += len(block)
            self._start += len(block) - len(block.lstrip(b"\0"))
        self.seek(0)

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return self._file.read(size)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        return self._file.seek(offset + self._start * (whence == os.SEEK_SET), whence) - self._start

    def tell(self) -> int:
        return self._file.tell() - self._start

    def edges(self, offset: int) -> bytes | None:
        """The first and the last bytes before `offset`: a quick sign that they have not been rewritten."""
        here, size = self.tell(), min(offset, _EDGE)
        self.seek(0)
        data = self.read(size)
        self.seek(offset - size)
        data += self.read(size)
        self.seek(here)
        return data if len(data) == 2 * size else None


class LogFile:
    """A file as it was at one moment. Reading it raises `MovedError` if another has taken its path since.

    Parameters
    ----------
    earlier
        Files from the last look. What was found out about this one then is not worked out again.
    handle
        The file, if it is held open. It may then have no path any more.
    """

    def __init__(
        self, path: str, encoding: str | None, earlier: dict[int, LogFile], handle: IO[bytes] | None = None
    ) -> None:
        self.path, self.handle, self._encoding = path, handle, encoding
        status = os.fstat(handle.fileno()) if handle else os.stat(path)
        self.stamp = Stamp(status.st_ino, None, status.st_size, status.st_mtime_ns)
        self.changed = status.st_ctime_ns
        self.head, self.packed, self.refusal = b"", False, ""
        self._raw = True
        self._extent: Extent | None = None
        self._checked: dict[int, tuple[int, bytes | None]] = {}
        old = earlier.get(status.st_ino)
        if old and (old.stamp[2:], old.changed) == (self.stamp[2:], self.changed) and old.was_at_rest:
            vars(self).update(vars(old) | {"path": path, "handle": handle})
            return
        self.was_at_rest: bool = self.at_rest
        try:
            self._look()
        except (PermissionError, SourceError) as error:
            self.refusal = getattr(error, "strerror", None) or "it is not text"
        if old and old.stamp == self.stamp and old.head == self.head and not self._raw:
            self._extent, self._checked = old._extent, old._checked
        elif old and old.stamp.same_file(self.stamp) and old._raw and self._raw:
            self._checked = old._checked

    def _look(self) -> None:
        with self.open() as file:
            self.stamp = self.stamp._replace(born=birth(file.fileno()))
            magic = Text(file).read(16)
            self.packed = compression_of(magic) is not None
            if not self.packed and self.path.rpartition(".")[2] in SUFFIXES:
                self.packed, self._raw = True, False
                self.refusal = "its compression is not one that can be read" if len(magic) == 16 else ""
                self._extent = Extent(0, 0, False)
                return
            with contextlib.suppress(*DAMAGE), contextlib.closing(self.blocks(file)) as blocks:
                for block in blocks:
                    self.head += block[: HEAD - len(self.head)]
                    if len(self.head) == HEAD:
                        break

    @property
    def at_rest(self) -> bool:
        return time.time() - self.changed / 1e9 > REST

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        with contextlib.nullcontext(self.handle) if self.handle else self.new_handle() as file:
            yield file

    def new_handle(self) -> IO[bytes]:
        try:
            file = open(self.path, "rb", buffering=0)  # noqa: SIM115
        except FileNotFoundError:
            raise MovedError from None
        if not self.stamp.same_file(Stamp(os.fstat(file.fileno()).st_ino, birth(file.fileno()), 0, 0)):
            file.close()
            raise MovedError
        return file

    def blocks(self, file: IO[bytes]) -> Blocks:
        """The text as cursors count it: unpacked, and in UTF-8."""
        stream = Stream(unpacked_blocks(Text(file)))
        stream, _ = wait_for(unpacked(stream, self.path, self._encoding))
        self._raw = stream.raw and not self.packed
        yield from stream.blocks()

    @property
    def extent(self) -> Extent:
        if self._extent is None:
            self._extent = Extent(0, 0, False) if self.refusal else self._scan(sys.maxsize)
        return self._extent

    def holds(self, size: int, crc: int) -> bool:
        """Whether the file begins with the `size` bytes that have this checksum."""
        if size <= len(self.head) or len(self.head) < HEAD:
            return size <= len(self.head) and zlib.crc32(self.head[:size]) == crc
        if self._extent and size >= self._extent.size:
            return (size, crc) == self._extent[:2]
        if not self._raw and size in self._checked:
            return self._checked[size][0] == crc
        return self._scan(size)[:2] == (size, crc)

    def is_part_of(self, other: LogFile) -> bool:
        """Whether `other` begins with all of this file's text."""
        return other.head.startswith(self.head) and other.holds(*self.extent[:2])

    def _scan(self, stop: int) -> Extent:
        """The text up to `stop`. In a plain file, a part that was checked before is not read again."""
        size, crc, whole = 0, 0, True
        with self.open() as file:
            text = Text(file)
            if self._raw:
                known = max((known for known in self._checked if known <= stop), default=0)
                if known and text.edges(known) == self._checked[known][1]:
                    size, crc = text.seek(known), self._checked[known][0]
                elif known:
                    self._checked.clear()
            blocks = (
                (block for block in iter(lambda: text.read(_STEP), b"")) if self._raw else self.blocks(file)
            )
            try:
                with contextlib.closing(blocks):
                    for block in blocks:
                        size, crc = min(stop, size + len(block)), zlib.crc32(block[: stop - size], crc)
                        if size == stop:
                            break
            except DAMAGE:
                if not self.packed:
                    raise
                whole = False
            edges = text.edges(size) if self._raw else b""
        if edges is not None:
            self._checked[size] = crc, edges
        if len(self._checked) > _MOST_CHECKED:
            del self._checked[next(iter(self._checked))]
        return Extent(size, crc, whole)


def unpacked_blocks(text: Text) -> Blocks:
    """A file's bytes without any compression. Damage raises one of `DAMAGE`, after all that precedes it."""
    opener = compression_of(text.read(16))
    text.seek(0)
    file: Any = opener(_Unclosed(text)) if opener else text
    read = file.read1 if isinstance(file, io.BufferedIOBase) else file.read
    while block := read(_STEP):
        yield block


class _Unclosed(io.RawIOBase):
    """For decompressors, some of which close what they read."""

    def __init__(self, text: Text) -> None:
        self._text = text

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        return self._text.read(size)
