"""Read a text stream: chunks are parsed ahead on threads, and turned into batches in order."""

from __future__ import annotations

import collections
import functools
import os
import zlib
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import IO, Any, NamedTuple

import numpy as np

from . import _bytes
from ._arrays import EMPTY, mask_of
from ._base import SourceError
from ._bytes import Stream
from ._csv import Csv
from ._csv_layout import Layout, continues, find_layout
from ._encoding import BOM, as_utf8
from ._format import Rows, TextFormat
from ._identity import HEAD
from ._jsonl import JsonLines
from ._lines import Chunk, chunks, count_lines, last_line_end, line_starts, lines_fit, too_long
from ._names import SPACE
from ._placed import Batches, Cursor, Placed, PlacedSource, malformed

_SAMPLE = 1 << 16
_MOST_THREADS = 4


class _Work(NamedTuple):
    """What a thread made of a chunk."""

    text: bytes
    lines: int
    guessed: bool
    parsed: Any


def _work(chunk: Chunk, quick: Callable[[bytes, int], Any], limit: int, guess: bool) -> _Work:
    if not chunk.data:
        return _Work(b"", 1, False, None)
    text, valid, guessed = as_utf8(chunk.data, guess)
    lines = count_lines(text)
    clean = valid and not chunk.suspect and lines_fit(text, limit)
    return _Work(text, lines, guessed, quick(text, lines) if clean else None)


