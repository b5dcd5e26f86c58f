"""What predictions need of a model: its new rows in working columns, and a sample of its old ones."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from streaminfer._block import Array, Matrix
from streaminfer.families._base import Family


@dataclass(frozen=True)
class Note:
    """Something to know about the predictions of the marked `rows`. `text` names no single value."""

    text: str
    rows: Array
    leaves: str
    """What such a row still gets: "all", "estimate" or "nothing"."""
    examples: tuple[str, ...] = ()


class NewRows(NamedTuple):
    length: int
    blocks: Iterator[Matrix]
    """The rows in working columns, a few thousand at a time."""
    offset: Array | float
    """With any absorbed effects."""
    notes: list[Note]
    has_levels: bool = False
    """Whether the rows name levels of absorbed columns."""


class Residuals(NamedTuple):
    """A sample of the rows learned: their fitted predictors, their targets, and how many each stands for."""

    eta: Array
    y: Array
    stands_for: Array
    copies: Array
    """How many identical rows each was given as."""
    estimated: float = 0.0
    """The number of coefficients and absorbed effects, but for the intercept, over the number of rows."""


def is_one_row(value: Any) -> bool:
    """Whether `value` is a single row, and no table. A dict is a table if it holds nothing but columns."""
    if isinstance(value, Mapping | list | tuple):
        items = list(value.values()) if isinstance(value, Mapping) else value
        nested = str | bytes | Mapping if isinstance(value, Mapping) else str | bytes
        return not len(items) or any(isinstance(v, nested) or not np.iterable(v) for v in items)
    return len(getattr(value, "shape", ())) < 2 and not hasattr(value, "columns")


class Columns(NamedTuple):
    """The columns that a prediction reads, and those that hold categories and numbers."""

    every: tuple[str, ...]
    text: tuple[str, ...]
    numeric: tuple[str, ...]


class Design(Protocol):
    @property
    def family(self) -> Family: ...

    @property
    def columns(self) -> Columns: ...

    @property
    def labels(self) -> dict[str, int]:
        """For a target of many labels, each one's place among the predictors. Otherwise empty."""

    def __call__(self, row: Mapping[str, Any], /) -> tuple[Array, float]:
        """One row in working columns, and its offset."""

    def table(self, table: Any, offset: Any) -> NewRows: ...

    def like(self, table: Any, columns: dict[str, Array]) -> Any:
        """`columns` as the same kind of table as `table`."""

    def curve(self, column: str | None, at: Mapping[str, Any], points: int) -> Curve: ...

    def residuals(self) -> Residuals: ...


class Curve(NamedTuple):
    """Rows that differ in one variable alone."""

    name: str
    values: Array
    rows: NewRows
    held: dict[str, str]
    """The other variables' values."""
    knots: tuple[float, ...]
    target: str
