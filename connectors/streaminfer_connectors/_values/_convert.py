"""Columns of text into columns of their kind."""

from __future__ import annotations

import contextlib
import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from . import _dates, _numbers, _units
from ._arrays import BOOLEAN, DATE, NUMBER, TEXT, TYPES, array_of, true_rows
from ._cells import TRUTH_WORDS, TRUTHS, Cells, Faults, by_value
from ._columns import MEASURE, Columns
from ._date_columns import DateColumns
from ._names import SPACE, fold, quote, tidy
from ._number_columns import NumberColumns

__all__ = ["Converter", "Faults"]

_KIND_SAMPLE = 1000
_DIGITS_ONLY = re.compile("(%[YymdHMS])+")


class Converter:
    """Converts the columns of one file or stream.

    Attributes
    ----------
    gaps
        For a column and a word that was taken as missing in it, the rows of the batch being made.
    """

    def __init__(
        self,
        columns: Columns,
        where: str,
        delimiter: str = ",",
        mark: str | None = None,
        has_null: bool = False,
    ) -> None:
        self.columns, self.where = columns, where
        self.cells = Cells(columns.options, has_null)
        self.numbers = NumberColumns(columns, self.cells, delimiter, mark)
        self.dates = DateColumns(columns)
        self.gaps: dict[tuple[str, str], list[int]] = {}
        self._untold = {"", *map(fold, columns.options.na_values)}

    def convert(self, name: str, array: pa.Array, faults: Faults) -> pa.Array:
        """`array` as its column's kind. A bad cell's row is added to `faults`."""
        if name in self.columns.options.verbatim:
            return array
        if array.type in (pa.int64(), pa.float64()):
            return self.numbers.from_numbers(name, array, faults)
        kind = self.columns.kind(name) or self._decide(name, array)
        if kind is None:
            converted = pa.nulls(len(array))
        elif kind == TEXT:
            converted = self._labels(name, array)
        elif kind == BOOLEAN:
            converted = by_value(name, array, BOOLEAN, lambda text: self.cells.flag(text, name), faults)
        else:
            array = pc.utf8_trim(array.cast(pa.string()), characters=SPACE)
            converted = (self._dates if kind == DATE else self.numbers.from_text)(name, array, faults)
        if converted.null_count > array.null_count:
            missing = converted.is_null()
            self.note_gaps(name, array.filter(missing), true_rows(missing))
        return converted

    def note_gaps(self, name: str, texts: pa.Array, rows: NDArray[np.intp]) -> None:
        """Note the cells `texts` of a column, which are in `rows` and were not read as values."""
        texts = texts.cast(pa.string())
        for text in pc.unique(texts).drop_null().to_pylist():
            if self._is_told(tidy(text)):
                found = rows[true_rows(pc.is_in(texts, array_of([text], TEXT)))]
                self.gaps.setdefault((name, tidy(text)), []).extend(found.tolist())

    def note_gap(self, name: str, text: str, row: int) -> None:
        if self._is_told(text):
            self.gaps.setdefault((name, text), []).append(row)

    def _is_told(self, text: str) -> bool:
        return self.cells.is_gap(text) and text.casefold() not in self._untold

    def tell_gaps(self, kept: NDArray[np.bool_] | None = None) -> None:
        """Warn of the `gaps`, just before their batch is yielded with all its rows or with those `kept`."""
        gaps, self.gaps = self.gaps, {}
        for (name, text), rows in gaps.items():
            if kept is not None:
                rows = (np.cumsum(kept) - 1)[rows][kept[rows]].tolist()
            advice = f" If it is a level, pass --keep-value {text}." * (self.columns.kind(name) == TEXT)
            if rows:
                message = f"{quote(text)} in column {quote(name)} is read as missing.{advice}"
                self.columns.warn("missing-value", message, topic=f"{name} {text}", rows=rows)

    def kind_of(self, text: str) -> str | None:
        """The kind of column that a tidy cell suggests; None if it may be a missing value."""
        if self.cells.is_gap(text):
            return None
        if self.dates.is_date(text) and (text.isdigit() or not _numbers.is_number(text)):
            return DATE
        if _units.is_quantity(text):
            return MEASURE if _units.is_measure(text) else NUMBER
        return BOOLEAN if text.casefold() in TRUTH_WORDS else TEXT

    def date(self, text: str, name: str) -> int | None:
        return None if self.cells.is_gap(text) else self.dates.read(text, name)

    def _decide(self, name: str, array: pa.Array) -> str | None:
        array = array.cast(pa.string()).drop_null()
        plain = pc.all(pc.match_substring_regex(array, _numbers.plain_pattern("."))).as_py()
        if plain and not _DIGITS_ONLY.fullmatch(self.columns.options.date_format or ""):
            return self.columns.decide(name, Counter([NUMBER]), Counter([NUMBER]))
        counted = pc.value_counts(array)[:_KIND_SAMPLE]
        distinct: Counter[str] = Counter()
        rows: Counter[str] = Counter()
        spellings = set()
        for text, count in zip(*(counted.field(i).to_pylist() for i in (0, 1)), strict=True):
            if kind := self.kind_of(tidy(text)):
                distinct[kind] += 1
                rows[kind] += count
                spellings.add(tidy(text))
        # Two labels such as yes and no keep their names as levels; more must be spellings of two values.
        folded = {text.casefold() for text in spellings}
        if folded <= TRUTHS.keys() and (folded & TRUTH_WORDS or (distinct[TEXT] and len(spellings) > 2)):
            distinct = rows = Counter([BOOLEAN])
        kind = self.columns.decide(name, distinct, rows)
        if kind == TEXT and (pattern := _dates.month_format(sorted(spellings))):
            self.columns.warn(
                "months",
                f"Column {quote(name)} holds months, such as {quote(min(spellings))}, and is read as a "
                f"category. To read it as dates, pass --date-format '{pattern}'; to keep it, write "
                f"C({name}).",
                topic=name,
            )
        elif kind == TEXT and _dates.resemble_dates(sorted(spellings)):
            self.columns.warn(
                "unread-dates",
                f"Column {quote(name)} seems to hold dates, such as {quote(min(spellings))}, in a spelling "
                "that is not known, and is read as a category. To read it as dates, pass --date-format; to "
                f"keep it, write C({name}).",
                topic=name,
            )
        return kind

    def _dates(self, name: str, array: pa.Array, faults: Faults) -> pa.Array:
        if not self.columns.options.date_format and not self.columns.options.na_values:
            for zone in (None, "UTC"):
                with contextlib.suppress(pa.ArrowInvalid):
                    return array.cast(pa.timestamp("us", zone)).cast(TYPES[DATE])
        self.dates.see(name, map(tidy, pc.unique(array).drop_null().to_pylist()))
        return by_value(name, array, DATE, lambda text: self.date(text, name), faults)

    def _labels(self, name: str, array: pa.Array) -> pa.Array:
        encoded = pc.dictionary_encode(array)
        raw = encoded.dictionary.to_pylist()
        labels = [self.cells.label(tidy(text), name in self.columns.declared) for text in raw]
        present = [label for label in labels if label is not None]
        self.columns.check_category(name, present, _numbers.looks_numeric, self.where)
        if labels == raw:
            return encoded
        return pc.dictionary_encode(array_of(labels, TEXT)).take(encoded.indices)
