"""The plain data that states are made of, and that checkpoints store.

A state is a tree of None, bool, int, float, str, NumPy arrays, SciPy CSR arrays, tuples, lists, dicts
and records. A record is a frozen dataclass with a tag. Tags and field names are part of the checkpoint
format: a field added later needs a default, and any other change needs a migration.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar, dataclass_transform

T = TypeVar("T")

RECORDS: dict[str, type] = {}
TAGS: dict[type, str] = {}


def _fields(self: Any) -> dict[str, Any]:
    """What a record pickles: its fields, without anything that it has cached."""
    return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}


@dataclass_transform(frozen_default=True, eq_default=False)
def record(tag: str) -> Callable[[type[T]], type[T]]:
    """Make a class a frozen dataclass that checkpoints know as `tag`."""

    def register(cls: type[T]) -> type[T]:
        cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
        cls.__getstate__ = _fields  # type: ignore[method-assign]
        RECORDS[tag], TAGS[cls] = cls, tag
        return cls

    return register
