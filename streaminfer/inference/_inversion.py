"""Intervals that are not the estimate plus or minus a margin.

To *invert* a test is to take as the interval all the values that it does not reject. Such an interval can
be lopsided, and can lack an end.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._pivots import Pivot


class Ends(NamedTuple):
    lower: float
    upper: float
    """Either end may be infinite."""
    deviate: float
    """The test's statistic against zero, on the scale of `estimate / std_error`. It gives the p-value."""


class Inversion(Protocol):
    """A test of linear combinations of the coefficients. A snapshot keeps it, so it must pickle."""

    @property
    def why_unbounded(self) -> str:
        """The message of the `unbounded` warning. The names of the terms go before it."""

    def ends(self, row: Array, estimate: float, std_error: float, critical: float) -> Ends | None:
        """The values of `row @ theta + constant` at which the statistic reaches `critical`.

        `row` is in working columns, and `estimate` includes the constant. None keeps the symmetric interval.
        """

    def margins(self, rows: Array, critical: float) -> Array | None:
        """How many standard errors those ends lie below and above each of `rows`, as two vectors."""


def inverted(
    columns: dict[str, Array], rows: Array, inversion: Inversion | None, pivot: Pivot, level: float
) -> dict[str, Array]:
    """The `columns` of the combinations `rows`, with the ends and p-values that `inversion` gives."""
    if inversion is None or not np.isfinite(critical := pivot.critical_value(level)):
        return columns
    result = {name: column.copy() for name, column in columns.items()}
    estimate, std_error = columns["estimate"], columns["std_error"]
    for k in np.flatnonzero(np.isfinite(estimate) & np.isfinite(std_error) & (std_error > 0)):
        if ends := inversion.ends(rows[k], float(estimate[k]), float(std_error[k]), critical):
            result["lower"][k], result["upper"][k] = ends.lower, ends.upper
            result["p_value"][k] = pivot.p_values(np.array([ends.deviate]))[0]
    return result


def lacks_an_end(columns: dict[str, Array]) -> Array:
    """Which combinations have a standard error, but an interval that is open on one side or both."""
    return np.isfinite(columns["std_error"]) & (np.isinf(columns["lower"]) | np.isinf(columns["upper"]))
