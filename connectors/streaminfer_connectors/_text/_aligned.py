"""Columns that blanks keep apart, as programs print them.

Each line is rewritten with tabs, and read as TSV.
"""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator, Sequence

from ._format import Framing

_WORD = re.compile(r'"(?:[^"]++|"")*+"(?![^ \t])|[^ \t]+')
_RULE = re.compile(r"[ \t]*(?:(?:-{2,}|={2,})[ \t]*)+")
_LINE_END = re.compile(r"\r\n?|\n")
_SAMPLE_LINES = 200
_MOST_TITLES = 5


class Aligned(Framing):
    """Splits lines at runs of blanks, or at the positions `cuts`, where a cell may be empty or
    have blanks."""

    def __init__(self, cuts: Sequence[int] = ()) -> None:
        self.cuts = list(cuts)
        self._spans = [slice(*span) for span in itertools.pairwise([0, *cuts, None])]

    def as_lines(self, data: bytes) -> bytes:
        if not self.cuts and not any(mark in data for mark in (b'"', b"--", b"==")):
            return b"\n".join([b"\t".join(line.split()) for line in data.splitlines()]) + b"\n"
        return self.as_text(data.decode("utf-8", "surrogateescape")).encode("utf-8", "surrogateescape")

    def as_text(self, text: str) -> str:
        return "".join(["\t".join(self._cells(line)) + "\n" for line in _lines(text)])

    def _cells(self, line: str) -> list[str]:
        if _RULE.fullmatch(line):
            return []
        if not self.cuts:
            return _WORD.findall(line)
        line = line.expandtabs()
        if all(line[cut : cut + 1] in " " or line[cut - 1] == " " for cut in self.cuts):
            cells = [line[span].strip() for span in self._spans]
            if all(cells) or len(_WORD.findall(line)) != len(cells):
                return cells
        # A value too wide for its column has pushed the others along.
        wide = re.split(" {2,}", line.strip())
        return wide if len(wide) == len(self._spans) else _WORD.findall(line)


def _lines(text: str) -> list[str]:
    lines = _LINE_END.split(text)
    return lines if lines[-1] else lines[:-1]


def alignments(text: str, header_line: int | None) -> Iterator[Aligned]:
    """The ways to split `text`: at blanks, then by position under each likely header."""
    yield Aligned()
    lines = [line.expandtabs() for line in _lines(text)[(header_line or 1) - 1 :]]
    lines = [line for line in lines if line.strip() and not _RULE.fullmatch(line)][:_SAMPLE_LINES]
    for titles in range(1 if header_line else min(_MOST_TITLES, len(lines) - 1)):
        if cuts := _cuts(lines[titles:]):
            yield Aligned(cuts)


def _cuts(lines: list[str]) -> list[int]:
    """The middle of each strip that is blank in all the lines, where a column of its own follows."""
    if len(lines) < 2:
        return []
    header = lines[0]
    body = "".join(
        "x" if "".join(chars).strip() else " " for chars in itertools.zip_longest(*lines[1:], fillvalue="")
    )
    both = "".join(
        "x" if (a + b).strip() else " " for a, b in itertools.zip_longest(header, body, fillvalue="")
    )
    runs = [match.span() for match in re.finditer("x+", both)]
    return [
        (before + start) // 2
        for (_, before), (start, end) in itertools.pairwise(runs)
        # The second word of a cell has no name above it, and that of a name has no cells below it.
        if header[start:end].strip() and (start - before > 1 or body[start:end].strip())
    ]
