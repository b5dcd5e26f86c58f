"""Batches from records: dicts made in Python, or decoded from JSON."""

from __future__ import annotations

import contextlib
import datetime as dt
import decimal
import functools
import itertools
import math
import numbers
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from . import _names, _numbers
from ._arrays import BOOLEAN, DATE, NUMBER, TEXT, array_of, batch_of, integers_of
from ._arrow_types import labels_array
from ._cells import TRUTHS, CellError, microseconds, misfit
from ._columns import Columns
from ._convert import Converter, Faults
from ._names import quote
from ._python import is_label, without_null_parents

Record = dict[Any, Any]

_MOST_CELLS = 1 << 21
_LIKE_ABSENT = {NUMBER: 0.0, BOOLEAN: False, TEXT: "", DATE: dt.date(1970, 1, 1), None: 0.0}
_EXPECTED = {NUMBER: "a number", BOOLEAN: "true or false", TEXT: "text", DATE: "a date"}
_OTHER = "other"


@functools.cache
def _kind_of(cls: type) -> str | None:
    if cls is type(None) or cls.__name__ in ("NAType", "NaTType"):
        return None
    if issubclass(cls, bool | np.bool_):
        return BOOLEAN
    if issubclass(cls, numbers.Real | decimal.Decimal) and not issubclass(cls, np.timedelta64):
        return NUMBER
    if issubclass(cls, dt.date | np.datetime64):
        return DATE
    return TEXT if issubclass(cls, str) else _OTHER


def _value_kind(value: Any) -> str | None:
    kind = _kind_of(value.__class__)
    return None if kind in (NUMBER, DATE) and value != value else kind


