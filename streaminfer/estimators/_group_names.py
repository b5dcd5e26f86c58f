"""The names of groups: a value as text, or for several columns, their values joined by commas."""

from __future__ import annotations

import csv
from collections.abc import Collection, Sequence
from decimal import Decimal
from typing import Any, TypeAlias

from streaminfer.features._values import as_days, date_level, is_missing
from streaminfer.features._variables import by_number, in_order, is_number, level_of
from streaminfer_connectors._values._python import flat_row

By: TypeAlias = str | Sequence[str]


def _text(value: Any) -> str | None:
    """A value as text, spelt as a category's level is. None if it is missing."""
    if type(value) is str:
        return value
    if is_missing(value):
        return None
    days = as_days(value)
    return level_of(value) if days is None else date_level(days)


def _quoted(part: str) -> str:
    plain = part and part == part.strip() and not any(mark in part for mark in ',"\r\n')
    return part if plain else '"' + part.replace('"', '""') + '"'


class GroupNames:
    """The names of the groups of `by`. Parts are quoted as in CSV, so no two groups share a name."""

    def __init__(self, by: By) -> None:
        self.columns = (by,) if isinstance(by, str) else tuple(by)
        self.title = ", ".join(self.columns)

    def joined(self, parts: Sequence[str]) -> str:
        return parts[0] if len(self.columns) == 1 else ", ".join(map(_quoted, parts))

    def parts(self, name: str) -> list[str]:
        return [name] if len(self.columns) == 1 else next(csv.reader([name], skipinitialspace=True))

    def of(self, value: Any) -> str | None:
        """The name for a value, or a tuple of one for each column. None if any is missing."""
        if not isinstance(value, tuple):
            return _text(value)
        parts = [part for part in map(_text, value) if part is not None]
        return self.joined(parts) if len(parts) == len(value) == len(self.columns) else None

    def of_row(self, row: Any) -> str | None:
        if "." in self.title:
            row = flat_row(dict(row))
        if len(self.columns) == 1:
            return _text(row.get(self.columns[0]))
        return self.of(tuple(map(row.get, self.columns)))

    def heading(self, name: str) -> str:
        return ", ".join(f"{by} = {part}" for by, part in zip(self.columns, self.parts(name), strict=True))

    def described(self, name: str) -> dict[str, Any]:
        """The keys that say, in JSON, which group a snapshot is of."""
        values = {"group_values": dict(zip(self.columns, self.parts(name), strict=True))}
        return {"by": self.title, "group": name} | (values if len(self.columns) > 1 else {})

    def sorted(self, names: Collection[str]) -> list[str]:
        """By the first column, then by the second, and so on."""
        parts = {name: self.parts(name) for name in names}
        ranks = [
            {part: rank for rank, part in enumerate(in_order(list(set(column)), True))}
            for column in zip(*parts.values(), strict=True)
        ]
        return sorted(names, key=lambda name: [rank[p] for rank, p in zip(ranks, parts[name], strict=True)])

    def respelt(self, name: str, known: Collection[str]) -> str:
        """`name` with its numbers spelt as in the `known` names: as for a level, 1 finds "01"."""
        parts = self.parts(name)
        for place, part in enumerate(parts):
            if is_number(part) and part not in (levels := {self.parts(other)[place] for other in known}):
                parts[place] = by_number(levels).get(Decimal(part), part)
        return self.joined(parts)
