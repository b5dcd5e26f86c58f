"""One JSON object into a record."""

from __future__ import annotations

import json
import re
from typing import Any

from .._bytes._encoding import STRAY, not_text
from .._options import Options
from .._values._names import SPACE, quote
from ._lines import too_long

_STRING = re.compile(r'"(?:[^"\\]++|\\.)*+"?', re.DOTALL)
_BRACKET = re.compile(r"[\[\]{}]")
_decode = json.JSONDecoder().decode


class MalformedError(Exception):
    """A line or a message is no record. The message goes on from its place."""


def parse_record(data: bytes | str, options: Options, encoding: str = "utf-8") -> dict[str, Any] | None:
    """The fields of a JSON object, those of nested objects as `outer.inner`. None if `data` is blank."""
    if len(data) > options.max_line_bytes:
        raise MalformedError(too_long(options.max_line_bytes))
    text = (data if isinstance(data, str) else data.decode(encoding, "surrogateescape")).strip(SPACE)
    if not text:
        return None
    if not text.isascii() and STRAY.search(text):
        raise MalformedError(not_text(text, options.encoding))
    objects = text.count("{")
    if objects + text.count("[") > options.max_depth and _too_deep(text, options.max_depth):
        raise MalformedError(
            f"it nests deeper than the limit of {options.max_depth}. Raise that with --max-depth."
        )
    try:
        record = _decode(text)
        if not isinstance(record, dict):
            raise MalformedError(f"it holds {quote(text)}, where a JSON object is needed.")
        if objects > 1:
            record = _flat(record, options.max_line_bytes)
    except json.JSONDecodeError as error:
        reason = error.msg.removesuffix(" at")
        raise MalformedError(
            f"it is not JSON. {reason} at column {error.pos + 1} of {quote(text)}."
        ) from None
    except RecursionError:
        raise MalformedError("it nests too deeply to read.") from None
    except ValueError:
        raise MalformedError("it holds a number too long to read.") from None
    check_fields(record, options)
    return record


def check_fields(record: dict[str, Any], options: Options) -> None:
    if len(record) > options.max_columns:
        raise MalformedError(
            f"it has {len(record):,} fields, past the limit of {options.max_columns:,}. "
            "Raise that with --max-columns."
        )


def _too_deep(text: str, limit: int) -> bool:
    depth = 0
    for bracket in _BRACKET.findall(_STRING.sub("", text)):
        depth += 1 if bracket in "[{" else -1
        if depth > limit:
            return True
    return False


def _flat(record: dict[str, Any], budget: int) -> dict[str, Any]:
    """Nested objects' fields under dotted names, which may take `budget` characters in all."""
    flat: dict[str, Any] = {}
    objects = [("", record)]
    for prefix, fields in objects:
        if (budget := budget - len(prefix) * len(fields)) < 0:
            raise MalformedError(
                "its nested fields' names are too long. Raise the limit with --max-line-bytes."
            )
        for key, value in fields.items():
            if isinstance(value, dict):
                objects.append((f"{prefix}{key}.", value))
            else:
                flat.setdefault(prefix + key, value)
    return flat