class Records:
    """Converts records to batches.

    Text from JSON may spell a number or a date, and a field that a record lacks is missing. Text in a
    Python row is a category, as it is to `learn_one`; and without a formula, so is an absent key 0.
    """

    def __init__(self, columns: Columns, where: str, from_json: bool) -> None:
        self._columns, self._where, self._from_json = columns, where, from_json
        self.converter = Converter(columns, where, has_null=True)

    def batches(
        self, records: Sequence[Record], target: str | None = None
    ) -> Iterator[tuple[pa.RecordBatch, Faults]]:
        """The records in order, one row each, in as few batches as memory allows."""
        columns = self._columns
        keys = list(dict.fromkeys(itertools.chain.from_iterable(records)))
        if (
            columns.wanted is None
            and (opened := without_null_parents(records, dict.fromkeys([*keys, *columns.kinds])))
            is not records
        ):
            records, keys = opened, list(dict.fromkeys(itertools.chain.from_iterable(opened)))
        spellings = self._spellings(keys)
        if columns.wanted is None:
            columns.check_width(len(spellings.keys() | columns.kinds.keys()), self._where)
        else:
            columns.note_fields(spellings, lambda: list(map(str, keys)), self._where)
        fill = columns.wanted is None and not self._from_json
        names = columns.wanted or list(dict.fromkeys([*(columns.kinds if fill else ()), *spellings]))
        nested: dict[str, list[str]] = {}
        for key in keys if columns.wanted and self._from_json else ():
            if "." in key:
                nested.setdefault(key.rpartition(".")[0], []).append(key)
        step = max(1, _MOST_CELLS // max(1, len(names)))
        for start in range(0, len(records), step):
            part = records[start : start + step]
            faults: Faults = {}
            arrays = {}
            self.converter.gaps.clear()
            for name in names or [""]:
                found = spellings.get(name, [name])
                values = _gather(part, found)
                if inner := nested.get(name):
                    self._tell_objects(name, inner, part, values)
                if fill and name != target and any(value is None for value in values):
                    absent = _LIKE_ABSENT[columns.kind(name) or self._decide(name, values)]
                    if columns.kind(name) is None and not any(found[0] in record for record in part):
                        continue
                    values = [record.get(found[0], absent) for record in part]
                arrays[name] = self._column(name, values, faults)
            yield batch_of(arrays), faults

    def _tell_objects(
        self, name: str, inner: list[str], records: Sequence[Record], values: list[Any]
    ) -> None:
        """Warn of a column that some records wrap in an object, whose fields are `inner`."""
        keys = set(inner)
        for record, value in zip(records, values, strict=True):
            if value is None and (found := keys.intersection(record)):
                message = (
                    f"Column {quote(name)} holds an object in some rows, and is read as missing there. "
                    f"The object's fields are columns of their own, such as {quote(min(found))}."
                )
                self._columns.warn_once("missing-value", message, f"{name} object")
                return

    def _spellings(self, keys: list[Any]) -> dict[str, list[Any]]:
        """For each column, the keys that may hold it, the exact one first."""
        wanted = self._columns.wanted
        if wanted is None:
            return {str(key): [key] for key in keys}
        exact = set(wanted)
        loose: dict[str, list[Any]] = {}
        for key in keys:
            if key not in exact:
                loose.setdefault(_names.fold(str(key)), []).append(key)
        present = exact.intersection(keys)
        found = {name: [name] * (name in present) + loose.get(_names.fold(name), []) for name in wanted}
        return {name: spellings for name, spellings in found.items() if spellings}

    def _column(self, name: str, values: list[Any], faults: Faults) -> pa.Array:
        held = {_kind_of(cls) for cls in set(map(type, values))} - {None}
        if held == {_OTHER} and not self._from_json:
            present = [value if _kind_of(value.__class__) else None for value in values]
            if all(value is None or is_label(value) for value in present):
                self._columns.require(name, TEXT, self._where)
                return labels_array(present)
            if all(value is None or isinstance(value, dt.timedelta) for value in present):
                return pa.array(present, pa.duration("us"))
        if self._from_json and held == {TEXT}:
            return self.converter.convert(name, array_of(values, TEXT), faults)
        kind = self._columns.kind(name) or self._decide(name, values)
        if kind is None and _OTHER not in held:
            return pa.nulls(len(values))
        if held <= {kind} and kind in (NUMBER, BOOLEAN):
            try:
                array = array_of(values, kind)
                if kind == NUMBER and self._from_json:
                    self.converter.numbers.from_numbers(name, array, faults)
                return self._as_written(name, array, values) if kind == NUMBER else array
            except (TypeError, ValueError, OverflowError):  # pandas.NA, or a huge integer
                pass
        read = []
        for row, value in enumerate(values):
            try:
                read.append(self.read_from(name, kind, value))
                if read[-1] is None and isinstance(value, str):
                    self.converter.note_gap(name, _names.tidy(value), row)
            except CellError as error:
                read.append(None)
                faults.setdefault(row, f"column {quote(name)} holds {error}")
        array = array_of(read, kind) if kind else pa.nulls(len(values))
        if kind == TEXT and self._from_json:
            return self.converter.convert(name, array, faults)
        return self._as_written(name, array, values) if kind == NUMBER else array

    def _as_written(self, name: str, numbers: pa.Array, values: list[Any]) -> pa.Array:
        """`numbers`, which were read from `values`, with the digits that count as those have them."""
        if self.converter.numbers.is_exact(name) and not {np.float32, np.float16}.isdisjoint(
            map(type, values)
        ):
            pairs = zip(values, numbers.to_pylist(), strict=True)
            numbers = array_of([float(str(v)) if isinstance(v, np.floating) else n for v, n in pairs], NUMBER)
        elif self.converter.numbers.rounded(name, numbers):
            kept = [
                None if n is None or n != n else v for v, n in zip(values, numbers.to_pylist(), strict=True)
            ]
            with contextlib.suppress(ValueError, OverflowError):
                if all(v is None or isinstance(v, str) or v == int(v) for v in kept):
                    numbers = integers_of([None if v is None else int(v) for v in kept]) or numbers
        return self.converter.numbers.without_codes(numbers)

    def _decide(self, name: str, values: list[Any]) -> str | None:
        present = (value for value in values if _value_kind(value) not in (None, _OTHER))
        distinct: Counter[str] = Counter()
        rows: Counter[str] = Counter()
        texts = []
        for (_, value), count in Counter((type(v), v) for v in itertools.islice(present, 1000)).items():
            kind = _value_kind(value)
            if kind == TEXT:
                texts.append(value)
                kind = self.converter.kind_of(_names.tidy(value)) if self._from_json else TEXT
            if kind:
                distinct[kind] += 1
                rows[kind] += count
        kind = self._columns.decide(name, distinct, rows)
        if kind == TEXT and not self._from_json and all(map(_numbers.is_number, texts)):
            self._columns.notify_once(
                f"Column {quote(name)} holds numbers as text, such as {quote(texts[0])}, and is read as a "
                "category. Convert them if it is not one."
            )
        return kind

    def read_from(self, name: str, kind: str | None, value: Any) -> Any:
        """One value as its column's kind."""
        held, cells = _value_kind(value), self.converter.cells
        if held is None:
            return None
        if kind is None or held == _OTHER:
            raise CellError(
                f"a value of type {type(value).__name__}, where a single number, text or date is needed."
            )
        if kind == TEXT:
            if held == TEXT:
                gap = value and value in cells.missing and name not in self._columns.options.verbatim
                return None if gap else str.__str__(value)
            if not self._from_json and name not in self._columns.declared:
                raise misfit(value, name, "text, as its other values are")
            if isinstance(value, decimal.Decimal) and value.is_finite() and abs(value.adjusted()) < 60:
                value = int(value) if value == int(value) else float(value)
            return str(value).removesuffix(".0") if held == NUMBER else str(value)
        if held == TEXT and (self._from_json or value in cells.missing):
            text = _names.tidy(value)
            if kind == NUMBER:
                return self.converter.numbers.read(text, name)
            return cells.flag(text, name) if kind == BOOLEAN else self.converter.date(text, name)
        if kind == NUMBER and (held == NUMBER or (held == BOOLEAN and not self._from_json)):
            if self._from_json and value and self._columns.units.get(name) != "":
                self.converter.numbers.hold_to_unit(name, "", value)
            try:
                return float(value)
            except OverflowError:
                return math.inf if value > 0 else -math.inf
        if kind == BOOLEAN and (held == BOOLEAN or (held == NUMBER and str(value) in TRUTHS)):
            return bool(value)
        if kind == DATE and held == DATE:
            if isinstance(value, np.datetime64):
                return int(value.astype("datetime64[us]").astype(np.int64))
            return microseconds(value)
        raise misfit(value, name, _EXPECTED[kind])


def _gather(records: Sequence[Record], keys: list[Any]) -> list[Any]:
    """Each record's value under the first of `keys` that it has."""
    if len(keys) == 1:
        key = keys[0]
        return [record.get(key) for record in records]
    return [next((record[key] for key in keys if key in record), None) for record in records]
