"""Predictions as lines of CSV or JSON, made a column at a time."""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Sequence
from typing import Any

import click
import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streaminfer._block import Array
from streaminfer._loops import decimal_texts
from streaminfer.cli._output import spreadsheet_text
from streaminfer.estimators._grouping import arrow_indices
from streaminfer.inference._predicting._predictions import Predictions

_NEGATIVE = r"-(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?"
# Text that cannot be written as it is. What is not ASCII is left to the slow path to judge.
_ODD_IN_CSV = r'[^ -~]|[",]|^ *[-=+@]'
_ODD_IN_JSON = r'[^ -~]|["\\]'


class Lines:
    """The columns to `keep`, then the numbers with these `names`, then the note."""

    def __init__(self, form: str, keep: Sequence[str], names: Sequence[str]) -> None:
        self._json, self._keep = form == "json", keep
        self._numbers = [name for name in names if not name.endswith("std_error")]
        self._names = [*keep, *self._numbers, "note"]
        for name in set(keep) & {*self._numbers, "note"}:
            raise click.UsageError(f"Cannot keep the column {name!r}: the output has one of that name.")
        self._header = "" if self._json else ",".join(map(_csv_cell, self._names)) + "\n"

    def header(self) -> str:
        """Empty after the first call."""
        header, self._header = self._header, ""
        return header

    def of(self, batch: pa.RecordBatch, predictions: Predictions) -> str:
        codes, notes = predictions.note_column()
        cells = [self._kept(batch[name]) for name in self._keep]
        cells += [self._number(predictions.numbers[name]) for name in self._numbers]
        ends = [f"{json.dumps(note)}}}\n" if self._json else f"{_csv_cell(note)}\n" for note in notes]
        cells.append(_texts(ends).take(arrow_indices(codes)) if len(ends) > 1 else _texts(ends)[0])
        if self._json:
            keys = _texts([f"{', ' if k else '{'}{json.dumps(name)}: " for k, name in enumerate(self._names)])
            cells = [part for pair in zip(keys, cells, strict=True) for part in pair]
        gap, null = ("", "null") if self._json else (",", "")
        lines = pc.binary_join_element_wise(
            *cells, _texts([gap])[0], null_handling="replace", null_replacement=null
        )
        _, offsets, data = lines.buffers()
        return self.header() + str(memoryview(data)[: np.frombuffer(offsets, np.int32)[len(lines)]], "utf-8")

    def _number(self, values: Array) -> pa.Array:
        """Null for NaN. CSV spells an infinite end, which JSON cannot."""
        valid = np.isfinite(values) if self._json else ~np.isnan(values)
        buffers = np.packbits(valid, bitorder="little"), *decimal_texts(np.ascontiguousarray(values))
        return pa.Array.from_buffers(pa.string(), len(values), list(map(pa.py_buffer, buffers)))

    def _kept(self, column: pa.Array) -> pa.Array:
        if pa.types.is_floating(column.type):
            # With every digit, unlike the predictions.
            return (
                pc.if_else(pc.is_finite(column), column, pa.nulls(len(column), column.type))
                if self._json
                else column
            ).cast(pa.string())
        if pa.types.is_integer(column.type) or pa.types.is_boolean(column.type):
            return column.cast(pa.string())
        try:
            text = column.cast(pa.string())
        except pa.ArrowException:
            text = pa.array(
                [None if value is None else str(value) for value in column.to_pylist()], pa.string()
            )
        if not self._json:
            return _escaped(text, _ODD_IN_CSV, _csv_cell)
        quote, nothing = _texts(['"', ""])
        text = _escaped(text, _ODD_IN_JSON, lambda value: json.dumps(value)[1:-1])
        return pc.binary_join_element_wise(quote, text, quote, nothing)


def _csv_cell(text: str) -> str:
    """A negative number stays one; other text is kept from being taken for a formula."""
    text = text if re.fullmatch(_NEGATIVE, text) else spreadsheet_text(text)
    return '"' + text.replace('"', '""') + '"' if "," in text or '"' in text else text


def _escaped(text: pa.Array, odd: str, escape: Callable[[str], str]) -> pa.Array:
    """`text`, with `escape` applied to the values in which the pattern `odd` is found."""
    data = text.buffers()[2]
    if data is None or not _may_be_odd(np.frombuffer(data, np.uint8)):
        return text
    marked = pc.and_not(pc.match_substring_regex(text, odd), pc.match_substring_regex(text, f"^{_NEGATIVE}$"))
    distinct = text.filter(marked).dictionary_encode()
    if not len(distinct):
        return text
    escaped = _texts(list(map(escape, distinct.dictionary.to_pylist())))
    return pc.replace_with_mask(text, marked, escaped.take(distinct.indices))


def _may_be_odd(data: Array) -> bool:
    """A glance at the bytes, which is enough for ids and most names."""
    return bool(len(data)) and bool(
        data.min() < ord(" ") or data.max() > ord("~") or any(map(data.tobytes().__contains__, b'",-=+@\\'))
    )


def _texts(values: Sequence[str]) -> Any:
    """An Arrow array. `pyarrow.array` would import pandas, which outlasts a small job."""
    data = [value.encode() for value in values]
    offsets = np.cumsum([0, *map(len, data)], dtype=np.int32)
    return pa.Array.from_buffers(
        pa.string(), len(data), [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(data))]
    )
