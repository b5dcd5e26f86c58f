"""CSV and its kin.

The scanner reads each chunk that is plain, and Arrow's parser the others: straight into numbers where they
can, and otherwise into text. Only a chunk whose very shape is off, with a ragged row, a stray quote or a
repeated header, is read in Python.
"""

from __future__ import annotations

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray
from pyarrow import csv

from .._bytes._encoding import STRAY, not_text
from .._scan import Field, contains, scan_csv
from .._values import _numbers
from .._values._arrays import DATE, LEVELS, NUMBER, TEXT, array_of, batch_of, mask_of, true_rows
from .._values._columns import Columns
from .._values._convert import Converter, Faults
from .._values._names import SPACE, fold, quote, tidy
from ._aligned import Aligned
from ._csv_layout import Layout
from ._csv_quotes import UNCLOSED, Quotes
from ._format import Framing, Rows
from ._lines import line_starts, too_long

_CACHED_BYTES = 1 << 18


_Gaps = Sequence[tuple[int, pa.Array, NDArray[np.intp]]]
"""For columns that were read as numbers with nulls: the index, those cells' text, and their rows."""


class _Parsed(NamedTuple):
    arrays: dict[int, pa.Array]
    lines: Sequence[int]
    gaps: _Gaps = ()


class _QuotedLines(Framing):
    """Lines, but for the line ends within quotes."""

    def __init__(self, quotes: Quotes, width: int) -> None:
        self._quotes, self._width = quotes, width

    def boundary(self, data: bytes, idle: bool) -> tuple[int, bool]:
        end = self._quotes.record_end(data)
        if not end and idle and (end := self._quotes.give_up(data, self._width)):
            return end, True
        return end, False