class TextReader:
    """One CSV or JSON Lines stream.

    Its cursor holds the `offset` and `line` reached, the `crc` of the bytes up to there and that of their
    `head`, the line up to which malformed ones have been `counted`, and the decimal `marks` found.

    Parameters
    ----------
    alone
        It is the source's only stream, so must not be empty or lack a wanted column.
    file
        The file under the stream, if there is one to seek in.
    previous
        The layout of the file that this one follows, for when it has no header of its own.
    complete
        Asked at the end: whether a last line without a line end is whole.
    """

    def __init__(
        self,
        source: PlacedSource,
        name: str,
        stream: Stream,
        *,
        alone: bool,
        file: IO[bytes] | None = None,
        previous: Layout | None = None,
        complete: Callable[[], bool] = lambda: True,
    ) -> None:
        self._source, self._name, self._stream = source, name, stream
        self._alone, self._file, self._complete = alone, file, complete
        self._options = source.options
        self._skips = source.options.skips(source.live)
        self._head = b""
        self._counted = 0
        self.layout = previous

    def read(self, start: Cursor) -> Batches:
        form = yield from self._recognise()
        if form is None:
            return
        stream = self._stream
        while len(stream.head) < min(HEAD, start.get("offset", 0)) and stream.more():
            yield None
        offset = int(line_starts(stream.head)[form.header_lines]) or len(BOM) * stream.head.startswith(BOM)
        line, crc = form.header_lines, zlib.crc32(stream.head[:offset])
        if start.get("offset", 0) > offset:
            offset, line, crc = start["offset"], start["line"], start["crc"]
        self._counted = start.get("counted", 0)
        self._head = stream.head[: min(HEAD, offset)]
        form.converter.marks.update(start.get("marks", {}))
        unread = offset
        if self._file is not None and stream.raw and offset > len(stream.head):
            self._file.seek(offset)
            unread = len(stream.head)
        yield self._placed(form, Rows(EMPTY, [], {}, {}), Chunk(b"", 0, crc), offset, line, crc, 0)
        cut = chunks(
            stream.blocks(unread),
            form.boundary,
            crc,
            self._options.max_line_bytes,
            self._skips,
            self._complete,
        )
        for done in self._parsed(cut, form):
            if done is None:
                yield None
                continue
            chunk, work = done
            self._head += chunk.data[: HEAD - len(self._head)] if len(self._head) == offset < HEAD else b""
            yield from self._batches(form, chunk, work, offset, line, crc)
            offset, line, crc = offset + chunk.size, line + work.lines, chunk.crc

    def _recognise(self) -> Generator[None, None, TextFormat | None]:
        """Wait for enough of the stream to know its format and header."""
        stream, limit = self._stream, self._options.max_line_bytes
        size = _SAMPLE
        while True:
            whole = stream.ended and size >= len(stream.head) and self._complete()
            sample = stream.head[: size if whole else last_line_end(stream.head, min(size, len(stream.head)))]
            text = as_utf8(sample, self._options.encoding is None)[0].decode("utf-8", "surrogateescape")
            exhausted = size > 8 * limit or (stream.ended and size >= len(stream.head))
            if form := self._format(text.removeprefix("\ufeff"), exhausted):
                return form
            if not lines_fit(stream.head[:size], limit + 1):
                raise SourceError(f"{self._name}, line {count_lines(sample) + 1}: {too_long(limit)}")
            if exhausted:
                break
            if size < len(stream.head):
                size *= 2
            else:
                before = len(stream.head)
                while stream.more() and len(stream.head) == before:
                    yield None
        if self._source.live and stream.ended:
            return None
        line = self._options.header_line
        message = (
            f"{self._name} has no header on line {line}." if line and text else f"{self._name} is empty."
        )
        if self._alone or not stream.ended:
            raise SourceError(message)
        self._source.notify(message)
        return None

    def _format(self, text: str, exhausted: bool) -> TextFormat | None:
        columns, named = self._source.columns, self._options.input_format
        start = self._stream.head[:256].removeprefix(BOM).lstrip()
        if (
            named in (None, "jsonl")
            and start.startswith(b"[")
            and start[1:].lstrip().startswith((b"{", b"]"))
        ):
            raise SourceError(
                f"{self._name} is one JSON array, not JSON Lines. Write one object a line, as `jq -c '.[]'` does."
            )
        if named == "jsonl" or (named is None and (start.startswith(b"{") or _mostly_objects(text))):
            return JsonLines(columns, self._name) if start else None
        if self.layout is not None and continues(text, self.layout):
            self.layout = self.layout._replace(lines=0, titles=[])
            return Csv(self.layout, columns, self._name, self._alone)
        first = text[:_SAMPLE].lstrip(SPACE)
        if (
            first.count("\0") + first.count("\x01") + first.count("\x02") > max(2, len(first) // 200)
            and "\x01" in first
            and not named
            and not self._options.delimiter
        ):
            raise SourceError(f"{self._name} is not CSV, JSON Lines, Parquet or Arrow: it holds binary data.")
        if (layout := find_layout(text, self._options, columns.known(), exhausted)) is None:
            return None
        if not lines_fit(
            self._stream.head[: line_starts(self._stream.head)[layout.lines]],
            self._options.max_line_bytes + 1,
        ):
            raise SourceError(f"{self._name}, line {layout.lines}: {too_long(self._options.max_line_bytes)}")
        self.layout = layout
        return Csv(layout, columns, self._name, self._alone)

    def _parsed(self, cut: Iterator[Chunk | None], form: TextFormat) -> Iterator[tuple[Chunk, _Work] | None]:
        """Each chunk with its parse. Threads work ahead only while the stream comes in full blocks."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        threads = min(cores, _MOST_THREADS)
        settings = self._options.max_line_bytes, self._options.encoding is None
        pending: collections.deque[tuple[Chunk, Future[_Work]]] = collections.deque()
        pool = ThreadPoolExecutor(threads, thread_name_prefix="streaminfer-parser")

        def ready(keep: int) -> Iterator[tuple[Chunk, _Work]]:
            while len(pending) > keep:
                chunk, future = pending.popleft()
                yield chunk, future.result()

        try:
            first = True
            while True:
                try:
                    chunk = next(cut)
                except StopIteration:
                    break
                except (SourceError, OSError):
                    yield from ready(0)
                    raise
                if chunk is None:
                    yield from ready(0)
                    yield None
                    continue
                pending.append((chunk, pool.submit(_work, chunk, form.quick(), *settings)))
                # The first chunk shows the columns' kinds, by which the others are parsed.
                yield from ready(0 if first or 2 * chunk.size < _bytes.BLOCK else threads)
                first = False
            yield from ready(0)
        finally:
            pool.shutdown(cancel_futures=True)

    def _batches(
        self, form: TextFormat, chunk: Chunk, work: _Work, offset: int, line: int, crc: int
    ) -> Batches:
        if work.guessed:
            self._source.columns.tell(
                f"{self._name} is not UTF-8, and is read as Windows-1252. If its accents look wrong, pass --encoding.",
                topic="encoding",
            )
        overlong = [Rows(EMPTY, [], {}, {0: too_long(self._options.max_line_bytes)})]
        for rows in form.finish(work.text, work.parsed) if chunk.data else overlong:
            faults = rows.bad_lines | {int(rows.lines[row]): reason for row, reason in rows.bad_rows.items()}
            if faults and not self._skips:
                bad = min(faults)
                good = int(np.searchsorted(rows.lines, bad))
                rows = Rows(rows.batch.slice(0, good), rows.lines[:good], {}, {}, stop=bad)
                yield self._placed(form, rows, chunk, offset, line, crc, work.lines)
                raise malformed(f"{self._name}, line {line + bad + 1}", faults[bad])
            if rows.bad_rows:
                keep = np.ones(len(rows.lines), dtype=bool)
                keep[list(rows.bad_rows)] = False
                rows = rows._replace(
                    batch=rows.batch.filter(mask_of(keep)), lines=np.asarray(rows.lines)[keep].tolist()
                )
            if new := [bad for bad in faults if line + bad >= self._counted]:
                self._source.reject(f"{self._name}, line {line + min(new) + 1}", faults[min(new)], len(new))
                self._counted = line + max(new) + 1
            yield self._placed(form, rows, chunk, offset, line, crc, work.lines)

    def _placed(
        self, form: TextFormat, rows: Rows, chunk: Chunk, offset: int, line: int, crc: int, count: int
    ) -> Placed:
        """`rows` of a chunk of `count` lines, which begins at `offset` and `line`, after bytes with this `crc`."""
        starts = functools.cache(lambda: line_starts(chunk.data))
        shared = {"counted": self._counted, "marks": dict(form.converter.marks)}
        head = self._head

        def cursor(taken: int) -> Cursor:
            stop = int(rows.lines[taken]) if taken < len(rows.lines) else rows.stop
            size = chunk.size if stop is None else int(starts()[stop])
            known = head[: offset + size]
            return shared | {
                "offset": offset + size,
                "line": line + (count if stop is None else stop),
                "crc": chunk.crc if stop is None else zlib.crc32(memoryview(chunk.data)[:size], crc),
                "head": [len(known), zlib.crc32(known)],
            }

        return Placed(rows.batch, cursor, lambda row: f"{self._name}, line {line + rows.lines[row] + 1}")


def _mostly_objects(text: str) -> bool:
    """Whether lines are JSON objects, though the first is not, as when a stream is joined mid-line."""
    lines = text.split("\n", 10)[:10]
    return 2 * sum(line.startswith('{"') for line in lines) >= max(1, sum(map(bool, lines)))
