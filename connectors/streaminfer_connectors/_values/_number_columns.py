"""Columns of numbers, each with one decimal mark and one unit."""

from __future__ import annotations

import contextlib
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from . import _numbers, _units
from ._arrays import NUMBER, array_of, true_rows
from ._cells import CellError, Cells, Faults, by_value
from ._columns import Columns
from ._names import quote, tidy

_MARK_SAMPLE = 100
_LONG = 2**53


class NumberColumns:
    """Reads the numbers of one file or stream.

    A column's first value other than zero fixes its unit, which may be none. Zero needs no unit, and nor
    does an amount of money, since spreadsheets often show the currency on some rows only.

    Attributes
    ----------
    marks
        Each column's decimal mark, once its values have shown it.
    """

    def __init__(self, columns: Columns, cells: Cells, delimiter: str, mark: str | None) -> None:
        self._columns, self._cells, self._options = columns, cells, columns.options
        self.marks: dict[str, str] = {}
        self._delimiter, self._file_mark = delimiter, mark
        codes = (_numbers.parse(tidy(text), self._options.decimal or ".") for text in self._options.na_values)
        self._missing_numbers = [code for code in codes if code is not None]

    def mark(self, name: str) -> str | None:
        return self._options.decimal or self.marks.get(name)

    def is_exact(self, name: str) -> bool:
        """Whether the model may compare the column's numbers, so that their last digit counts."""
        return name in self._options.numeric or name == self._options.target

    def rounded(self, name: str, numbers: Any) -> bool:
        """Whether `numbers` are floats that may have lost digits which count."""
        if numbers.type != pa.float64() or not self.is_exact(name):
            return False
        if isinstance(numbers, pa.Array) and len(numbers):
            # A quick look first, which takes in whatever lies under the nulls.
            values = np.frombuffer(numbers.buffers()[1], np.float64, len(numbers), 8 * numbers.offset)
            if values.min() > -_LONG and values.max() < _LONG:
                return False
        return any(abs(end or 0) >= _LONG for end in pc.min_max(numbers).as_py().values())

    def without_codes(self, numbers: pa.Array) -> pa.Array:
        """`numbers` with null for those that the user says mean missing, such as -999."""
        if not self._missing_numbers:
            return numbers
        coded = pc.is_in(numbers.cast(pa.float64(), safe=False), array_of(self._missing_numbers, NUMBER))
        return pc.if_else(coded, pa.nulls(len(numbers), numbers.type), numbers)

    def from_numbers(self, name: str, array: pa.Array, faults: Faults) -> pa.Array:
        """A column that the format's parser has read as plain numbers."""
        numbers = array if array.type == pa.float64() else array.cast(pa.float64(), safe=False)
        numbers = self.without_codes(array if numbers is array or self.rounded(name, numbers) else numbers)
        if self._columns.units.get(name) != "" and len(rows := _not_zero(numbers)):
            try:
                self.hold_to_unit(name, "", numbers[int(rows[0])].as_py())
            except CellError as error:
                for row in rows.tolist():
                    faults.setdefault(row, f"column {quote(name)} holds {error}")
        return numbers

    def from_text(self, name: str, array: pa.Array, faults: Faults) -> pa.Array:
        mark = self.mark(name) or self._find_mark(name, array)
        nulls = pa.nulls(len(array), pa.string())
        plain = pc.match_substring_regex(array, _numbers.plain_pattern(mark))
        simple = pc.if_else(plain, array, nulls)
        numbers = (pc.replace_substring(simple, ",", ".") if mark == "," else simple).cast(pa.float64())
        rest = pc.if_else(plain, nulls, array) if numbers.null_count != array.null_count else None
        if self._columns.units.get(name) != "" and len(rows := _not_zero(self.without_codes(numbers))):
            # Whichever comes first, a plain number or one with a unit, is the column's.
            by_value(name, array[: int(rows[0]) + 1], NUMBER, lambda text: self.read(text, name), {})
            self.from_numbers(name, numbers, faults)
        if rest is not None:
            numbers = pc.coalesce(numbers, by_value(name, rest, NUMBER, lambda t: self.read(t, name), faults))
        if numbers.null_count == simple.null_count and self.rounded(name, numbers):
            for whole in (pa.int64(), pa.uint64()):
                with contextlib.suppress(pa.ArrowInvalid):
                    return self.without_codes(simple.cast(whole))
        return self.without_codes(numbers)

    def read(self, text: str, name: str) -> float | None:
        """One tidy cell."""
        if self._cells.is_gap(text):
            return None
        number, unit = _units.amount(text) or (text, "")
        value = self._cells.number(number, name, self.mark(name))
        if unit or (value and value not in self._missing_numbers):
            self.hold_to_unit(name, unit, text)
        return value

    def hold_to_unit(self, name: str, unit: str, cell: object) -> None:
        """Raise `CellError` unless a cell's unit is its column's."""
        units = self._columns.units
        known = units.setdefault(name, unit)
        if _same(known, unit) or (not unit and _units.is_currency(known)):
            pass
        elif not known and _units.is_currency(unit):
            units[name] = unit
        else:
            before = f"are in {quote(known)}" if known else "have no unit"
            raise CellError(
                f"{quote(cell)}, but the numbers before it {before}. Mixed units are not converted: write "
                f"them all in one, or if the column is a category, write C({name})."
            )
        if unit and self._columns.is_news(f"unit {name}"):
            self._columns.warn(
                "unit",
                f"Column {quote(name)} is in {quote(unit)}: {quote(cell)} is read as the number "
                f"{_units.bare(str(cell))}. If the column is a category, write C({name}).",
                topic=name,
            )

    def _find_mark(self, name: str, array: pa.Array) -> str | None:
        marked = pc.match_substring_regex(array, "[.,\uff0e\uff0c]")
        if not pc.any(marked).as_py():
            return None
        cells = [
            text
            for mask in (marked, pc.invert(marked))
            for text in pc.unique(array.filter(mask)[: 50 * _MARK_SAMPLE])[:_MARK_SAMPLE].to_pylist()
        ]
        sample = list(map(_units.bare, cells))
        # Where `1.234 €` is written, a point may part thousands, as it may in a file with semicolons.
        continental = any(map(_units.is_continental, cells)) and not any("," in text for text in sample)
        others = set(self.marks.values())
        elsewhere = self._file_mark or (others.pop() if len(others) == 1 else None)
        if mark := _numbers.decimal_mark(sample, ";" if continental else self._delimiter, elsewhere):
            self.marks[name] = mark
        return mark


def _same(unit: str, other: str) -> bool:
    """Whether two units are equal, or a word and its plural."""
    return unit == other or (min(len(unit), len(other)) > 1 and unit.rstrip("s") == other.rstrip("s"))


def _not_zero(numbers: pa.Array) -> Any:
    flags = numbers.cast(pa.bool_())
    return true_rows(pc.and_kleene(flags, flags.is_valid()))
