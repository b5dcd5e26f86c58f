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
_TWO_CELLS = re.compile(r"  |\d [-+.\d]")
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
            if all(cells) or len(_WORD.findall(line)) != len(cells) or not any(map(_TWO_CELLS.search, cells)):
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
    """Where the columns of a header and its rows part: in strips that are blank in all the lines.

    Not every such strip parts two columns, since a name or a cell may have several words.
    """
    if len(lines) < 2:
        return []
    header, *rows = lines
    filled = "".join("x" if "".join(c).strip() else " " for c in itertools.zip_longest(*lines, fillvalue=""))
    runs = [slice(*match.span()) for match in re.finditer("x+", filled)]
    gaps = [2, *(right.start - left.stop for left, right in itertools.pairwise(runs)), 2]
    cells = [[row[run].strip() for row in rows] for run in runs]
    # A column has a name, and cells or room around it. Row names have a cell in every row, and no name.
    columns = [
        i
        for i, run in enumerate(runs)
        if (header[run].strip() and (any(cells[i]) or min(gaps[i : i + 2]) > 1)) or (not i and all(cells[i]))
    ]
    cuts = []
    for left, right in itertools.pairwise(columns):
        # Words between two columns go to the nearer one, and at equal distance not to one of numbers.
        between = range(left + 1, right + 1)
        numeric = all(cell[-1:] in "0123456789" for cell in cells[left])
        after = max(between if numeric else reversed(between), key=gaps.__getitem__)
        cuts.append((runs[after - 1].stop + runs[after].start) // 2)
    return cuts
