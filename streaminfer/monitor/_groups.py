"""One snapshot or one for each group, brought to a single form."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

from streaminfer.errors import ConfigurationError
from streaminfer.inference._snapshot import Snapshot

Result: TypeAlias = Snapshot | Mapping[Any, Snapshot]
"""One model's snapshot, or one for each group."""


def by_group(result: Result) -> dict[str | None, Snapshot]:
    """The snapshots by group name; a lone snapshot is under None."""
    if isinstance(result, Snapshot):
        return {None: result}
    if isinstance(result, Mapping) and all(isinstance(value, Snapshot) for value in result.values()):
        return {str(name): snapshot for name, snapshot in result.items()}
    raise ConfigurationError(f"Expected the result of model.snapshot(), not a {type(result).__name__}.")


class Grouping(NamedTuple):
    """What the groups are by, the rows that are in none, and the labels among those that wait for one."""

    by: str | None = None
    ungrouped: int = 0
    waiting_labels: int = 0


def grouping_of(result: Result) -> Grouping:
    """A dict that was put together by hand tells none of it."""
    by = getattr(result, "by", None)
    title = by if by is None or isinstance(by, str) else ", ".join(by)
    return Grouping(title, getattr(result, "ungrouped", 0), getattr(result, "waiting_labels", 0))
