"""An immutable table of estimates by term."""

from __future__ import annotations

import functools
import numbers
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import UnknownTermError
from streaminfer.expressions._names import find_term
from streaminfer.inference._parts import Estimate, ModelWarning
from streaminfer.inference._render import Page, number, probability

if TYPE_CHECKING:
    import pandas
    import pyarrow

COLUMNS = ("estimate", "std_error", "lower", "upper", "p_value")


def frozen(array: Array) -> Array:
    array.flags.writeable = False
    return array


class Table:
    """Estimates with their intervals, by term. Immutable.

    `table[term]` gives one term's `Estimate`, by name or position, and iterating gives each in turn.

    Attributes
    ----------
    terms
        The names of the rows.
    estimate, std_error, lower, upper, p_value
        Read-only arrays in the order of `terms`.
    level
        The intervals' confidence level, such as 0.95.
    warnings
        Reasons to doubt the result, each a `ModelWarning`.
    """

    terms: tuple[str, ...]
    level: float
    estimate: Array
    std_error: Array
    lower: Array
    upper: Array
    p_value: Array
    warnings: tuple[ModelWarning, ...]
    _heading: tuple[str, ...] = ()

    def __init__(self, **fields: Any) -> None:
        self.__setstate__(fields)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        for name, value in fields.items():
            if isinstance(value, np.ndarray) and not name.startswith("_"):
                frozen(value)
        self.__dict__.update(fields)

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable.")

    @functools.cached_property
    def _positions(self) -> dict[str, int]:
        return {term: position for position, term in enumerate(self.terms)}

    def _position(self, term: str) -> int:
        if term in self._positions:
            return self._positions[term]
        return find_term(str(term), self.terms)

    def __getitem__(self, term: str | int) -> Estimate:
        k = int(term) if isinstance(term, numbers.Integral) else self._position(str(term))
        return Estimate(self.terms[k], *(float(getattr(self, column)[k]) for column in COLUMNS))

    def __contains__(self, term: object) -> bool:
        try:
            self._position(str(term))
        except UnknownTermError:
            return False
        return True

    def __iter__(self) -> Iterator[Estimate]:
        return map(Estimate, self.terms, *(getattr(self, column).tolist() for column in COLUMNS))

    def to_arrow(self) -> pyarrow.Table:
        """The estimates as an Arrow table.

        Returns
        -------
        pyarrow.Table
            One row a term, with the columns term, estimate, std_error, lower, upper and p_value.
        """
        import pyarrow as pa

        columns = {column: getattr(self, column) for column in COLUMNS}
        return pa.table({"term": pa.array(self.terms, pa.string()), **columns})

    def to_pandas(self) -> pandas.DataFrame:
        """The estimates as a data frame. Needs pandas.

        Returns
        -------
        pandas.DataFrame
            Indexed by term, with the columns estimate, std_error, lower, upper and p_value.
        """
        import pandas as pd

        columns = {column: getattr(self, column).copy() for column in COLUMNS}
        return pd.DataFrame(columns, index=pd.Index(self.terms, name="term"))

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()

    def _page(self) -> Page:
        return Page(self._heading, [table_cells(self)], warning_notes(self))


def table_fields(
    rows: Sequence[Estimate], level: float, warnings: tuple[ModelWarning, ...] = (), title: str = ""
) -> dict[str, Any]:
    """The arguments of a `Table` of `rows`."""
    columns = {column: np.array([getattr(row, column) for row in rows], dtype=float) for column in COLUMNS}
    terms = tuple(row.term for row in rows)
    return {**columns, "terms": terms, "level": level, "warnings": warnings, "_heading": (title,)}


def table_cells(table: Table) -> list[list[str]]:
    """The table as text: its header, and then a row of cells for each term."""
    cells = [["term", "estimate", "std error", *bounds_header(table), "p-value"]]
    for row in table:
        values = (row.estimate, row.std_error, row.lower, row.upper)
        cells.append([row.term, *map(number, values), probability(row.p_value)])
    return cells


def bounds_header(table: Table) -> list[str]:
    """The headings of an interval's two ends, such as "lower 95%"."""
    return [f"lower {100 * table.level:.10g}%", f"upper {100 * table.level:.10g}%"]


def warning_notes(table: Table) -> list[str]:
    """A paragraph for each warning."""
    return [f"warning ({warning.code}): {warning.message}" for warning in table.warnings]
