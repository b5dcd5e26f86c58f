"""Notice a row that adds up those above it, as ends many a report."""

from __future__ import annotations

import math
import re
from bisect import bisect_left
from collections.abc import Callable

import pyarrow as pa
import pyarrow.compute as pc

from .._scan import contains
from .._values._columns import Columns
from .._values._names import quote
from ._format import Rows
from ._lines import rows_opening

Sums = dict[str, list[float]]
"""For a few numeric columns, the sum and the number of their values so far."""

_WORDS = (
    r"(?:grand |sub-?|overall )?totals?|sum|totale|totaal|totalt|total g\xe9n\xe9ral|total general|"
    r"summe|somme|"
    r"suma|gesamt(?:summe|ergebnis)?|insgesamt|\u5408\u8a08|\u5408\u8ba1|\u0438\u0442\u043e\u0433\u043e"
)
_SUMMED_COLUMNS = 3
_LAST_LINES = 5
"""A total may have notes below it."""
_ROUNDING = 0.01
"""How far a row that is named as a total may be from the sum of rounded numbers."""
_MANY = 10
"""Of fewer values, one may be the others' sum by chance."""


def mentions_total(text: bytes) -> bool:
    """A quick look, on any thread, for whether a row of `text` may be labelled as a total."""
    return contains(text, b"otal") or contains(text, b"OTAL")


class Totals:
    """Looks at the last rows of each chunk of a delimited file, any of which may be the file's last.

    Of the other rows, only the first cell is looked at.
    """

    def __init__(self, columns: Columns, delimiter: str, sums: Sums) -> None:
        self._columns, self._sums = columns, sums
        mark = re.escape(delimiter)
        self._label = re.compile(rf'[\s"{mark}]*({_WORDS})[ :"]*(?:{mark}|$)', re.IGNORECASE)
        self._hint = re.compile(rf'^[ "]*{mark}|(?<!\w)(?:{_WORDS}|all)(?!\w)', re.IGNORECASE)
        self._opening = re.compile(rf'[\s"{mark}]*(?:{_WORDS}) ', re.IGNORECASE)
        self._average = re.compile(rf'[\s"{mark}]*(?:average|mean|avg)[ .:"]*{mark}', re.IGNORECASE)
        self._inner = re.compile(rf'\n"?(?:grand |sub-?)?total[ :"]*{mark}'.encode(), re.IGNORECASE)

    def without_unreadable(
        self, faults: dict[int, str], text: bytes, place: Callable[[int], str]
    ) -> dict[int, str]:
        """`faults` but for the lines that are labelled as totals, which are left out with a warning."""
        lines, others = text.splitlines(), {}
        for line, reason in faults.items():
            if label := self._label.match(b"".join(lines[line : line + 1]).decode("utf-8", "replace")):
                self._columns.warn_once(
                    "total-row",
                    f"{place(line)} is labelled {quote(label[1])} and does not fit the columns, so "
                    f"it is left "
                    "out, as are any others like it.",
                    "left out",
                )
            else:
                others[line] = reason
        return others

    def see(
        self, rows: Rows, text: bytes, count: int, place: Callable[[int], str], labelled: bool
    ) -> Callable[[int], Sums]:
        """Warn of a total among the last of `rows`, which are from the `count` lines `text`.

        Unless one may be `labelled` as a total, only the last are looked at.
        Returns the sums after any number of the rows, for a cursor.
        """
        before, batch = self._sums, rows.batch
        self._sums = after = _added(before, batch)
        tail = text[-(1 << 14) :].rstrip().splitlines()[-_LAST_LINES:]
        blank = (
            len((b"x" + text[len(text.rstrip()) :]).splitlines()) - 1
            if text[-3:-1].isspace() or text[-2:] == b"\n\n"
            else 0
        )
        if labelled:
            self._see_above(rows, text, count - blank - len(tail), place)
        for line, raw in enumerate(tail, count - blank - len(tail)):
            row = bisect_left(rows.lines, line)
            if row == len(rows.lines) or rows.lines[row] != line:
                continue
            if finding := self._finding(batch, row, raw.decode("utf-8", "replace")):
                self._columns.warn(
                    "total-row",
                    f"{place(line)} {finding}, and is learned as one of them. If it is no observation, "
                    "delete it or leave it out with --where.",
                    topic=place(line),
                    rows=[row],
                )
        return lambda taken: after if taken >= len(batch) else _added(before, batch.slice(0, taken))

    def _see_above(self, rows: Rows, text: bytes, stop: int, place: Callable[[int], str]) -> None:
        """Warn of rows before line `stop` that are labelled as totals, as a subtotal is."""
        if found := [row for row in rows_opening(self._inner, text, rows.lines) if rows.lines[row] < stop]:
            self._columns.warn(
                "total-row",
                f"{place(rows.lines[found[0]])} is labelled as a total, and is learned as a row, as are any "
                "others like it. If they are no observations, leave them out with --where.",
                topic="labelled",
                rows=found,
            )

    def _finding(self, batch: pa.RecordBatch, row: int, line: str) -> str | None:
        for name, (total, count) in self._sums.items():
            value = (
                batch.column(place)[row].as_py()
                if (place := batch.schema.get_field_index(name)) >= 0
                else None
            )
            if not value or count < 3:
                continue
            if self._average.match(line) and math.isclose(total / count, value, rel_tol=_ROUNDING):
                return f"holds the average of the other rows in column {quote(name)}"
            if not math.isclose(total, 2 * value, rel_tol=_ROUNDING if self._opening.match(line) else 1e-4):
                continue
            column = batch[name]
            if column[row + 1 :].null_count < len(batch) - row - 1:
                continue
            if self._hint.search(line) or (
                count > _MANY
                and math.isclose(total, 2 * value)
                and value > 2 * (pc.max(column[:row]).as_py() or 0) > 0
            ):
                return f"holds the total of the rows above it in column {quote(name)}"
        label = self._label.match(line)
        return label and f"is labelled {quote(label[1])}, so it seems to be the total of other rows"


def _added(sums: Sums, batch: pa.RecordBatch) -> Sums:
    sums = dict(sums)
    for field in batch.schema:
        if field.type == pa.float64() and (field.name in sums or len(sums) < _SUMMED_COLUMNS):
            column, (total, count) = batch[field.name], sums.get(field.name, (0.0, 0))
            total += pc.sum(column).as_py() or 0.0
            sums[field.name] = [
                total if math.isfinite(total) else 0.0,
                count + len(column) - column.null_count,
            ]
    return sums
