"""Tell from a text stream's first lines what format it is in."""

from __future__ import annotations

import re
from collections.abc import Generator

from .._base import SourceError
from .._bytes._encoding import BOM, as_utf8
from .._bytes._origin import Origin
from .._bytes._stream import Stream
from .._values._columns import Columns
from ._csv import Csv
from ._csv_layout import Layout, continues, find_layout
from ._format import TextFormat
from ._jsonl import JsonLines
from ._lines import count_lines, last_line_end, line_starts, lines_fit, too_long

_SAMPLE = 1 << 16
_JSON_ARRAY = re.compile(rb"\[\s*[{\]]")
_CONTROL = re.compile("[\x02-\x08\x0e-\x19]")


def recognise(
    stream: Stream, origin: Origin, columns: Columns, previous: Layout | None
) -> Generator[None, None, TextFormat | None]:
    """Yield until enough has come to know the format and the header. Returns None for an empty stream.

    `previous` is the layout of the file that this one follows, for when it has no header of its own.
    """
    options, size = columns.options, _SAMPLE
    limit = options.max_line_bytes
    while True:
        head = stream.head[:size]
        ended = stream.ended and size >= len(stream.head)
        sample = head if ended and origin.complete() else head[: last_line_end(head, len(head))]
        text = as_utf8(sample, options.encoding is None)[0].decode("utf-8", "surrogateescape")
        enough = ended or (len(head) >= _SAMPLE and count_lines(sample) > 200) or len(head) > 8 * limit
        if form := _format(head, text.removeprefix("\ufeff"), enough, origin, columns, previous):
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
            yield None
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
    if named in (None, "jsonl") and _JSON_ARRAY.match(start):
        raise SourceError(
            f"{origin.name} is one JSON array, not JSON Lines. "
            "Write one object a line, as `jq -c '.[]'` does."
        )
    if named == "jsonl" or (not named and (start.startswith(b"{") or _mostly_objects(text))):
        return JsonLines(columns, origin.name) if start else None
    if previous and continues(text, previous):
        return Csv(previous._replace(lines=0, titles=[]), columns, origin.name, origin.alone)
    if not named and len(_CONTROL.findall(text[:2000])) > max(2, len(text[:2000]) // 50):
        raise SourceError(f"{origin.name} holds binary data, not CSV, JSON Lines, Parquet or Arrow.")
    layout = find_layout(text, options, columns.known(), enough)
    return layout and Csv(layout, columns, origin.name, origin.alone)


def _mostly_objects(text: str) -> bool:
    """Whether lines are JSON objects, though the first is not, as when a stream is joined mid-line."""
    lines = list(filter(None, text.split("\n", 10)[:10]))
    return 2 * sum(line.startswith('{"') for line in lines) >= max(1, len(lines))
