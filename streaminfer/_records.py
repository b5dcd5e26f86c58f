"""The plain data that states are made of, and that checkpoints store.

A state is a tree of None, bool, int, float, str, NumPy arrays, SciPy CSR arrays, tuples, lists, dicts
and records. A record is a frozen dataclass with a tag. Tags and field names are the checkpoint format, and
a field never changes its meaning. A checkpoint gets the oldest format version that can hold its state, so
a new record says `since=`, and a new field of an old record is declared with `later`.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias, TypeVar, dataclass_transform

T = TypeVar("T")
Fields: TypeAlias = dict[str, Any]


class Record(Protocol):
    """Any record."""

    __dataclass_fields__: ClassVar[dict[str, Any]]


@dataclasses.dataclass(frozen=True)
class Stored:
    """A record as a file has it, which need not be as its class has it."""

    tag: str
    fields: Fields


class Conversion(NamedTuple):
    """Between a record's fields in a file and in its class. To `read`, inner records are `Stored`."""

    read: Callable[[Fields], Fields] = dict
    write: Callable[[Fields], Fields] = dict


RECORDS: dict[str, type] = {}
TAGS: dict[type, str] = {}
SINCE: dict[str, int] = {}
CONVERSIONS: dict[str, Conversion] = {}


def fields_of(value: Record) -> Fields:
    """A record's fields, without anything that it has cached."""
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def later(version: int, default: Any = None) -> Any:
    """A field that format `version` added. While it has its default, a checkpoint leaves it out."""
    return dataclasses.field(default=default, metadata={"since": version})


@dataclass_transform(frozen_default=True, eq_default=False)
def record(tag: str, since: int = 1, conversion: Conversion | None = None) -> Callable[[type[T]], type[T]]:
    """Make a class a frozen dataclass that checkpoints know as `tag`, from format version `since` on."""

    def register(cls: type[T]) -> type[T]:
        cls = dataclasses.dataclass(frozen=True, eq=False)(cls)
        cls.__getstate__ = fields_of  # type: ignore[method-assign,assignment]
        RECORDS[tag], TAGS[cls], SINCE[tag] = cls, tag, since
        CONVERSIONS[tag] = conversion or Conversion()
        return cls

    return register
