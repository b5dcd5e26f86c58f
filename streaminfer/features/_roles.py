"""Columns that have another job than to be a term or the target, and how their values are read."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol

from streaminfer._block import Array
from streaminfer.errors import DataError
from streaminfer.features import _values as words
from streaminfer.features._rows import LARGEST_WEIGHT
from streaminfer.features._series import Series


class Columns(Protocol):
    """A table's reader, which notes the gaps and faults of what is read through it."""

    def numbers(self, name: str, series: Series) -> Array: ...

    def distinct(self, name: str, series: Series) -> Series: ...

    def argument(self, value: Any, name: str) -> tuple[str, Series]: ...

    def raw(self, name: str) -> Any: ...

    def gap(self, name: str, rows: Array) -> None: ...

    def fault(self, rows: Array, message: Any) -> None: ...


@dataclass(frozen=True)
class Role(abc.ABC):
    """Its values travel with the rows (see `streaminfer._roles`). A row that lacks one is skipped."""

    name: str
    column: str | None = None
    """None if the values come as an argument of the call."""

    numeric: ClassVar[bool] = True
    """Whether a source should read the column as numbers, and not as text."""
    code: ClassVar[str] = "d"
    """The type of a value, as `struct` and NumPy write it: d for a double, q for a 64-bit integer."""
    action: ClassVar[str | None] = None
    """The action of a plan's `Step` by which C reads common values as `read_value` does, if there is one."""
    bounds: ClassVar[tuple[float, float] | None] = None
    """Those of a value that this action may give."""

    @abc.abstractmethod
    def read_value(self, name: str, value: Any) -> float:
        """One row's value, which is not missing. A `DataError` calls the column `name`."""

    @abc.abstractmethod
    def read_column(self, name: str, series: Series, reader: Columns) -> Array:
        """The same for every row of a table."""

    def read(self, given: Any, reader: Columns) -> Array:
        """The values that `given` names or holds."""
        return self.read_column(*reader.argument(given, "w"), reader)


class Weight(Role):
    action = "number"
    bounds = (0.0, LARGEST_WEIGHT)

    def read_value(self, name: str, value: Any) -> float:
        if not 0 <= (weight := words.as_number(name, value)) <= LARGEST_WEIGHT:
            raise DataError(words.bad_weight(name, weight))
        return weight

    def read_column(self, name: str, series: Series, reader: Columns) -> Array:
        values = reader.numbers(name, series)
        reader.fault((values < 0) | (values > LARGEST_WEIGHT), lambda i: words.bad_weight(name, values[i]))
        return values
