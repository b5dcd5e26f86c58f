"""Excel's .xlsx, through openpyxl.

A sheet is written out as CSV, a line for each row, and read as any other.
"""

from __future__ import annotations

import contextlib
import datetime as dt
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import IO, Any

from .._base import SourceError
from .._bytes import _stream
from .._bytes._stream import Blocks
from .._values._columns import Columns
from .._values._names import fold, quote, suggestion
from ._guard import GuardedArchive
from ._sheet_survey import survey, unmerged

_LAST_ROW = 1 << 20
"""Excel's own limit."""
_TOP_ROWS = 200
_HEARTBEAT_CELLS = 20_000
_BLOCK = 1 << 18
_FREE_EMPTY_CELLS, _EMPTY_FOR_EACH_VALUE = 20_000_000, 1000
_NEEDS_QUOTES = re.compile(r'[",]')
_DECIMAL_COMMA = re.compile(r'"\W*[\d. ]+,(?:\d\d?|\d{4,})\W*"')
_LINE_ENDS = re.compile(r"\s*(?:_x000D_|[\r\n])\s*")


class Workbook:
    """One sheet of a workbook: the one that the user named, or the first that has the wanted columns.

    Attributes
    ----------
    title
        The sheet's name.
    mark
        The decimal mark of the numbers that its first rows hold as text.
    """

    def __init__(self, file: IO[bytes], name: str, columns: Columns) -> None:
        try:
            from openpyxl.reader.excel import ExcelReader
        except ImportError:
            raise SourceError(
                f'{name} is a workbook, which needs the excel extra: pip install "streaminfer[excel]".'
            ) from None
        self._name, self._columns, self._options = name, columns, columns.options
        self.mark = "."
        self._sheet: Any = None
        with self._errors(), warnings.catch_warnings(action="ignore"):
            reader = ExcelReader(file, read_only=True, data_only=True, keep_links=False)
            reader.archive = GuardedArchive(file, name, self._options)
            reader.read()
        sheets = reader.wb.worksheets
        self._sheet = self._likeliest(sheets) if self._options.sheet is None else self._named(sheets)
        self.title: str = self._sheet.title
        with self._errors():
            parts = {sheet.name: relation.target for sheet, relation in reader.parser.find_sheets()}
            stale = b'fullCalcOnLoad="1"' in reader.archive.read(reader.parser.workbook_part_name)
            with reader.archive.open(parts[self.title]) as xml:
                self._survey = survey(xml, stale)
        if self._survey.unsaved:
            columns.warn_once(
                "unsaved-formula",
                f"Cell {self._survey.unsaved} of {name} has a formula whose result was not saved, so it is "
                "read as missing or as 0, as are any others like it. If the model uses them, recalculate the "
                "workbook in a spreadsheet and save it.",
                "formula",
            )
        with contextlib.closing(self._rows(self._sheet)) as rows:
            if any(
                _DECIMAL_COMMA.fullmatch(cell) for row in itertools.islice(rows, _TOP_ROWS) for cell in row
            ):
                self.mark = ","

    @contextlib.contextmanager
    def _errors(self) -> Iterator[None]:
        try:
            yield
        except (
            Exception
        ) as error:  # openpyxl has no error of its own: a bad part raises whatever it leads to.
            cause = error.__cause__ or error
            if isinstance(cause, SourceError):
                raise cause from None
            detail = " ".join(str(cause).split())[:200].rstrip(".")
            raise SourceError(f"{self._name} is damaged, or is no Excel workbook: {detail}.") from None

    def _named(self, sheets: list[Any]) -> Any:
        named, titles = str(self._options.sheet), [sheet.title for sheet in sheets]
        for sheet in sheets:
            if fold(sheet.title) == fold(named):
                return sheet
        if named.isdecimal() and 1 <= int(named) <= len(sheets):
            return sheets[int(named) - 1]
        raise SourceError(
            f"{self._name} has no sheet {named!r}.{suggestion(named, titles)} Its sheets are "
            f"{_listing(titles)}."
        )

    def _likeliest(self, sheets: list[Any]) -> Any:
        shown = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
        if not shown:
            raise SourceError(f"{self._name} has no sheet of cells.")
        if len(shown) == 1:
            return shown[0]
        wanted, scores = set(map(fold, self._columns.wanted or ())), {}
        for sheet in shown:
            with contextlib.closing(self._rows(sheet)) as rows:
                if cells := {
                    fold(cell.strip('"')) for row in itertools.islice(rows, _TOP_ROWS) for cell in row
                }:
                    scores[sheet] = len(wanted & cells)
        chosen = max(scores, key=scores.__getitem__, default=shown[0])
        if others := [sheet.title for sheet in scores if sheet is not chosen]:
            self._columns.warn_once(
                "sheet",
                f"Of {self._name}, sheet {quote(chosen.title)} is read, and not {_listing(others)}. "
                "To choose, pass --sheet.",
                chosen.title,
            )
        return chosen

    def _rows(self, sheet: Any) -> Any:
        """The cells of each row as CSV writes them, up to its last value."""
        sheet.reset_dimensions()  # Programs often state a wrong size.
        empty = values = 0
        with self._errors(), contextlib.closing(sheet.iter_rows(values_only=True)) as rows:
            merges = self._survey.merges if sheet is self._sheet else {}
            for number, row in enumerate(unmerged(rows, merges, self._repeats)):
                filled = len(row) - row.count(None)
                empty, values = empty + len(row) - filled, values + filled
                if number >= _LAST_ROW or empty > _FREE_EMPTY_CELLS + _EMPTY_FOR_EACH_VALUE * values:
                    raise SourceError(
                        f"{self._name}: sheet {quote(sheet.title)} is past the limits of "
                        f"{_LAST_ROW:,} rows, or "
                        f"of {_FREE_EMPTY_CELLS:,} empty cells. Delete its unused rows and columns, "
                        f"or save it as CSV."
                    )
                cells = []
                for value in row:
                    if not filled:
                        break
                    filled -= value is not None
                    cells.append(self._number(value) if isinstance(value, float) else self._text(value))
                yield cells

    def _repeats(self, row: int, value: object) -> None:
        """A merged label is meant for each of its rows, but a merged number may be one for them all."""
        if isinstance(value, int | float):
            self._columns.warn_once(
                "merged-cells",
                f"The number {value} in row {row + 1} of {self._name} is a cell merged over several rows, "
                "and counts in each, as do any others like it. If it is one observation, unmerge it.",
                "merged",
            )

    def _number(self, value: float) -> str:
        """Written so that it cannot be mistaken, beside text such as "1.234,5", for one with thousands."""
        text = repr(value)
        if self._options.decimal == ",":
            return f'"{text.replace(".", ",")}"'
        return text + "0" * (self.mark == "," and text[-4:-3] == "." and "e" not in text)

    def _text(self, value: object) -> str:
        if value is None:
            return ""
        if isinstance(value, dt.timedelta):
            return f"{self._number(value.total_seconds())} s"
        if not isinstance(value, str):
            return str(value).removesuffix(" 00:00:00")
        value = value if value.isprintable() and "_x" not in value else _LINE_ENDS.sub(" ", value)
        if not _NEEDS_QUOTES.search(value):
            return value
        return '"' + value.replace('"', '""') + '"'

    def blocks(self) -> Blocks:
        """The sheet as CSV. It is as wide as its first rows: a cell further right has no name above it."""
        with contextlib.closing(self._rows(self._sheet)) as rows:
            top: list[list[str]] = []
            left = _TOP_ROWS + (self._options.header_line or 0)
            while left and (row := next(rows, None)) is not None:
                top.append(row)
                left -= bool(row)
            width = max(map(len, top), default=0)
            self._columns.check_width(width, self._name)
            block, cells = bytearray(), 0
            for row in itertools.chain(top, rows):
                line = ",".join(row[:width]) + "," * (width - len(row)) if row else ""
                block += line.encode("utf-8", "replace") + b"\n"
                if len(block) >= min(_BLOCK, _stream.BLOCK):
                    yield bytes(block)
                    block.clear()
                elif (cells := cells + 1 + len(row)) > _HEARTBEAT_CELLS:
                    cells = 0
                    yield b""
            yield bytes(block)


def _listing(titles: list[str]) -> str:
    return ", ".join(map(quote, titles[:12])) + " and more" * (len(titles) > 12)
