"""Columns of text into columns of their kind."""

from __future__ import annotations

import contextlib
import re
from collections import Counter
from collections.abc import Callable
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from . import _numbers
from ._arrays import BOOLEAN, DATE, NUMBER, TEXT, TYPES, array_of, true_rows
from ._cells import TRUTH_WORDS, TRUTHS, CellError, Cells
from ._columns import Columns
from ._names import SPACE, quote, tidy

Faults = dict[int, str]
"""Why each bad row is bad, by its index."""

_KIND_SAMPLE = 1000
_MARK_SAMPLE = 100
_LONG = 2**53
_CODE = re.compile("[A-Z]{2}")


class Converter:
    """Converts the columns of one file or stream.

    Attributes
    ----------
    marks
        Each numeric column's decimal mark, once its values have shown it.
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
        self.marks: dict[str, str] = {}
        self._delimiter, self._file_mark = delimiter, mark
        codes = (
            _numbers.parse(tidy(text), columns.options.decimal or ".") for text in columns.options.na_values
        )
        self._missing_numbers = [code for code in codes if code is not None]

    def mark(self, name: str) -> str | None:
        return self.columns.options.decimal or self.marks.get(name)

    def convert(self, name: str, array: pa.Array, faults: Faults) -> pa.Array:
        """`array` as its column's kind. A bad cell becomes null, and its row is added to `faults`."""
        if array.type in (pa.int64(), pa.float64()):
            numbers = array.cast(pa.float64(), safe=False)
            return self.without_codes(array if self.rounded(name, numbers) else numbers)
        kind = self.columns.kind(name) or self._decide(name, array)
        if kind is None:
            return pa.nulls(len(array))
        if kind == TEXT:
            return self._labels(name, array)
        if kind == BOOLEAN:
            return _by_value(name, array, BOOLEAN, lambda text: self.cells.flag(text, name), faults)
        array = pc.utf8_trim(array.cast(pa.string()), characters=SPACE)
        if kind == DATE:
            return self._dates(name, array, faults)
        return self.without_codes(self._numbers(name, array, faults))

    def is_exact(self, name: str) -> bool:
        """Whether the model may compare the column's numbers, so that their last digit counts."""
        return name in self.columns.options.numeric or name == self.columns.options.target

    def rounded(self, name: str, numbers: Any) -> bool:
        """Whether `numbers` are floats that may have lost digits which count."""
        if numbers.type != pa.float64() or not self.is_exact(name):
            return False
        return any(abs(end or 0) >= _LONG for end in pc.min_max(numbers).as_py().values())

    def without_codes(self, numbers: pa.Array) -> pa.Array:
        """`numbers` with null for those that the user says mean missing, such as -999."""
        if not self._missing_numbers:
            return numbers
        coded = pc.is_in(numbers.cast(pa.float64(), safe=False), array_of(self._missing_numbers, NUMBER))
        return pc.if_else(coded, pa.nulls(len(numbers), numbers.type), numbers)

    def _decide(self, name: str, array: pa.Array) -> str | None:
        array = array.cast(pa.string()).drop_null()
        if pc.all(pc.match_substring_regex(array, _numbers.plain_pattern("."))).as_py():
            return self.columns.decide(name, Counter([NUMBER]), Counter([NUMBER]))
        counted = pc.value_counts(array)[:_KIND_SAMPLE]
        distinct: Counter[str] = Counter()
        rows: Counter[str] = Counter()
        spellings = set()
        for text, count in zip(*(counted.field(i).to_pylist() for i in (0, 1)), strict=True):
            if kind := self.cells.kind_of(tidy(text)):
                distinct[kind] += 1
                rows[kind] += count
                spellings.add(tidy(text))
        # Two labels such as yes and no keep their names as levels; more must be spellings of two values.
        folded = {text.casefold() for text in spellings}
        if folded <= TRUTHS.keys() and (folded & TRUTH_WORDS or (distinct[TEXT] and len(spellings) > 2)):
            distinct = rows = Counter([BOOLEAN])
        return self.columns.decide(name, distinct, rows)

    def _numbers(self, name: str, array: pa.Array, faults: Faults) -> pa.Array:
        mark = self.mark(name) or self._find_mark(name, array)
        nulls = pa.nulls(len(array), pa.string())
        plain = pc.match_substring_regex(array, _numbers.plain_pattern(mark))
        simple = pc.if_else(plain, array, nulls)
        numbers = (pc.replace_substring(simple, ",", ".") if mark == "," else simple).cast(pa.float64())
        if numbers.null_count != array.null_count:
            rest = pc.if_else(plain, nulls, array)
            numbers = pc.coalesce(
                numbers,
                _by_value(name, rest, NUMBER, lambda text: self.cells.number(text, name, mark), faults),
            )
        if numbers.null_count == simple.null_count and self.rounded(name, numbers):
            for whole in (pa.int64(), pa.uint64()):
                with contextlib.suppress(pa.ArrowInvalid):
                    return simple.cast(whole)
        return numbers

    def _find_mark(self, name: str, array: pa.Array) -> str | None:
        marked = pc.match_substring_regex(array, "[.,\uff0e\uff0c]")
        if not pc.any(marked).as_py():
            return None
        sample = [
            text
            for mask in (marked, pc.invert(marked))
            for text in pc.unique(array.filter(mask)[: 50 * _MARK_SAMPLE])[:_MARK_SAMPLE].to_pylist()
        ]
        others = set(self.marks.values())
        elsewhere = self._file_mark or (others.pop() if len(others) == 1 else None)
        if mark := _numbers.decimal_mark(sample, self._delimiter, elsewhere):
            self.marks[name] = mark
        return mark

    def _dates(self, name: str, array: pa.Array, faults: Faults) -> pa.Array:
        if not self.columns.options.date_format and not self.columns.options.na_values:
            for zone in (None, "UTC"):
                with contextlib.suppress(pa.ArrowInvalid):
                    return array.cast(pa.timestamp("us", zone)).cast(TYPES[DATE])
        return _by_value(name, array, DATE, lambda text: self.cells.date(text, name), faults)

    def _labels(self, name: str, array: pa.Array) -> pa.Array:
        encoded = pc.dictionary_encode(array)
        raw = encoded.dictionary.to_pylist()
        labels = [self.cells.label(tidy(text), name in self.columns.declared) for text in raw]
        present = [label for label in labels if label is not None]
        self.columns.check_category(name, present, _numbers.looks_numeric, self.where)
        if labels == raw:
            return encoded
        for word in ("None", "NA"):
            if word in raw and word not in present and (word == "None" or any(map(_CODE.fullmatch, present))):
                self.columns.notify_once(
                    f"{word!r} in column {quote(name)} is read as missing. "
                    f"If it is a level, pass --keep-value {word}."
                )
        return pc.dictionary_encode(array_of(labels, TEXT)).take(encoded.indices)


def _by_value(name: str, array: pa.Array, kind: str, read: Callable[[str], Any], faults: Faults) -> pa.Array:
    """Read each distinct cell once."""
    encoded = pc.dictionary_encode(array)
    values, reasons = [], {}
    for text in encoded.dictionary.to_pylist():
        try:
            values.append(read(tidy(text)))
        except CellError as error:
            values.append(None)
            reasons[text] = f"column {quote(name)} holds {error}"
    if reasons:
        cells = array.cast(pa.string())
        bad = pc.is_in(cells, array_of(list(reasons), TEXT))
        for row, text in zip(true_rows(bad).tolist(), cells.filter(bad).to_pylist(), strict=True):
            faults.setdefault(row, reasons[text])
    return array_of(values, kind).take(encoded.indices)
