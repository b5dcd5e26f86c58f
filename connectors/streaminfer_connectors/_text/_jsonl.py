"""JSON Lines.

The scanner, or else Arrow's parser, reads the chunks whose fields have their known types. Python reads
the rest.
"""

from __future__ import annotations

import itertools
import json
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import json as arrow_json

from .._scan import ABSENT, Field, scan_json
from .._values._arrays import BOOLEAN, DATE, EMPTY, LEVELS, NUMBER, TEXT, TYPES, batch_of
from .._values._columns import Columns
from .._values._convert import Faults
from .._values._records import Records
from ._format import Framing, Rows
from ._json import MalformedError, parse_record
from ._lines import line_starts

_ON_THE_WIRE = {NUMBER: TYPES[NUMBER], BOOLEAN: TYPES[BOOLEAN], TEXT: TYPES[TEXT], DATE: TYPES[TEXT]}


class JsonLines:
    """The `TextFormat` of one file of JSON objects, one to a line."""

    header_lines = 0

    def __init__(self, columns: Columns, where: str, framing: Framing | None = None) -> None:
        self.framing = framing or Framing()
        self._columns, self._options = columns, columns.options
        self._records = Records(columns, where, from_json=True)
        self.converter = self._records.converter
        # A line within these is within the limits on fields and on nesting.
        self._longest, self._deepest = 4 * self._options.max_columns, min(self._options.max_depth, 100)

    def twin(self, columns: Columns) -> JsonLines:
        return type(self)(columns, self.converter.where, self.framing)

    def record(self, line: bytes) -> dict[str, Any] | None:
        """The fields of one line; None if it is blank. Raises `MalformedError`."""
        return parse_record(line, self._options)

    def fast_parser(self) -> Callable[[bytes, int], pa.Table | None]:
        columns = self._columns
        kinds = {name: columns.kind(name) for name in columns.wanted or columns.kinds}
        if not kinds or None in kinds.values() or any(not name.isprintable() for name in kinds):
            return lambda data, count: None
        # The levels of a declared category may come as numbers.
        plans = [
            pa.schema(
                {
                    name: declared if name in columns.declared else _ON_THE_WIRE[str(kind)]
                    for name, kind in kinds.items()
                }
            )
            for declared in ([pa.string(), pa.int64()] if columns.declared else [None])
        ]
        fields = [[self._field(field, kinds[field.name]) for field in schema] for schema in plans]
        return lambda data, count: (
            self._scan(list(kinds), fields, data, count) or self._parse(plans, data, count)
        )

    def _field(self, field: pa.Field, kind: str | None) -> Field:
        """How the scanner reads what Arrow reads as `field`. It gives a category as a dictionary."""
        unquoted = field.type == pa.int64()
        is_category = kind == TEXT and field.name not in self._options.verbatim
        wanted = LEVELS if is_category else pa.string() if unquoted else field.type
        return Field(field.name.encode(), wanted, unquoted)

    def _scan(self, names: list[str], plans: list[list[Field]], data: bytes, count: int) -> pa.Table | None:
        limits = self._longest, self._deepest, self._columns.wanted is not None
        scanned = next(filter(None, (scan_json(data, count, fields, *limits) for fields in plans)), None)
        if scanned is None:
            return None
        arrays = {name: column.array for name, column in zip(names, scanned, strict=True)}
        if any(itertools.starmap(self.converter.numbers.rounded, arrays.items())):
            return None
        absent = [
            name
            for name, (_, gaps) in zip(names, scanned, strict=True)
            if gaps is not None and ABSENT in gaps
        ]
        return None if _spelt_otherwise(absent, data, count) else pa.Table.from_batches([batch_of(arrays)])

    def _parse(self, plans: list[pa.Schema], data: bytes, count: int) -> pa.Table | None:
        if not self._plain_objects(data, count):
            return None
        others = "error" if self._columns.wanted is None else "ignore"
        for schema in plans:
            try:
                table = arrow_json.read_json(
                    pa.py_buffer(data),
                    arrow_json.ReadOptions(use_threads=False, block_size=len(data) + 1),
                    arrow_json.ParseOptions(explicit_schema=schema, unexpected_field_behavior=others),
                )
                table.validate(full=True)
            except pa.ArrowInvalid:
                continue
            if long := [name for name in schema.names if self.converter.numbers.rounded(name, table[name])]:
                whole = pa.schema(
                    [field.with_type(pa.int64()) if field.name in long else field for field in schema]
                )
                return self._parse([whole], data, count)
            gaps = [name for name in schema.names if table[name].null_count]
            return table if len(table) == count and not _spelt_otherwise(gaps, data, count) else None
        return None

    def _plain_objects(self, data: bytes, count: int) -> bool:
        """Whether each line is in braces and within the limits. Others can crash Arrow's parser."""
        codes, starts = np.frombuffer(data, dtype=np.uint8), line_starts(data)
        lasts = starts[1:] - 1
        for line_end in b"\n\r":
            lasts = lasts - (codes[lasts] == line_end)
        if (codes[starts[:-1]] != ord("{")).any() or (codes[lasts] != ord("}")).any():
            return False
        if np.diff(starts).max() > self._longest:
            return False
        opens = np.flatnonzero((codes | 0x20) == ord("{"))
        deepest = 1 if len(opens) == count else np.diff(np.searchsorted(opens, starts)).max()
        return bool(deepest <= self._deepest)

    def rows(self, data: bytes, parsed: pa.Table | None) -> Iterator[Rows]:
        if parsed is None:
            yield from self._parse_in_python(data)
            return
        faults: Faults = {}
        arrays = {}
        for name in parsed.column_names:
            column = parsed[name]
            array = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
            if array.type == pa.int64():
                array = array.cast(pa.string())
            arrays[name] = array if array.type == pa.bool_() else self.converter.convert(name, array, faults)
        self._columns.note_fields(
            [name for name in arrays if parsed[name].null_count < len(parsed)], list, self.converter.where
        )
        yield Rows(batch_of(arrays), range(len(parsed)), faults, {})

    def _parse_in_python(self, data: bytes) -> Iterator[Rows]:
        records, lines = [], []
        faults: Faults = {}
        for line, raw in enumerate(data.splitlines()):
            try:
                if (record := self.record(raw)) is not None:
                    records.append(record)
                    lines.append(line)
            except MalformedError as error:
                faults[line] = str(error)
        if not records:
            yield Rows(EMPTY, [], {}, faults)
            return
        start = 0
        for batch, bad_rows in self._records.batches(records):
            end = start + len(batch)
            stop = lines[end] if end < len(lines) else None
            bad_lines = {line: faults.pop(line) for line in list(faults) if stop is None or line < stop}
            yield Rows(batch, lines[start:end], bad_rows, bad_lines, stop)
            start = end


def _spelt_otherwise(names: list[str], data: bytes, count: int) -> bool:
    """Whether a field that Arrow found null may be there after all: nested, or in another letter case."""
    keys = {name: json.dumps(name, ensure_ascii=False).encode() for name in names}
    doubtful = {name: found for name, key in keys.items() if (found := data.count(key)) != count}
    if any("." in name or not name.isascii() for name in doubtful):
        return True
    lowered = data.lower().replace(b" ", b"") if doubtful else b""
    return any(
        lowered.count(keys[name].lower().replace(b" ", b"")) != found for name, found in doubtful.items()
    )
