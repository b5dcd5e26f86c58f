"""Quotes in CSV: where records end, and a forgiving reader for the chunks that Arrow's refuses.

A quote opens a field only at its start. Anywhere else, as in `5" pipe`, it is an ordinary character.
"""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from .._scan import contains
from ._lines import LINE_END, last_line_end, line_starts

_QUOTED = re.compile(rb'"(?:[^"]++|"")*+"')
_QUOTE = ord('"')
_LOOK_BACK = 4096
_LINE = re.compile(r"([^\r\n]*)(?:\r\n?|\n|\Z)")

UNCLOSED = "a quote opens a field and is never closed."


class Quotes:
    """The rules of quoting under one delimiter."""

    def __init__(self, delimiter: str) -> None:
        self.delimiter = delimiter
        self._before_field = b"\r\n" + delimiter.encode()
        self._edges = np.zeros(256, dtype=bool)
        self._edges[list(self._before_field + b'"')] = True
        mark = re.escape(delimiter)
        # After a lone quote that follows an ordinary character, no field is open, whatever came before.
        self._landmark = re.compile(rf'[^"{mark}\r\n ]"(?=[^"])'.encode())
        self._field = re.compile(rf' *"((?:[^"]++|"")*+)("?)([^{mark}\r\n]*)|([^{mark}\r\n]*)')

    def record_end(self, data: bytes) -> int:
        """The offset just past the last whole record of `data`, which begins with one."""
        end = last_line_end(data, len(data))
        last = data.rfind(b'"', 0, end) if contains(data, b'"') else -1
        if last < 0:
            return end
        landmark = self._landmark.search(data, max(0, last - _LOOK_BACK), end)
        if landmark and (found := self._outside_quotes(data, landmark.end(), end)) > landmark.end():
            return found
        return self._outside_quotes(data, 0, end)

    def _outside_quotes(self, data: bytes, start: int, end: int) -> int:
        """The last line end up to `end` that no field spans, given that none is open at `start`."""
        fields = []
        while (start := data.find(b'"', start, end)) >= 0:
            before = start
            while before and data[before - 1] == 32 and self.delimiter != " ":
                before -= 1
            if before and data[before - 1] not in self._before_field:
                start += 1
                continue
            match = _QUOTED.match(data, start, end)
            fields.append((start, match.end() if match else end + 1))
            start = fields[-1][1]
        for opened, closed in reversed(fields):
            if opened < end < closed:
                end = last_line_end(data, opened)
        return end

    def give_up(self, data: bytes, width: int) -> int:
        """The end of the first line, if its quote is still open and a whole row seems to follow it."""
        lines = data[: last_line_end(data, len(data))].splitlines()[1:]
        if width > 1 and any(line.count(self.delimiter.encode()) == width - 1 for line in lines):
            return next(LINE_END.finditer(data)).end()
        return 0

    def record_lines(self, data: bytes) -> list[int] | None:
        """The lines on which records begin, empty ones aside; None unless every quote is in its place."""
        codes, starts = np.frombuffer(data, dtype=np.uint8), line_starts(data)[:-1]
        begins = (codes[starts] != 10) & (codes[starts] != 13)
        if b'"' in data:
            quotes = np.flatnonzero(codes == _QUOTE)
            before, after = quotes[0::2] - 1, quotes[1::2] + 1
            beside = np.concatenate([before[before >= 0], after[after < len(codes)]])
            if len(quotes) % 2 or not self._edges[codes[beside]].all():
                return None
            begins &= np.searchsorted(quotes, starts) % 2 == 0
        return list(np.flatnonzero(begins).tolist())

    def records(self, text: str) -> Iterator[tuple[int, int, str, list[str] | None]]:
        """Each record's first line, number of lines, text and cells. One with an unclosed quote has None."""
        start = line = 0
        while start < len(text):
            match = _LINE.match(text, start)
            assert match is not None
            cells: list[str] | None
            if '"' not in match[1]:
                cells, lines = match[1].split(self.delimiter), 1
            else:
                cells, end = self._quoted_record(text, start)
                lines = 1
                if cells is not None and end > match.end(1):
                    lines += len(re.findall(r"\r\n?|\n", text[start:end]))
                    match = _LINE.match(text, end)
                    assert match is not None
            yield line, lines, text[start : match.end(1)], cells
            start, line = match.end(), line + lines

    def _quoted_record(self, text: str, start: int) -> tuple[list[str] | None, int]:
        cells = []
        while True:
            match = self._field.match(text, start)
            assert match is not None
            inside, closed, after, bare = match.groups()
            if bare is not None:
                cells.append(bare)
            elif not closed or (after.strip() and ("\n" in inside or "\r" in inside)):
                return None, start
            else:
                cells.append(inside.replace('""', '"') + after)
            start = match.end()
            if not text.startswith(self.delimiter, start):
                return cells, start
            start += 1
