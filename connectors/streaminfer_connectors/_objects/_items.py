"""What an iterable may yield: rows, pairs, frames and messages."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from .._values._python import flat_row
from ._table import is_table

TARGET = "__target__"

CAPACITY = 1 << 17
"""The `weight` of the items that make a batch."""

ROW, JSON, DECODED, FRAME, BAD, TOMBSTONE = "row", "json", "decoded", "frame", "bad", "tombstone"


class Item(NamedTuple):
    """One thing from an iterable.

    Attributes
    ----------
    value
        By `form`: a dict, the JSON text of one, a dict decoded by a schema, a table, or why it is none of
        these. A tombstone, the message that deletes its key, has none.
    partition, offset
        For a message, its `topic[partition]` and its place there.
    paired
        It came as `(x, y)`.
    """

    form: str
    value: Any
    partition: str | None = None
    offset: int | None = None
    message: bool = False
    paired: bool = False


def weight(item: Item) -> int:
    """Roughly the memory that an item takes, in fields."""
    if item.form == FRAME:
        return CAPACITY
    return 8 + (len(item.value) if item.form in (ROW, DECODED) else len(item.value) // 16)


def item_of(thing: Any, target: str) -> Item | None:
    """`thing` as an item, copied, since a generator may reuse it. None for a poll that found nothing."""
    if type(thing) is dict or isinstance(thing, Mapping):
        return Item(ROW, flat_row(dict(thing)))
    if thing is None:
        return None
    if isinstance(thing, bytes | bytearray | str):
        return Item(JSON, thing if isinstance(thing, str) else bytes(thing))
    if is_table(thing):
        return Item(FRAME, thing)
    fields = getattr(thing, "_fields", None)
    if hasattr(thing, "value") and (fields is None or "offset" in fields):
        return message_of(thing)
    if isinstance(thing, tuple | list) and len(thing) == 2 and (pair := _pair(thing[0], thing[1], target)):
        return pair
    if fields is not None:
        return Item(ROW, thing._asdict())
    if hasattr(thing, "keys"):
        return Item(ROW, dict(thing))
    return Item(BAD, f"its type is {type(thing).__name__}, not a dict, an (x, y) pair, a frame or a message.")


def _pair(x: Any, y: Any, target: str) -> Item | None:
    if isinstance(x, Mapping):
        return Item(ROW, flat_row({**x, target: y}), paired=True)
    if is_table(x) and hasattr(x, "columns"):
        return Item(FRAME, (x, y), paired=True)
    if isinstance(x, np.ndarray) and x.ndim == 2:
        return Item(
            FRAME, ({f"x{i}": column for i, column in enumerate(x.T.copy())}, np.array(y)), paired=True
        )
    if isinstance(x, np.ndarray | list | tuple):
        values = x.tolist() if isinstance(x, np.ndarray) else x
        return Item(ROW, {f"x{i}": value for i, value in enumerate(values)} | {target: y}, paired=True)
    return None


def _part(message: Any, name: str) -> Any:
    """A field of a message: confluent-kafka has methods for them, the other clients attributes."""
    value = getattr(message, name, None)
    return value() if callable(value) else value


def message_of(message: Any) -> Item | None:
    if error := _part(message, "error"):
        if _part(error, "name") == "_PARTITION_EOF":
            return None
        return Item(BAD, f"the client reported {error}.", message=True)
    value, offset = _part(message, "value"), _part(message, "offset")
    partition: str | None = f"{_part(message, 'topic') or ''}[{_part(message, 'partition') or 0}]"
    if not isinstance(offset, int) or offset < 0:
        partition = offset = None
    if isinstance(value, bytes | bytearray | memoryview):
        value = bytes(value)
        # Confluent's schema registry puts a zero and the schema's number in front.
        return Item(
            JSON,
            value[5:] if value[:1] == b"\0" and value[5:6] == b"{" else value,
            partition,
            offset,
            message=True,
        )
    if isinstance(value, str):
        return Item(JSON, value, partition, offset, message=True)
    if isinstance(value, Mapping):
        return Item(ROW, flat_row(dict(value)), partition, offset, message=True)
    if value is None:
        return Item(TOMBSTONE, "", partition, offset, message=True)
    reason = f"its value is of type {type(value).__name__}, not JSON or a dict."
    return Item(BAD, reason, partition, offset, message=True)
