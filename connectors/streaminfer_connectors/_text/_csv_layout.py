"""Find a CSV file's delimiter and header from its first lines."""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from .._options import Options
from .._values import _numbers, _units
from .._values._cells import MISSING
from .._values._names import SPACE, fold, tidy
from ._aligned import Aligned, alignments
from ._csv_quotes import Quotes

_DELIMITERS = ",\t;|"
_SAMPLE_RECORDS = 200
_SEP_LINE = re.compile(r'"?sep=([\t -~])"?[\r\n]', re.IGNORECASE)


class Layout(NamedTuple):
    """How a file is laid out.

    Attributes
    ----------
    names
        One for each cell of a row; empty where the header has none.
    lines
        How many lines come before the first row.
    titles
        The text of the lines above the header.
    mark
        The decimal mark that the first rows use, if they agree on one.
    cuts
        None unless blanks keep the columns apart. Then it is for `Aligned`, and the delimiter is a tab.
    """

    delimiter: str
    names: list[str]
    lines: int
    titles: list[str]
    mark: str | None
    cuts: list[int] | None = None


class _Row(NamedTuple):
    end: int
    text: str
    cells: list[str]


class _Candidate(NamedTuple):
    score: tuple[float, ...]
    delimiter: str
    rows: list[_Row]
    header: int


def find_layout(text: str, options: Options, wanted: Sequence[str], ended: bool) -> Layout | None:
    """The layout of a file that begins with the whole lines `text`.

    None if it has no header yet, or unless it has `ended`, if further lines are needed to tell.
    """
    named = options.delimiter or {"tsv": "\t"}.get(options.input_format or "")
    layout = _delimited(text, named, options, wanted, ended)
    if named not in (None, " "):
        return layout
    best, score = layout, _fit(text, layout, wanted)
    if named == " ":
        # Single blanks are an ordinary delimiter, under which two in a row stand around an empty cell.
        if layout and all(layout.names[1:]) and score[1] == 1:
            return layout
        best, score = None, (-1, 0, 0)
    elif layout and len(layout.names) > 1 and score[0] == len(set(map(fold, wanted))) and score[1] > 0.5:
        return layout
    for aligned in alignments(text, options.header_line):
        tabbed = aligned.as_text(text)
        other = _delimited(tabbed, "\t", options, wanted, ended)
        if other is None or len(other.names) < 2:
            continue
        fit = _fit(tabbed, other, wanted)
        if best and best.cuts is not None:
            # Positions also serve for later rows that have an empty cell, so they win a tie.
            better = fit > score or (fit == score and not best.cuts and "  " in text)
        else:
            # Unasked, words with blanks between them are not split: it takes names or numbers to show more.
            headed = not other.titles and not any(map(_numbers.is_number, other.names))
            numbers = headed and fit[1] > 0.9 and fit[2] > score[2] and bool(options.names or not score[0])
            better = fit > score and (bool(named) or fit[0] > score[0] or numbers)
        if better:
            best, score = other._replace(cuts=aligned.cuts), fit
    return best or (layout if ended else None)


def _fit(text: str, layout: Layout | None, wanted: Sequence[str]) -> tuple[int, float, int]:
    """How many wanted columns `layout` has, the share of rows that are as wide as it, and their numbers."""
    if layout is None:
        return 0, 0, 0
    body = [row for row in _rows(text, layout.delimiter, layout.lines) if row.end > layout.lines]
    fitting = [row for row in body if len(row.cells) == len(layout.names)]
    return (
        len(set(map(fold, wanted)).intersection(map(fold, layout.names))),
        len(fitting) / len(body) if body else 1,
        sum(_numbers.is_number(cell) for row in fitting[:20] for cell in row.cells[:50]),
    )


def _delimited(
    text: str, named: str | None, options: Options, wanted: Sequence[str], ended: bool
) -> Layout | None:
    if options.names:
        return _under_names(text, named or _DELIMITERS, list(options.names), options.header_line or 0)
    declared = _SEP_LINE.match(text)
    names = set(map(fold, wanted))
    candidates = [
        candidate
        for delimiter in named or (declared and declared[1]) or _DELIMITERS
        if (candidate := _candidate(text, delimiter, names, options.header_line, bool(declared)))
    ]
    if not candidates:
        return None
    (matched, *_), delimiter, rows, index = max(candidates, key=lambda candidate: candidate.score)
    header, body = rows[index], rows[index + 1 :]
    sure = matched == len(names) if names else _has_number(body) and len(header.cells) > 1
    if not ended and len(body) < (1 if sure or options.header_line else 5):
        return None
    cells = _widened(header.cells, body)
    body = [row for row in body if len(row.cells) == len(cells)]
    return Layout(delimiter, cells, header.end, [row.text for row in rows[:index]], _mark(body))


