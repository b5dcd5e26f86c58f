"""Read a text stream: chunks are parsed ahead on threads, and turned into batches in order."""

from __future__ import annotations

import collections
import contextlib
import functools
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._base import Cursor, SourceError
from .._bytes import _stream
from .._bytes._encoding import as_utf8
from .._bytes._identity import HEAD
from .._bytes._origin import Origin
from .._bytes._stream import Stream
from .._cursor_source import Batches, CursorSource, LocatedBatch, malformed
from .._prefetch import read_ahead
from .._scan import contains, crc32, survey
from .._values._arrays import EMPTY, batch_of, mask_of
from .._values._columns import Columns
from .._values._date_columns import OpenOrderError
from ._comments import warn_of_comments
from ._csv import Csv
from ._csv_layout import Layout
from ._format import Framing, Rows, TextFormat
from ._lines import Chunk, chunks, count_lines, gathered, lines_fit, too_long
from ._look_ahead import Held, settle_order
from ._recognise import recognise
from ._totals import Totals, mentions_total

_LONG_LINE = 64


class _Work(NamedTuple):
    """What a thread made of a chunk."""

    chunk: Chunk
    text: bytes
    lines: int
    guessed: bool = False
    parsed: Any = None
    has_asides: bool = False
    """Some of its rows may be totals or comments."""


class _At(NamedTuple):
    """A place between records: the bytes and lines before it, and the CRC-32 of those bytes."""

    offset: int
    line: int
    crc: int


def _work(
    chunk: Chunk, framing: Framing, parse: Callable[[bytes, int], Any], limit: int, guess: bool, is_csv: bool
) -> _Work:
    if not chunk.data:
        return _Work(chunk, b"", 1)
    lines = survey(chunk.data)
    text, valid, guessed = (chunk.data, True, False) if lines else as_utf8(chunk.data, guess)
    text = framing.as_lines(text)
    if not lines or text is not chunk.data:
        lines = count_lines(text)
    clean = valid and not chunk.suspect and lines_fit(text, limit)
    parsed = parse(text, lines) if clean else None
    has_asides = is_csv and (mentions_total(text) or contains(text, b"#"))
    return _Work(chunk, text, lines, guessed, parsed, has_asides)


