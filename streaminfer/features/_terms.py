"""A parsed formula."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from streaminfer.features._splines import Spline


@dataclass(frozen=True)
class Factor:
    """One variable of a model: a column as it is, `C(column)`, or a number computed from columns."""

    name: str
    """As statsmodels prints it: `distance`, `C(month)`, `log(distance)`, `I(x ** 2)`."""
    columns: tuple[str, ...]
    compute: Callable[[Mapping[str, Any]], Any] | None = field(default=None, compare=False)
    """Column name -> float64 array (or NumPy scalar) in, the factor's values out; NaN or infinity outside
    its domain. None for a bare column and for `C(...)`."""
    categorical: bool = False
    """True for `C(...)`. A bare column is a category if it holds text."""
    reference: str | float | bool | None = None
    spline: Spline | None = None
    """For `bs(...)` and `cr(...)`. Then `compute` gives the spline's argument."""


Term = tuple[Factor, ...]
"""A product of factors."""


def products_of(terms: Iterable[Term]) -> list[tuple[str, ...]]:
    """The names in each term. One with a spline comes once for each column, the first varying fastest."""
    choices = ([f.spline.columns(f.name) if f.spline else (f.name,) for f in term] for term in terms)
    return [names[::-1] for choice in choices for names in itertools.product(*choice[::-1])]


@dataclass(frozen=True)
class Formula:
    """`target ~ terms | absorbed | endogenous ~ instruments`."""

    text: str
    """The formula in a normal spelling: equal texts mean equal models."""
    target: Factor | None
    terms: tuple[Term, ...]
    """Without repeats, by number of factors and then as written; then `endogenous` and `instruments`.
    Empty while `has_dot`."""
    intercept: bool
    offsets: tuple[Factor, ...]
    has_dot: bool
    """Whether the formula holds a `.` that is yet to be given its columns."""
    columns: tuple[str, ...]
    """Every column that the model reads by name, the target's included."""
    mentioned: tuple[str, ...]
    """`columns`, and those that appear only in removed terms."""
    absorbed: tuple[tuple[str, ...], ...] = ()
    """For each set of absorbed effects, the columns whose values together make a level."""
    endogenous: tuple[Term, ...] = ()
    instruments: tuple[Term, ...] = ()

    @property
    def has_parts(self) -> bool:
        """Whether it absorbs effects or has instruments."""
        return bool(self.absorbed or self.endogenous)
