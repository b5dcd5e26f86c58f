"""Tell from a text stream's first lines what format it is in."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Generator
from typing import Any

from .._base import SourceError
from .._bytes._encoding import BOM, as_utf8
from .._bytes._origin import Origin
from .._bytes._stream import Stream
from .._values import _names
from .._values._columns import Columns
from .._values._python import flat_row
from ._csv import Csv
from ._csv_layout import Layout, continues, find_layout
from ._format import TextFormat
from ._json import MalformedError, parse_record
from ._json_array import ArrayItems, Objects, after_object, several_tables, tables_in
from ._jsonl import JsonLines
from ._lines import count_lines, last_line_end, line_starts, lines_fit, too_long
from ._logfmt import Logfmt, is_logfmt

_SAMPLE = 1 << 16
_JSON_ARRAY = re.compile(rb"\[\s*[{\]\[]")
_CONTROL = re.compile("[\x02-\x08\x0e-\x19]")


def recognise(
    stream: Stream, origin: Origin, columns: Columns, previous: Layout | None, sheet_mark: str | None = None
) -> Generator[None, None, TextFormat | None]:
    """Yield until enough has come to know the format and the header. Returns None for an empty stream.

    `previous` is the layout of the file that this one follows, for when it has no header of its own.
    CSV that was written from a workbook comes with that sheet's decimal mark, `sheet_mark`.
    """
    options, size = columns.options, _SAMPLE
    limit, idle = options.max_line_bytes, False
    while True:
        head = stream.head[:size]
        ended = stream.ended and size >= len(stream.head)
        sample = head if ended and origin.complete() else head[: last_line_end(head, len(head))]
        text = as_utf8(sample, options.encoding is None)[0].decode("utf-8", "surrogateescape")
        enough = ended or (len(head) >= _SAMPLE and count_lines(sample) > 200) or len(head) > 8 * limit
        text = text.removeprefix("\ufeff")
        form = (
            _sheet(text, sheet_mark, enough, origin, columns)
            if sheet_mark
            else _format(head, text, enough, origin, columns, previous)
        )
        # Aligned columns are found from as many rows as there are, so from all that come without a pause.
        early = isinstance(form, Csv) and form.layout.cuts is not None and not enough and not idle
        if form and not early:
            header = head[: line_starts(head)[form.header_lines]]
            if not lines_fit(header, limit + 1):
                raise SourceError(f"{origin.place(form.header_lines - 1)}: {too_long(limit)}")
            return form
        if not lines_fit(head, limit + 1):
            fitting = next(i for i, line in enumerate(head.splitlines()) if len(line) > limit)
            raise SourceError(f"{origin.place(fitting)}: {too_long(limit)}")
        if ended or len(head) > 8 * limit:
            break
        if size < len(stream.head):
            size *= 2
            continue
        before = len(stream.head)
        while stream.more() and len(stream.head) == before:
            idle = True
            yield None
            if early:
                break
    if options.header_line and text.strip():
        raise SourceError(f"{origin.name} has no header on line {options.header_line}.")
    if not ended:
        raise SourceError(f"{origin.name} has nothing but blanks in its first {len(head):,} bytes.")
    return None


def _format(
    head: bytes, text: str, enough: bool, origin: Origin, columns: Columns, previous: Layout | None
) -> TextFormat | None:
    options, start = columns.options, head.removeprefix(BOM).lstrip()
    named = options.input_format or (options.delimiter and "csv")
    if named in (None, "json", "jsonl"):
        if _JSON_ARRAY.match(start):
            return _array(head.index(b"["), False, origin, columns)
        if not enough and start.rstrip() == b"[":
            return None
        if named or start.startswith(b"{") or _mostly_objects(text):
            return _objects(head, enough, origin, columns) if start else None
    if named == "logfmt" or (not named and not options.names and is_logfmt(text, columns.known(), enough)):
        options.refuse_names(origin.name, "logfmt")
        return Logfmt(columns, origin.name) if start else None
    if previous and continues(text, previous):
        return Csv(previous._replace(lines=0, titles=[]), columns, origin.name, origin.alone)
    if not named and len(_CONTROL.findall(text[:2000])) > max(2, len(text[:2000]) // 50):
        raise SourceError(f"{origin.name} holds binary data, in no format that can be read.")
    layout = find_layout(text, options, columns.known(), enough)
    return layout and Csv(layout, columns, origin.name, origin.alone)


def _sheet(text: str, mark: str, enough: bool, origin: Origin, columns: Columns) -> TextFormat | None:
    layout = find_layout(text, dataclasses.replace(columns.options, delimiter=","), columns.known(), enough)
    return layout and Csv(layout._replace(mark=mark), columns, origin.name, origin.alone)


def _array(start: int, wrapped: bool, origin: Origin, columns: Columns) -> TextFormat:
    columns.options.refuse_names(origin.name, "JSON")
    if columns.options.follow and origin.file:
        raise SourceError(
            f"--follow needs a file that grows by lines, but {origin.name} is one JSON array. "
            "Write one object a line."
        )
    return JsonLines(columns, origin.name, ArrayItems(origin.name, columns.options, start, wrapped))


def _objects(head: bytes, enough: bool, origin: Origin, columns: Columns) -> TextFormat | None:
    """JSON Lines, objects that span lines, or one object with its rows in an array.

    None while that is open.
    """
    options = columns.options
    options.refuse_names(origin.name, "JSON")
    start = head.removeprefix(BOM).lstrip()[: options.max_line_bytes]
    line, _, below = start.partition(b"\n")
    lines = JsonLines(columns, origin.name)
    if options.follow or options.input_format == "jsonl" or not start.startswith(b"{"):
        return lines
    first, rest = after_object(start)
    if len(first) > len(line.rstrip()) and _whole_objects(below):
        return lines  # The first line is broken.
    spanning = b"\n" in first.rstrip() and line.rstrip().endswith((b"{", b"[", b","))
    plain = JsonLines(columns, origin.name, Objects(origin.name, options)) if spanning else lines
    try:
        record = parse_record(first, options) or {}
    except MalformedError:
        if not enough and not rest and len(start) < options.max_line_bytes:
            return None
    else:
        if not _holds_rows(record, columns.wanted):
            return plain
    if rest.strip() or not (tables := tables_in(head[: options.max_line_bytes])):
        return plain
    if not enough and first.endswith(b"}") and len(start) < options.max_line_bytes:
        return None
    if len(tables) > 1:
        raise several_tables(origin.name, next(iter(tables)))
    return _array(min(tables.values()), True, origin, columns)


def _holds_rows(record: dict[str, Any], wanted: list[str] | None) -> bool:
    """Whether an object may be the wrapping of an array of rows, rather than a row itself.

    A wrapping may have a field with a column's name, as `{"count": 2, "data": [{"count": 7}, ...]}` has.
    """
    arrays = [value for value in record.values() if isinstance(value, list) and len(value) > 1]
    items = [array[0] for array in arrays if isinstance(array[0], dict)]
    if not wanted:
        return bool(items)
    own = len(_names.find(wanted, list(record)))
    return not own or any(len(_names.find(wanted, list(flat_row(item)))) >= own for item in items)


def _whole_objects(data: bytes) -> bool:
    """Whether the first two whole lines are each an object."""
    lines = data.split(b"\n", 2)[:-1]
    return bool(lines) and all(line.startswith(b"{") and line.rstrip().endswith(b"}") for line in lines)


def _mostly_objects(text: str) -> bool:
    """Whether lines are JSON objects, though the first is not, as when a stream is joined mid-line."""
    lines = list(filter(None, text.split("\n", 10)[:10]))
    return 2 * sum(line.startswith('{"') for line in lines) >= max(1, len(lines))
