"""Lines, whatever ends them, and the cutting of a stream into chunks of whole records."""

from __future__ import annotations

import itertools
import re
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._scan import crc32

LINE_END = re.compile(rb"\r\n?|\n")
_LF, _CR = 10, 13

Boundary = Callable[[bytes, bool], tuple[int, bool]]
"""From some bytes, and whether to stop waiting for a quote to close: where the last whole record ends,
and whether that is so only because the wait was given up."""


class Chunk(NamedTuple):
    """Whole records.

    Attributes
    ----------
    data
        Their bytes; none for one line that is too long to keep.
    size
        How many bytes of the stream they take.
    crc
        The CRC-32 of the stream up to their end.
    suspect
        They may end within quotes.
    """

    data: bytes
    size: int
    crc: int
    suspect: bool = False


def too_long(limit: int) -> str:
    return f"it is longer than the limit of {limit:,} bytes. Raise that with --max-line-bytes."


def last_line_end(data: bytes, stop: int) -> int:
    """The offset just past the last whole line before `stop`."""
    feed = data.rfind(b"\n", 0, stop)
    # A return at the very end may be the first half of a CRLF, unless the lines end in returns.
    return max(feed, data.rfind(b"\r", feed + 1, stop - (feed >= 0 and stop == len(data)))) + 1


def _ends(data: bytes) -> NDArray[np.bool_]:
    codes = np.frombuffer(data, dtype=np.uint8)
    ends: NDArray[np.bool_] = codes == _LF
    if b"\r" in data:
        returns = codes == _CR
        returns[:-1] &= ~ends[1:]
        ends |= returns
    return ends


def count_lines(data: bytes) -> int:
    return int(np.count_nonzero(_ends(data))) + (data[-1:] not in b"\r\n")


def line_starts(data: bytes) -> NDArray[np.intp]:
    """The offset of each line, and last that of the end."""
    return np.concatenate([[0], np.flatnonzero(_ends(data)[:-1]) + 1, [len(data)]])


def lines_fit(data: bytes, limit: int) -> bool:
    start = 0
    while len(data) - start > limit:
        stop = start + limit + 1
        start = (data.rfind(b"\n", start, stop) + 1) or (data.rfind(b"\r", start, stop) + 1)
        if not start:
            return False
    return True


def gathered(blocks: Iterator[bytes], count: int) -> Iterator[bytes]:
    """A file's bytes again: one block, and then `count` at a time.

    Each piece ends with a line if it can, so that `chunks` has no need to copy it.
    """
    rest, group = b"", list(itertools.islice(blocks, 1))
    while group:
        last = group.pop()
        end = last.rfind(b"\n") + 1 or len(last)
        yield b"".join([rest, *group, memoryview(last)[:end]])
        rest, group = last[end:], list(itertools.islice(blocks, count))
    if rest:
        yield rest


def chunks(
    blocks: Iterator[bytes],
    boundary: Boundary,
    crc: int,
    limit: int,
    skip: bool,
    complete: Callable[[], bool],
) -> Generator[Chunk | None, None, None]:
    """Cut `blocks` between records, with None for each block that ends none.

    A line past `limit` becomes a chunk without data: at once, or if it is to be skipped, at its end. Once
    the blocks run out, `complete` says whether a last line that has no line end is whole.
    """
    pending, dropped = b"", 0
    for block in blocks:
        idle = not block
        if dropped:
            match = LINE_END.search(block)
            end = match.end() if match else len(block)
            crc, dropped, block = crc32(block[:end], crc), dropped + end, block[end:]
            if match:
                yield Chunk(b"", dropped, crc)
                dropped = 0
        pending += block
        end, suspect = boundary(pending, idle)
        if not end and len(pending) > limit + 1 and (match := LINE_END.search(pending)):
            end, suspect = match.end(), True
        if end:
            data, pending = pending[:end], pending[end:]
            crc = crc32(data, crc)
            yield Chunk(data, end, crc, suspect)
        elif len(pending) > limit + 1:
            crc, dropped, pending = crc32(pending, crc), len(pending), b""
            if not skip:
                break
        else:
            yield None
    if dropped:
        yield Chunk(b"", dropped, crc)
    elif pending and complete():
        yield Chunk(pending, len(pending), crc32(pending, crc), suspect=True)


def rows_opening(pattern: re.Pattern[bytes], text: bytes, lines: Sequence[int]) -> list[int]:
    """Which of the rows on `lines` of `text` fit `pattern`, which begins with the line end before."""
    if not (offsets := [match.start() for match in pattern.finditer(b"\n" + text)]):
        return []
    return np.flatnonzero(np.isin(lines, np.searchsorted(line_starts(text), offsets))).tolist()