def _under_names(text: str, delimiters: str, names: list[str], header_line: int) -> Layout | None:
    """The layout of a file whose columns the user has named.

    A `header_line` is passed over, with all above it.
    """
    layouts = []
    for delimiter in delimiters:
        if body := [row for row in _rows(text, delimiter, header_line) if row.end > header_line]:
            trailing = all(row.cells[len(names) :] == [""] for row in body)
            cells = [*names, ""] if trailing else names
            fitting = [row for row in body if len(row.cells) == len(cells)]
            numbers = sum(_numbers.is_number(cell) for row in body[:20] for cell in row.cells[:50])
            layouts.append(
                ((len(fitting), numbers), Layout(delimiter, cells, header_line, [], _mark(fitting)))
            )
    return max(layouts, key=lambda pair: pair[0])[1] if layouts else None


def continues(text: str, layout: Layout) -> bool:
    """Whether `text` begins with a row under an earlier file's `layout`, rather than with a header."""
    rows = _rows(text if layout.cuts is None else Aligned(layout.cuts).as_text(text), layout.delimiter)
    if not rows:
        return False
    cells = rows[0].cells
    named = {fold(name) for name in layout.names if name}.intersection(map(fold, cells))
    return not named and len(cells) == len(layout.names) and _has_number(rows[:1])


def _rows(text: str, delimiter: str, above: int = 0) -> list[_Row]:
    records = (
        record for record in Quotes(delimiter).records(text) if record[2].strip(SPACE + delimiter + '"')
    )
    return [
        _Row(line + lines, raw, list(map(tidy, cells or [raw])))
        for line, lines, raw, cells in itertools.islice(records, _SAMPLE_RECORDS + above)
    ]


def _has_number(rows: Sequence[_Row]) -> bool:
    return any(_numbers.is_number(_units.bare(cell)) for row in rows for cell in row.cells)


def _candidate(
    text: str, delimiter: str, wanted: set[str], line: int | None, declared: bool
) -> _Candidate | None:
    rows = _rows(text, delimiter, line or 0)[declared:]
    if not rows:
        return None
    matches = [len(wanted.intersection(map(str.casefold, row.cells))) for row in rows]
    widths = Counter(len(row.cells) for row in rows)
    width = max(widths, key=lambda width: (widths[width], width))
    if line is not None:
        index = next((i for i, row in enumerate(rows) if row.end >= line), None)
        if index is None:
            return None
    else:
        index = _likely_header(rows, width)
        if max(matches) > matches[index] or (matches[index] and matches.index(max(matches)) < index):
            best = [i for i, count in enumerate(matches) if count == max(matches)]
            # A word of the data may happen to be a column's name, so one match does not outrank the shape.
            if len(rows[best[0]].cells) >= width - 1 or len(best) == 1:
                index = best[0] if best[0] < index or matches[best[0]] >= min(2, len(wanted)) else index
    header, body = rows[index].cells, rows[index + 1 : index + 21]
    cells = [cell for row in body for cell in row.cells[:50]]
    score = (
        matches[index],
        not any(map(_numbers.is_number, header[:50])) and len(header) > 1,
        sum(map(_numbers.is_number, cells)) / max(1, len(cells)) if len(header) > 1 else -1,
        sum(len(row.cells) == len(header) for row in body) if len(header) > 1 else -1,
        len(header),
    )
    return _Candidate(score, delimiter, rows, index)


def _likely_header(rows: list[_Row], width: int) -> int:
    """Of the rows as wide as the table and above its first number, the first with the most cells filled."""
    filled = {
        index: 1 + sum(map(bool, row.cells[1:]))
        for index, row in enumerate(rows)
        if len(row.cells) >= max(width - 1, min(2, width))
    }
    most = max(filled.values())
    leading: list[int] = []
    for index, count in filled.items():
        if 2 * count > most:
            if leading and _has_number(rows[index : index + 1]):
                break
            leading.append(index)
    return max(leading, key=lambda index: filled[index])


def _widened(header: list[str], body: list[_Row]) -> list[str]:
    """`header`, with a nameless column if the rows have a trailing delimiter or R's row names."""
    longer = [row for row in body if len(row.cells) == len(header) + 1]
    if 2 * len(longer) <= len(body):
        return header
    if not any(row.cells[-1] for row in longer):
        return [*header, ""]
    firsts = [row.cells[0] for row in longer]
    counted = len(firsts) > 2 and firsts == [str(i + 1) for i in range(len(firsts))]
    labelled = all(row.text.startswith('"') or not _numbers.is_number(row.cells[0]) for row in longer)
    return ["", *header] if counted or (labelled and len(set(firsts)) == len(firsts)) else header


def _mark(body: list[_Row]) -> str | None:
    marks = set()
    for column in itertools.islice(zip(*(row.cells for row in body), strict=True), 100):
        values = set(map(_units.bare, set(column).difference(MISSING)))
        if all(map(_numbers.is_number, values)):
            marks.add(_numbers.decimal_mark(values, ";"))
    marks.discard(None)
    return marks.pop() if len(marks) == 1 else None
