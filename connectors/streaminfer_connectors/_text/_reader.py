"""Read a text stream: chunks are parsed ahead on threads, and turned into batches in order."""

from __future__ import annotations

import collections
import contextlib
import functools
import os
import zlib
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from .._base import Cursor, SourceError
from .._bytes import _stream
from .._bytes._encoding import BOM, as_utf8
from .._bytes._identity import HEAD
from .._bytes._origin import Origin
from .._bytes._stream import Stream
from .._cursor_source import Batches, CursorSource, LocatedBatch, malformed
from .._values._arrays import EMPTY, mask_of
from ._csv import Csv
from ._csv_layout import Layout
from ._format import Rows, TextFormat
from ._lines import Chunk, chunks, count_lines, line_starts, lines_fit, too_long
from ._recognise import recognise

_MOST_THREADS = 4


class _Work(NamedTuple):
    """What a thread made of a chunk."""

    chunk: Chunk
    text: bytes
    lines: int
    guessed: bool = False
    parsed: Any = None


class _At(NamedTuple):
    """A place between records: the bytes and lines before it, and the CRC-32 of those bytes."""

    offset: int
    line: int
    crc: int


def _work(chunk: Chunk, parse: Callable[[bytes, int], Any], limit: int, guess: bool) -> _Work:
    if not chunk.data:
        return _Work(chunk, b"", 1)
    text, valid, guessed = as_utf8(chunk.data, guess)
    lines = count_lines(text)
    clean = valid and not chunk.suspect and lines_fit(text, limit)
    return _Work(chunk, text, lines, guessed, parse(text, lines) if clean else None)


