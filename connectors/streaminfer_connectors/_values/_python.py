"""Python's values as sources and `learn_one` both take them. It does not import pyarrow."""

from __future__ import annotations

import datetime
import uuid
from collections.abc import Collection, Sequence
from typing import Any


def is_label(value: Any) -> bool:
    """Whether `value` is no text, but is a level of a category under the name that `str` gives it."""
    return isinstance(value, datetime.time | uuid.UUID) or type(value).__name__ in ("Interval", "Period")


def is_interval(value: Any) -> bool:
    return type(value).__name__ == "Interval"


def flat_row(row: dict[Any, Any], levels: int = 32) -> dict[Any, Any]:
    """`row` with the fields of its dicts as `outer.inner`, down to `levels` deep."""
    if not levels or dict not in map(type, row.values()):
        return row
    result: dict[Any, Any] = {}
    for key, value in row.items():
        if type(value) is not dict:
            result[key] = value
            continue
        for name, inner in flat_row(value, levels - 1).items():
            result.setdefault(f"{key}.{name}", inner)
    return result


def without_null_parents(rows: Sequence[dict[Any, Any]], names: Collection[Any]) -> Sequence[dict[Any, Any]]:
    """Flat rows in which a null `u` has become a null for each `u.x` among `names`, and so is no column."""
    fields: dict[str, list[str]] = {}
    for name in names:
        if isinstance(name, str) and "." in name:
            for parent in (name[:place] for place, mark in enumerate(name) if mark == "."):
                if parent in names:
                    fields.setdefault(parent, []).append(name)
    parents = {parent for parent in fields if all(row.get(parent) is None for row in rows)}
    if not parents:
        return rows

    def opened(row: dict[Any, Any]) -> dict[Any, Any]:
        nulls = dict.fromkeys(
            name for parent in fields if parent in parents and parent in row for name in fields[parent]
        )
        return {name: value for name, value in (nulls | row).items() if name not in parents}

    # A column such as `size` beside `size.unit`, which is merely missing in these rows, is left alone.
    if any(row.get(name) is not None for row in rows for p in parents if p in row for name in fields[p]):
        return rows
    return [row if parents.isdisjoint(row) else opened(row) for row in rows]
