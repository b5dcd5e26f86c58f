"""The fields of structs as columns named `outer.inner`, as in JSON.

Of two that would have one name, the outer one is kept.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import pyarrow as pa

from ._arrow_types import is_extension


def is_struct(field: pa.Field) -> bool:
    return bool(pa.types.is_struct(field.type) and field.type.num_fields and not is_extension(field))


def _leaves(fields: Any) -> Iterator[tuple[pa.Field, tuple[int, ...]]]:
    """Each field that is no struct, under its whole name, with its index at each level."""
    for index, field in enumerate(fields):
        if not is_struct(field):
            yield field, (index,)
            continue
        for leaf, path in _leaves(field.type):
            yield leaf.with_name(f"{field.name}.{leaf.name}"), (index, *path)


def leaves(schema: pa.Schema) -> list[tuple[pa.Field, tuple[int, ...]]]:
    """The columns that `flat` gives, each with the indices that lead to it."""
    found, depths = list(_leaves(schema)), dict[str, int]()
    for field, path in found:
        depths[field.name] = min(len(path), depths.get(field.name, len(path)))
    return [(field, path) for field, path in found if len(path) == depths[field.name]]


def flat(table: Any) -> Any:
    """A batch or a table with its structs' fields in their place. Those of a null struct are null."""
    if not any(map(pa.types.is_struct, table.schema.types)):
        return table
    found = leaves(table.schema)
    opened: dict[tuple[int, ...], list[Any]] = {(): table.columns}
    for _, path in found:
        for depth in range(1, len(path)):
            if path[:depth] not in opened:
                opened[path[:depth]] = opened[path[: depth - 1]][path[depth - 1]].flatten()
    schema = pa.schema([field.with_nullable(True) for field, _ in found])
    return type(table).from_arrays([opened[path[:-1]][path[-1]] for _, path in found], schema=schema)
