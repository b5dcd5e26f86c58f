"""Avro records as flat dicts, by fastavro, for files and messages alike.

fastavro trusts its schema: a type that holds itself can overflow its stack, and an array of values that take
no bytes can fill the memory. So a schema is measured before any record is read with it.
"""

from __future__ import annotations

import datetime
import json
import uuid
from collections.abc import Iterable
from typing import IO, Any, NamedTuple

import fastavro

from .._options import Options
from .._values._names import quote

_VALUES_A_BYTE = 64
_LEAST_BYTES = {"null": 0, "float": 4, "double": 8}


class AvroError(Exception):
    """A schema or a record cannot be read. The message says why, with no full stop."""


class _Shape(NamedTuple):
    """The fewest bytes that a type takes, the values that those make, and how deep it nests."""

    least: int
    values: int = 1
    depth: int = 0


class AvroRecords:
    """Reads records of the schema whose JSON is `text`. `references` define the names that it uses."""

    def __init__(self, text: str | bytes, options: Options, references: Iterable[str] = ()) -> None:
        self._options = options
        self._named: dict[str, Any] = {}
        self._shapes: dict[str, _Shape | None] = {}
        self._flat = True
        try:
            for reference in references:
                fastavro.parse_schema(json.loads(reference), self._named)
            # A record around it adds no bytes, and lets a union keep the names that it refers to.
            fields = [{"name": "row", "type": json.loads(text)}]
            whole = {"type": "record", "name": "_streaminfer", "fields": fields}
            parsed: Any = fastavro.parse_schema(whole, self._named)
            self._schema = parsed
            shape = self._measure(self._schema["fields"][0]["type"])
        except AvroError:
            raise
        except Exception as error:  # fastavro has no one class for a bad schema.
            raise AvroError(f"it is not a valid Avro schema ({quote(str(error), 200)})") from None
        if shape.depth > options.max_depth:
            raise AvroError(
                f"it nests deeper than the limit of {options.max_depth}, which --max-depth raises"
            )
        if not shape.least:
            raise AvroError("its records hold nothing")
        self._flat = self._flat and shape.depth == 1

    def read(self, file: IO[bytes]) -> dict[str, Any]:
        """The next record, with the fields of nested records and maps as `outer.inner`."""
        try:
            whole: Any = fastavro.schemaless_reader(file, self._schema)
        except EOFError:
            raise AvroError("it ends before its schema does") from None
        except Exception as error:
            raise AvroError(f"it does not fit its schema ({quote(str(error), 100)})") from None
        if not isinstance(record := whole["row"], dict):
            raise AvroError(f"it holds {quote(record)}, where a record is needed")
        record = record if self._flat else _flattened(record, self._options.max_line_bytes)
        if len(record) > self._options.max_columns:
            raise AvroError(f"it has {len(record):,} fields, past the limit that --max-columns raises")
        return record

    def _measure(self, schema: Any) -> _Shape:
        if isinstance(schema, list):
            return _Shape(1, 1, max((self._measure(branch).depth for branch in schema), default=0))
        if isinstance(schema, str):
            return self._measure(self._named[schema]) if schema in self._named else _primitive(schema)
        kind = schema["type"]
        if schema.get("logicalType") in ("uuid", "time-millis", "time-micros"):
            self._flat = False
        if kind in ("array", "map"):
            inner = self._measure(schema["items" if kind == "array" else "values"])
            if kind == "array" and not inner.least:
                raise AvroError("it has an array of values that take no bytes")
            return _Shape(1, 1, inner.depth + 1)
        if kind in ("record", "error"):
            return self._record(schema)
        return _Shape(schema["size"]) if kind == "fixed" else _primitive(kind)

    def _record(self, schema: dict[str, Any]) -> _Shape:
        name = schema["name"]
        if name not in self._shapes:
            self._shapes[name] = None
            parts = [self._measure(field["type"]) for field in schema["fields"]]
            least, values = sum(part.least for part in parts), sum(part.values for part in parts)
            if values > _VALUES_A_BYTE * (least + 1):
                raise AvroError(f"its type {quote(name)} has {values:,} values that take almost no bytes")
            self._shapes[name] = _Shape(least, values + 1, 1 + max((part.depth for part in parts), default=0))
        if (shape := self._shapes[name]) is None:
            raise AvroError(f"its type {quote(name)} holds itself, so its records are trees and not rows")
        return shape


def _primitive(kind: str) -> _Shape:
    return _Shape(_LEAST_BYTES.get(kind, 1))


def _flattened(record: dict[str, Any], budget: int) -> dict[str, Any]:
    """The dotted names may take `budget` characters in all."""
    flat: dict[str, Any] = {}
    nested = [("", record)]
    for prefix, fields in nested:
        if (budget := budget - len(prefix) * len(fields)) < 0:
            raise AvroError("its nested fields' names are past the limit that --max-line-bytes raises")
        for key, value in fields.items():
            if isinstance(value, dict):
                nested.append((f"{prefix}{key}.", value))
            else:
                flat.setdefault(
                    prefix + key, str(value) if isinstance(value, uuid.UUID | datetime.time) else value
                )
    return flat
