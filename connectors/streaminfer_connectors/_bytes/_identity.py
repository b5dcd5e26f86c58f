"""Whether a file is still the one that a cursor was taken in."""

from __future__ import annotations

import contextlib
import os
import zlib
from typing import IO

from .._base import Cursor, SourceError
from .._options import Options
from .._scan import crc32
from ._stream import Stream, file_blocks, unpacked, wait_for

HEAD = 4096
"""How many leading bytes have a checksum of their own, by which other files are ruled out quickly."""

SAME, OTHER, SHORTER, CHANGED, EXTENDED_LINE = "same", "other", "shorter", "changed", "extended line"
_REASONS = {
    OTHER: "it does not begin as it did",
    SHORTER: "it is shorter than the part already read",
    CHANGED: "the part already read has changed",
    EXTENDED_LINE: "its last line was half written when it was read, and has grown since",
}
_ENDS = 1 << 16


def replaced(name: str, comparison: str) -> SourceError:
    return SourceError(
        f"{name} has been replaced or edited since the position was saved: {_REASONS[comparison]}."
    )


def fingerprint(file: IO[bytes]) -> list[int]:
    """A binary file's size, and a checksum of its two ends, where its index is."""
    size = file.seek(0, os.SEEK_END)
    crc = 0
    for start in (max(0, size - _ENDS), 0):
        file.seek(start)
        crc = zlib.crc32(file.read(_ENDS), crc)
    file.seek(0)
    return [size, crc]


def compare(file: IO[bytes], name: str, cursor: Cursor, options: Options) -> str:
    """How `file` stands to the one that `cursor` was taken in. It reads all that lies before the cursor."""
    if "fingerprint" in cursor:
        return SAME if fingerprint(file) == cursor["fingerprint"] else OTHER
    if not cursor.get("offset"):
        return SAME
    file.seek(0)
    try:
        stream, _ = wait_for(unpacked(Stream(file_blocks(file)), name, options.encoding))
    except SourceError:
        return OTHER
    try:
        return _compare_text(stream, cursor)
    finally:
        stream.close()
        file.seek(0)


def _compare_text(stream: Stream, cursor: Cursor) -> str:
    size, crc = cursor["head"]
    while len(stream.head) < size and stream.more():
        pass
    if zlib.crc32(stream.head[:size]) != crc:
        return OTHER if len(stream.head) >= size else SHORTER
    left, crc, last, following = cursor["offset"], 0, b"\n", b""
    with contextlib.closing(stream.blocks()) as blocks:
        for block in blocks:
            read, following = block[:left], block[left : left + 1]
            left, crc, last = left - len(read), crc32(read, crc), read[-1:] or last
            if following:
                break
    if left:
        return SHORTER
    if crc != cursor["crc"]:
        return CHANGED
    return SAME if not cursor["line"] or last in b"\r\n" or following in b"\r\n" else EXTENDED_LINE