class TextReader:
    """One stream of text, or a workbook's sheet written as such, which has a decimal `sheet_mark`.

    Its cursor holds the fields of `_At`, the size and CRC of the stream's `head`, the line up to which
    malformed ones have been `counted`, the decimal `marks` found, and the `sums` by which a totals
    row is known.
    Where records are not lines, `line` is 0 and `records` counts them.

    Attributes
    ----------
    layout
        The delimiter and header of a CSV stream. Until they are known, those of the `previous` file.
    """

    def __init__(
        self,
        source: CursorSource,
        origin: Origin,
        stream: Stream,
        previous: Layout | None,
        sheet_mark: str | None = None,
    ) -> None:
        self._sheet_mark = sheet_mark
        self._totals: Totals | None = None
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
        form = yield from recognise(stream, origin, source.columns, self.layout, self._sheet_mark)
        if form is None:
            if origin.alone and not source.live:
                raise SourceError(f"{origin.name} is empty.")
            source.notify(f"{origin.name} is empty.")
            return
        self.layout = form.layout if isinstance(form, Csv) else None
        self.seekable = self.seekable and form.framing.by_lines
        if self.layout:
            self._totals = Totals(source.columns, self.layout.delimiter, start.get("sums", {}))
        form.converter.dates.patient = not source.columns.is_scout
        while len(stream.head) < min(HEAD, start.get("offset", 0)) and stream.more():
            yield None
        body = form.framing.body(stream.head, form.header_lines)
        at = _At(body, form.header_lines, crc32(stream.head[:body]))
        if start.get("offset", 0) > body:
            at = _At(start["offset"], start["records" if "records" in start else "line"], start["crc"])
        self._counted = start.get("counted", 0)
        self._head = stream.head[: min(HEAD, at.offset)]
        form.converter.numbers.marks.update(start.get("marks", {}))
        passed = at.offset
        if origin.file is not None and stream.raw and at.offset > len(stream.head):
            origin.file.seek(at.offset)
            passed = len(stream.head)
        yield self._located(form, Rows(EMPTY, [], {}, {}), _Work(Chunk(b"", 0, at.crc), b"", 0), at)
        cut = self._cut(form, passed, at.crc)
        parsed = self._parsed(cut, form)
        works = Held(parsed, lambda work: work.chunk, lambda chunk: self._task(chunk, form)())
        with contextlib.closing(cut), contextlib.closing(parsed), contextlib.closing(works):
            for work in works:
                if work is None:
                    yield None
                    continue
                if len(self._head) == at.offset < HEAD:
                    self._head += work.chunk.data[: HEAD - at.offset]
                form.framing.check(work.chunk)
                yield from self._batches(form, work, at, works)
                at = _At(at.offset + work.chunk.size, at.line + work.lines, work.chunk.crc)

    def _cut(self, form: TextFormat, start: int, crc: int) -> Generator[Chunk | None, None, None]:
        """The chunks from offset `start` on. A file that is all there is read ahead."""
        origin, stream = self._origin, self._stream
        is_whole = origin.file is not None and self.seekable and not self._source.live
        blocks: Iterator[bytes] = stream.blocks(start)
        if is_whole:
            # Each batch has a fixed cost, which long lines would share among too few rows.
            sample = stream.head[: 1 << 16]
            blocks = gathered(blocks, 2 if len(sample) > _LONG_LINE * count_lines(sample) else 1)
        cut = chunks(blocks, form.framing.boundary, crc, self._limit, self._skips, origin.complete)
        return read_ahead(cut, 1) if is_whole and self._source.options.thread_count() > 1 else cut

    def _task(self, chunk: Chunk, form: TextFormat) -> Callable[[], _Work]:
        guess = self._source.options.encoding is None
        return functools.partial(
            _work, chunk, form.framing, form.fast_parser(), self._limit, guess, isinstance(form, Csv)
        )

    def _parsed(self, cut: Iterator[Chunk | None], form: TextFormat) -> Generator[_Work | None, None, None]:
        """Each chunk, parsed. Threads work ahead only while the stream comes in full blocks."""
        threads = self._source.options.thread_count()
        if threads == 1:
            for chunk in cut:
                yield chunk and self._task(chunk, form)()
            return
        pending: collections.deque[Future[_Work]] = collections.deque()
        pool = ThreadPoolExecutor(threads, thread_name_prefix="streaminfer-parser")

        def ready(keep: int) -> Iterator[_Work]:
            while len(pending) > keep:
                yield pending.popleft().result()

        try:
            for number, chunk in enumerate(cut):
                if chunk is not None:
                    pending.append(pool.submit(self._task(chunk, form)))
                # The first chunk shows the columns' kinds, by which the others are parsed.
                yield from ready(threads if number and chunk and 2 * chunk.size >= _stream.BLOCK else 0)
                if chunk is None:
                    yield None
            yield from ready(0)
        finally:
            pool.shutdown(cancel_futures=True)

    def _rows(self, form: TextFormat, work: _Work, works: Held[_Work]) -> Iterator[Rows | None]:
        """The rows of a chunk, with heartbeats while later chunks are searched for a date column's order."""
        source, done = self._source, 0
        if not work.chunk.data:
            yield Rows(EMPTY, [], {}, {0: too_long(self._limit)})
            return
        if source.live:
            form.converter.dates.given_up.clear()
        while True:
            try:
                for number, rows in enumerate(form.rows(work.text, work.parsed)):
                    if number == done:
                        done += 1
                        yield rows
                return
            except OpenOrderError as error:
                name = error.column
            form.converter.gaps.clear()
            ahead = works.ahead(source.options.max_unpacked_bytes)
            texts = (chunk and form.framing.as_lines(chunk.data) for chunk in ahead)
            yield from settle_order(name, source, form, texts)

    def _batches(self, form: TextFormat, work: _Work, at: _At, works: Held[_Work]) -> Batches:
        source = self._source
        place = functools.partial(self._place, form, at)
        if work.guessed:
            source.columns.warn_once(
                "encoding",
                f"{self._origin.name} is not UTF-8, and is read as Windows-1252. "
                "If its accents look wrong, pass --encoding.",
                "Windows-1252",
            )
        for rows in self._rows(form, work, works):
            if rows is None:
                yield None
                continue
            faults = rows.bad_lines | {rows.lines[row]: reason for row, reason in rows.bad_rows.items()}
            if faults and self._totals:
                faults = self._totals.without_unreadable(faults, work.text, place)
            # To skip another header would be to read the rows below it under the wrong names.
            header = form.other_header(work.text, faults) if faults and isinstance(form, Csv) else None
            if faults and self._skips and source.options.keep_malformed and header is None:
                more = f" (and {len(faults) - 1:,} more)" * (len(faults) > 1)
                source.notify(f"Cannot read {place(min(faults))}{more}: {faults[min(faults)]}")
                rows, faults = _with_malformed(rows, faults, source.columns), {}
            stop = min(faults) if faults and not self._skips else header
            keep = None
            if rows.bad_rows or stop is not None:
                lines = np.asarray(rows.lines, dtype=np.intp)
                keep = lines < (work.lines if stop is None else stop)
                keep[list(rows.bad_rows)] = False
                rows = rows._replace(batch=rows.batch.filter(mask_of(keep)), lines=lines[keep].tolist())
            form.converter.tell_gaps(keep)
            skipped = [bad for bad in faults if stop is None or bad < stop]
            if new := [bad for bad in skipped if at.line + bad >= self._counted]:
                source.reject(place(min(new)), faults[min(new)], len(new))
                self._counted = at.line + max(new) + 1
            if stop is not None:
                yield self._located(form, rows._replace(stop=stop), work, at)
                if stop == header:
                    raise SourceError(
                        f"{place(stop)} is another header, with the columns in another order. Put it and the "
                        "rows below it in a file of their own."
                    )
                raise malformed(place(stop), faults[stop])
            yield self._located(form, rows, work, at)

    def _place(self, form: TextFormat, at: _At, line: int) -> str:
        unit = "row" if self._sheet_mark else form.framing.unit
        return (
            self._origin.place(at.line + line)
            if unit == "line"
            else f"{self._origin.name}, {unit} {at.line + line + 1}"
        )

    def _located(self, form: TextFormat, rows: Rows, work: _Work, at: _At) -> LocatedBatch:
        """`rows`, which are of a chunk that begins `at`."""
        chunk, count, head = work.chunk, work.lines, self._head
        starts = functools.cache(lambda: form.framing.starts(chunk.data))
        place = functools.partial(self._place, form, at)
        sums = self._totals and self._totals.see(rows, work.text, count, place, work.has_asides)
        if work.has_asides and not self._sheet_mark:
            warn_of_comments(self._source.columns, rows, work.text, place)
        shared = {"counted": self._counted, "marks": dict(form.converter.numbers.marks)}

        def cursor(taken: int) -> Cursor:
            stop = rows.lines[taken] if taken < len(rows.lines) else rows.stop
            if stop is None:
                there = _At(at.offset + chunk.size, at.line + count, chunk.crc)
            else:
                size = int(starts()[stop])
                there = _At(at.offset + size, at.line + stop, crc32(memoryview(chunk.data)[:size], at.crc))
            known = head[: there.offset]
            found = shared | there._asdict() | {"head": [len(known), crc32(known)]}
            found |= {} if form.framing.by_lines else {"line": 0, "records": there.line}
            return found | ({"sums": sums(taken)} if sums else {})

        return LocatedBatch(rows.batch, cursor, lambda row: place(rows.lines[row]))


def _with_malformed(rows: Rows, faults: dict[int, str], columns: Columns) -> Rows:
    """`rows` with a row for each line of `faults`. It is null, but for any verbatim cells that were read."""
    read = {line: row for row, line in enumerate(rows.lines) if row not in rows.bad_rows or line in faults}
    lines = sorted(read.keys() | faults.keys())
    every = pa.array([read.get(line) for line in lines], pa.int64())
    sound = pa.array([None if line in faults else read[line] for line in lines], pa.int64())
    arrays = {name: pa.nulls(len(lines)) for name in columns.wanted or rows.batch.schema.names or [""]}
    for name in rows.batch.schema.names if len(rows.batch) else ():
        arrays[name] = rows.batch[name].take(every if name in columns.options.verbatim else sound)
    return rows._replace(batch=batch_of(arrays), lines=lines, bad_rows={}, bad_lines={})
