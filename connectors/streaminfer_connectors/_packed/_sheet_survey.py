"""What openpyxl's streaming reader does not tell of a sheet: merged cells, and formulas never worked out."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import IO, Any, NamedTuple

_BLOCK, _OVERLAP = 1 << 18, 1 << 14
_MOST_MERGES = 1 << 18
_MERGE = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):[A-Z]{1,3}(\d{1,7})"')
# A formula that gives the empty text has the type "str".
_FORMULA = rb'<c r="(\w{2,10})"(?![^<>]*t="str")[^<>]*><f[^<>]*(?:/>|>[^<]*</f>)(?:<v ?/>|<v>%b</v>)?</c>'
_NO_VALUE, _NO_VALUE_OR_ZERO = re.compile(_FORMULA % b""), re.compile(_FORMULA % b"0?")


class Survey(NamedTuple):
    """What a sheet's XML shows.

    Attributes
    ----------
    merges
        For each row that merged cells begin in, the last row of each by its column. All count from 0.
    unsaved
        The first cell whose formula has no result, such as B2.
    """

    merges: dict[int, dict[int, int]]
    unsaved: str | None


def survey(xml: IO[bytes], stale: bool) -> Survey:
    """`stale` says that the workbook asks to be recalculated. Its writer then puts 0 for any result."""
    from openpyxl.utils import column_index_from_string

    merges: dict[int, dict[int, int]] = {}
    unsaved, text, count = None, b"", 0
    while block := xml.read(_BLOCK):
        text = text[-_OVERLAP:] + block
        if not unsaved and b"<f" in text:
            unsaved = (_NO_VALUE_OR_ZERO if stale else _NO_VALUE).search(text)
        for letters, first, last in _MERGE.findall(text):
            if int(last) > int(first):
                column = column_index_from_string(letters.decode()) - 1
                merges.setdefault(int(first) - 1, {})[column] = int(last) - 1
                if (count := count + 1) > _MOST_MERGES:
                    raise ValueError("it has too many merged cells")
    return Survey(merges, unsaved[1].decode() if unsaved else None)


def unmerged(
    rows: Iterable[Sequence[Any]], merges: dict[int, dict[int, int]], repeats: Callable[[int, Any], None]
) -> Iterator[Sequence[Any]]:
    """`rows`, with a merged cell's value in each row that it spans and that has a value of its own.

    `repeats` is told of the row, from 0, and the value of each cell that is filled so.
    """
    spans: dict[int, tuple[int, Any]] = {}
    for number, row in enumerate(rows):
        if spans and row.count(None) < len(row):
            spans = {column: span for column, span in spans.items() if span[0] >= number}
            row = [*row, *[None] * (max(spans, default=0) + 1 - len(row))]
            for column, (_, value) in spans.items():
                if row[column] is None:
                    row[column] = value
                    repeats(number, value)
        for column, last in merges.get(number, {}).items():
            if column < len(row) and row[column] is not None:
                spans[column] = last, row[column]
        yield row