class TextReader:
    """One CSV or JSON Lines stream.

    Its cursor holds the fields of `_At`, the size and CRC of the stream's `head`, the line up to which
    malformed ones have been `counted`, and the decimal `marks` found.

    Attributes
    ----------
    layout
        The delimiter and header of a CSV stream. Until they are known, those of the `previous` file.
    """

    def __init__(self, source: CursorSource, origin: Origin, stream: Stream, previous: Layout | None) -> None:
        self._source, self._origin, self._stream = source, origin, stream
        self._limit = source.options.max_line_bytes
        self._skips = source.options.skips(source.live)
        self._head = b""
        self._counted = 0
        self.layout = previous
        self.seekable = stream.raw
        self.share: float | None = None

    def read(self, start: Cursor) -> Batches:
        source, origin, stream = self._source, self._origin, self._stream
        form = yield from recognise(stream, origin, source.columns, self.layout)
        if form is None:
            if origin.alone and not source.live:
                raise SourceError(f"{origin.name} is empty.")
            source.notify(f"{origin.name} is empty.")
            return
        self.layout = form.layout if isinstance(form, Csv) else None
        while len(stream.head) < min(HEAD, start.get("offset", 0)) and stream.more():
            yield None
        body = int(line_starts(stream.head)[form.header_lines]) or len(BOM) * stream.head.startswith(BOM)
        at = _At(body, form.header_lines, zlib.crc32(stream.head[:body]))
        if start.get("offset", 0) > body:
            at = _At(start["offset"], start["line"], start["crc"])
        self._counted = start.get("counted", 0)
        self._head = stream.head[: min(HEAD, at.offset)]
        form.converter.marks.update(start.get("marks", {}))
        passed = at.offset
        if origin.file is not None and stream.raw and at.offset > len(stream.head):
            origin.file.seek(at.offset)
            passed = len(stream.head)
        yield self._located(form, Rows(EMPTY, [], {}, {}), _Work(Chunk(b"", 0, at.crc), b"", 0), at)
        cut = chunks(stream.blocks(passed), form.boundary, at.crc, self._limit, self._skips, origin.complete)
        with contextlib.closing(self._parsed(cut, form)) as works:
            for work in works:
                if work is None:
                    yield None
                    continue
                if len(self._head) == at.offset < HEAD:
                    self._head += work.chunk.data[: HEAD - at.offset]
                yield from self._batches(form, work, at)
                at = _At(at.offset + work.chunk.size, at.line + work.lines, work.chunk.crc)

    def _parsed(self, cut: Iterator[Chunk | None], form: TextFormat) -> Generator[_Work | None, None, None]:
        """Each chunk, parsed. Threads work ahead only while the stream comes in full blocks."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = self._source.options.threads or min(cores, _MOST_THREADS)
        guess = self._source.options.encoding is None
        if threads == 1:
            for chunk in cut:
                yield chunk and _work(chunk, form.fast_parser(), self._limit, guess)
            return
        pending: collections.deque[Future[_Work]] = collections.deque()
        pool = ThreadPoolExecutor(threads, thread_name_prefix="streaminfer-parser")

        def ready(keep: int) -> Iterator[_Work]:
            while len(pending) > keep:
                yield pending.popleft().result()

        try:
            for number, chunk in enumerate(cut):
                if chunk is not None:
                    pending.append(pool.submit(_work, chunk, form.fast_parser(), self._limit, guess))
                # The first chunk shows the columns' kinds, by which the others are parsed.
                yield from ready(threads if number and chunk and 2 * chunk.size >= _stream.BLOCK else 0)
                if chunk is None:
                    yield None
            yield from ready(0)
        finally:
            pool.shutdown(cancel_futures=True)

    def _batches(self, form: TextFormat, work: _Work, at: _At) -> Batches:
        source, origin = self._source, self._origin
        if work.guessed:
            source.columns.notify_once(
                f"{origin.name} is not UTF-8, and is read as Windows-1252. "
                "If its accents look wrong, pass --encoding.",
                topic="encoding",
            )
        overlong = [Rows(EMPTY, [], {}, {0: too_long(self._limit)})]
        for rows in form.rows(work.text, work.parsed) if work.chunk.data else overlong:
            faults = rows.bad_lines | {rows.lines[row]: reason for row, reason in rows.bad_rows.items()}
            if faults and not self._skips:
                bad = min(faults)
                good = int(np.searchsorted(rows.lines, bad))
                yield self._located(
                    form, Rows(rows.batch.slice(0, good), rows.lines[:good], {}, {}, bad), work, at
                )
                raise malformed(origin.place(at.line + bad), faults[bad])
            if rows.bad_rows:
                keep = np.ones(len(rows.lines), dtype=bool)
                keep[list(rows.bad_rows)] = False
                lines = np.asarray(rows.lines)[keep].tolist()
                rows = rows._replace(batch=rows.batch.filter(mask_of(keep)), lines=lines)
            if new := [bad for bad in faults if at.line + bad >= self._counted]:
                source.reject(origin.place(at.line + min(new)), faults[min(new)], len(new))
                self._counted = at.line + max(new) + 1
            yield self._located(form, rows, work, at)

    def _located(self, form: TextFormat, rows: Rows, work: _Work, at: _At) -> LocatedBatch:
        """`rows`, which are of a chunk that begins `at`."""
        chunk, count, head = work.chunk, work.lines, self._head
        starts = functools.cache(lambda: line_starts(chunk.data))
        shared = {"counted": self._counted, "marks": dict(form.converter.marks)}

        def cursor(taken: int) -> Cursor:
            stop = rows.lines[taken] if taken < len(rows.lines) else rows.stop
            if stop is None:
                there = _At(at.offset + chunk.size, at.line + count, chunk.crc)
            else:
                size = int(starts()[stop])
                there = _At(
                    at.offset + size, at.line + stop, zlib.crc32(memoryview(chunk.data)[:size], at.crc)
                )
            known = head[: there.offset]
            return shared | there._asdict() | {"head": [len(known), zlib.crc32(known)]}

        return LocatedBatch(rows.batch, cursor, lambda row: self._origin.place(at.line + rows.lines[row]))