class Csv:
    """The `TextFormat` of one delimited file."""

    def __init__(self, layout: Layout, columns: Columns, where: str, alone: bool) -> None:
        self.layout, self.header_lines = layout, layout.lines
        self.converter = Converter(columns, where, layout.delimiter, layout.mark)
        self._columns, self._options = columns, columns.options
        self._quotes = Quotes(layout.delimiter)
        self.framing: Framing = (
            _QuotedLines(self._quotes, len(layout.names)) if layout.cuts is None else Aligned(layout.cuts)
        )
        self._blank = SPACE + layout.delimiter + '"'
        # A title may come again with the header, but a line that could be a row is never passed over.
        self._titles = [
            title
            for title in layout.titles
            if title.rstrip(self._blank).count(layout.delimiter) < len(layout.names) // 2
        ]
        self._header = [fold(name) for name in layout.names if name]
        self._named_width = max((i + 1 for i, name in enumerate(layout.names) if name), default=0)
        self._selected = columns.select(layout.names, where, alone, _advice(layout.names))
        self._read = [index for index in self._selected.values() if index is not None] or [0]
        # Spellings that begin as numbers do would slow every number down; they are found in text instead.
        self._nulls = [text for text in self.converter.cells.missing if text[:1] not in tuple("-1")]
        self._null_letters = {b"N" if "N" in text else text[:1].encode() for text in self._nulls if text}
        if titles := len(layout.titles):
            columns.warn_once(
                "title",
                f"{where}: the header is on line {layout.lines}, so {quote(layout.titles[0])}"
                f"{f' and {titles - 1} more lines are' if titles > 1 else ' is'} left out. "
                "To name another line, pass --header-line.",
                "titles",
            )

    def twin(self, columns: Columns) -> Csv:
        return Csv(self.layout, columns, self.converter.where, alone=False)

    def fast_parser(self) -> Callable[[bytes, int], _Parsed | None]:
        marks = {name: self.converter.numbers.mark(name) for name in self._selected}
        mark = "," if "," in marks.values() else "."
        texts = dict.fromkeys(self._read, pa.string())
        typed = {}
        for name, index in self._selected.items():
            kind = self._columns.kind(name)
            if index is None or kind is None:
                continue
            if kind == NUMBER and marks[name] in (mark, None) and not self._columns.units.get(name):
                # As integers, a column whose mark is not known fails at the first value that has one.
                typed[index] = pa.float64() if marks[name] else pa.int64()
            elif kind not in (NUMBER, DATE) and name not in self._options.verbatim:
                texts[index] = LEVELS
        return functools.partial(self._parse, [texts | typed, texts] if typed else [texts], mark)

    def _parse(
        self, plans: list[dict[int, pa.DataType]], mark: str, data: bytes, count: int
    ) -> _Parsed | None:
        for types in plans:
            arrays, gaps = self._scan(data, count, types, mark)
            if arrays and not self._rounded(arrays):
                break
            with contextlib.suppress(pa.ArrowInvalid):
                arrays, gaps = self._arrow(data, types, mark), None
                if not self._rounded(arrays):
                    break
        else:
            return None
        rows = len(arrays[self._read[0]])
        if rows != count and self._options.keep_malformed and len(self.layout.names) == 1:
            return None  # Arrow passes over an empty line, which here is a row with a missing value.
        lines = range(count) if rows == count else self._quotes.record_lines(data)
        if lines is None or len(lines) != rows or self._needs_python(arrays, data, lines):
            return None
        return _Parsed(arrays, lines, self._gaps(arrays, data, lines) if gaps is None else gaps)

    def _rounded(self, arrays: dict[int, pa.Array]) -> bool:
        read = ((name, arrays[i]) for name, i in self._selected.items() if i is not None)
        return any(itertools.starmap(self.converter.numbers.rounded, read))

    def _scan(
        self, data: bytes, count: int, types: dict[int, pa.DataType], mark: str
    ) -> tuple[dict[int, pa.Array], _Gaps | None]:
        """What `_arrow` and `_gaps` would give, or no arrays if the scanner has no answer."""
        fields, layout = list(itertools.starmap(Field, types.items())), self.layout
        scanned = scan_csv(data, count, fields, len(layout.names), layout.delimiter, mark, self._nulls)
        arrays, gaps = {}, []
        for index, (array, spelt) in zip(types, scanned or (), strict=False):
            arrays[index] = array
            if spelt is not None:
                rows = np.flatnonzero(spelt)
                codes = pa.Array.from_buffers(pa.uint8(), len(rows), [None, pa.py_buffer(spelt[rows] - 1)])
                gaps.append((index, array_of(self._nulls, TEXT).take(codes), rows))
        return arrays, gaps

    def _gaps(self, arrays: dict[int, pa.Array], data: bytes, lines: Sequence[int]) -> _Gaps:
        """How the nulls were spelt. Their rows are parsed again as text, by themselves if they are few."""
        nulls = {index: true_rows(array.is_null()) for index, array in arrays.items() if array.null_count}
        if not nulls or not any(letter in data for letter in self._null_letters):
            return []
        rows = np.unique(np.concatenate(list(nulls.values())))
        if 8 * len(rows) < len(lines):
            starts = np.append(line_starts(data)[np.asarray(lines)], len(data))
            data = b"".join(
                map(data.__getitem__, map(slice, starts[rows].tolist(), starts[rows + 1].tolist()))
            )
        else:
            rows = np.arange(len(lines))
        texts = self._arrow(data, dict.fromkeys(nulls, pa.string()), ".")
        return [(i, texts[i].filter(mask_of(np.isin(rows, at))), at) for i, at in nulls.items()]

    def _arrow(self, data: bytes, types: dict[int, pa.DataType], mark: str) -> dict[int, pa.Array]:
        # Small blocks stay in the processor's cache, but Arrow would have to scan for quotes to cut them.
        quoted = b'"' in data
        block = len(data) + 1 if quoted else _CACHED_BYTES * min(16, 1 + len(self.layout.names) // 32)
        table = csv.read_csv(
            pa.py_buffer(data),
            csv.ReadOptions(
                use_threads=False,
                block_size=block,
                column_names=list(map(str, range(len(self.layout.names)))),
            ),
            csv.ParseOptions(delimiter=self.layout.delimiter, newlines_in_values=quoted),
            csv.ConvertOptions(
                check_utf8=False,
                column_types={str(index): kind for index, kind in types.items()},
                include_columns=list(map(str, types)),
                null_values=self._nulls,
                decimal_point=mark,
            ),
        )
        return {
            index: column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            for index, column in zip(types, table.columns, strict=True)
        }

    def _needs_python(self, arrays: dict[int, pa.Array], data: bytes, lines: Sequence[int]) -> bool:
        """Whether Arrow took a header, a title or a blank line for a row, or left a cell's quotes on."""
        texts = {
            index: array.dictionary if array.type == LEVELS else array
            for index, array in arrays.items()
            if array.type in (LEVELS, pa.string())
        }
        if texts and contains(data, b'"') and any(_any_match(array, '^ +"') for array in texts.values()):
            return True
        if len(texts) == len(arrays):
            index, array = next(iter(texts.items()))
            cells = pc.utf8_lower(pc.utf8_trim(array, characters=SPACE))
            name = array_of([self.layout.names[index].lower()], TEXT)
            if pc.any(pc.is_in(cells, name)).as_py():
                return True
        if any(contains(data, title.encode("utf-8", "replace")) for title in self._titles):
            return True
        if any(not array.null_count for index, array in arrays.items() if index not in texts):
            return False
        gaps = (_blank_cells(array) for array in arrays.values())
        empty = true_rows(functools.reduce(pc.and_, gaps))
        if not len(empty):
            return False
        starts = line_starts(data)
        spans = ((starts[lines[row]], starts[lines[row] + 1]) for row in empty)
        return any(not data[start:end].decode().strip(self._blank) for start, end in spans)

    def rows(self, data: bytes, parsed: _Parsed | None) -> Iterator[Rows]:
        bad_lines: Faults = {}
        arrays, lines, gaps = parsed or self._parse_in_python(data, bad_lines)
        self._warn_of_joined_rows(data, lines)
        names = {index: name for name, index in self._selected.items()}
        for index, texts, rows in gaps:
            self.converter.note_gaps(names[index], texts, rows)
        bad_rows: Faults = {}
        converted = {
            name: pa.nulls(len(lines))
            if index is None
            else self.converter.convert(name, arrays[index], bad_rows)
            for name, index in self._selected.items()
        }
        yield Rows(batch_of(converted or {"": pa.nulls(len(lines))}), lines, bad_rows, bad_lines)

    def _warn_of_joined_rows(self, data: bytes, lines: Sequence[int]) -> None:
        """Two stray quotes, as in `"Heat` and `5"`, make one cell of all the rows between them."""
        width = len(self.layout.names)
        if isinstance(lines, range) or not lines or width < 2 or b'"' not in data:
            return
        starts = line_starts(data)
        marks = np.flatnonzero(np.frombuffer(data, dtype=np.uint8) == ord(self.layout.delimiter))
        whole = np.diff(np.searchsorted(marks, starts)) == width - 1
        for line in np.asarray(lines)[np.diff(lines, append=len(whole)) > 1].tolist():
            first = data[starts[line] : starts[line + 1]]
            if whole[line] and whole[line + 1] and first.count(b'"') % 2:
                self._columns.warn_once(
                    "joined-rows",
                    f"{self.converter.where}: a quote in {quote(first.decode('utf-8', 'replace').strip())} "
                    "is closed on a later line, so lines that look like rows are read as one cell. If the "
                    "quote is a part of the text, double it and put the cell in quotes.",
                    "quotes",
                )
                return

    def other_header(self, data: bytes, lines: Iterable[int]) -> int | None:
        """The first of `lines` that names the columns being read in other places than the header does."""
        places = {fold(name): index for name, index in self._selected.items() if index is not None}
        texts = data.splitlines()
        for line in sorted(lines):
            cells = b"".join(texts[line : line + 1]).decode("utf-8", "replace").split(self.layout.delimiter)
            if len(cells) == len(self.layout.names):
                names = [fold(tidy(cell).strip('"')) for cell in cells]
                if places.keys() <= set(names) and any(names[i] != name for name, i in places.items()):
                    return line
        return None

    def _parse_in_python(self, data: bytes, faults: Faults) -> _Parsed:
        text = data.decode("utf-8", "surrogateescape")
        limit, width = self._options.max_line_bytes, len(self.layout.names)
        has_stray = STRAY.search(text) is not None
        first = self._header[0] if self._header else None
        rows, lines = [], []
        for line, _, raw, cells in self._quotes.records(text):
            is_row = self._options.keep_malformed and cells is not None and len(cells) == width
            if not (is_row or raw.strip(self._blank)) or raw.lstrip("\ufeff") in self._titles:
                continue
            if 4 * len(raw) > limit and len(raw.encode("utf-8", "surrogateescape")) > limit:
                faults[line] = too_long(limit)
            elif has_stray and STRAY.search(raw):
                faults[line] = not_text(raw, self._options.encoding)
            elif cells is None:
                faults[line] = UNCLOSED
            elif first and first in tidy(raw).casefold() and self._is_header(cells):
                continue
            elif not self._named_width <= len(cells) <= width:
                faults[line] = self._ragged(cells)
            else:
                rows.append([cells[index] if index < len(cells) else "" for index in self._read])
                lines.append(line)
        arrays = {index: array_of([row[i] for row in rows], TEXT) for i, index in enumerate(self._read)}
        return _Parsed(arrays, lines)

    def _is_header(self, cells: list[str]) -> bool:
        return [name for cell in cells if (name := fold(tidy(cell).strip('"')))] == self._header

    def _ragged(self, cells: list[str]) -> str:
        names = self.layout.names
        header = "--columns" if self._options.names else "the header"
        counts = f"it has {len(cells):,} field{'s' * (len(cells) != 1)} where {header} has {len(names):,}"
        if len(cells) < len(names):
            lacking = next(name for name in names[len(cells) :] if name)
            return f"{counts}: it begins with {quote(cells[0])} and ends before column {quote(lacking)}."
        advice = " A number with a comma in it must be in quotes." * (self.layout.delimiter == ",")
        return f"{counts}: {quote(cells[len(names)])} comes after column {quote(names[-1])}.{advice}"


def _any_match(array: pa.Array, pattern: str) -> bool:
    return bool(pc.any(pc.match_substring_regex(array, pattern)).as_py())


def _blank_cells(array: pa.Array) -> pa.Array:
    if array.type not in (LEVELS, pa.string()):
        return array.is_null()
    texts = array.dictionary if array.type == LEVELS else array
    blank = pc.is_in(pc.utf8_trim(texts, characters=SPACE), array_of([""], TEXT))
    return blank.take(array.indices) if array.type == LEVELS else blank


def _advice(names: list[str]) -> str:
    """What else to say when a header lacks a column."""
    if len(names) == 1:
        return " If the file has more columns than one, pass --delimiter."
    if any(STRAY.search(name) for name in names):
        return " The header is not UTF-8 text: name its code page with --encoding."
    if 2 * sum(map(_numbers.is_number, names)) >= len(names):
        return (
            " That looks like a row of data: the file needs a header. Name its columns with "
            "--columns, or say where the header is with --header-line."
        )
    return ""
