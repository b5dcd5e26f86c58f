"""The small immutable results that a snapshot holds and returns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array


@dataclass(frozen=True, slots=True)
class Estimate:
    """A coefficient, a contrast or a prediction, with its interval.

    Attributes
    ----------
    term
        The name of what is estimated.
    estimate, std_error
        Its value and standard error. They are NaN if the data do not identify it.
    lower, upper
        The ends of its confidence interval, at the snapshot's level.
    p_value
        For the two-sided test that it is zero (that it is 1, for a ratio).
    """

    term: str
    estimate: float
    std_error: float
    lower: float
    upper: float
    p_value: float

    def exp(self) -> Estimate:
        """The estimate as a ratio: of odds for a logistic model, or of rates for a Poisson one.

        Returns
        -------
        Estimate
            `exp` of the estimate and of its interval's ends, with the same p-value. The standard error is
            the old one times the ratio (the delta method).
        """
        columns = exponentiated(*np.array([[self.estimate], [self.std_error], [self.lower], [self.upper]]))
        estimate, std_error, lower, upper = (float(column[0]) for column in columns)
        return Estimate(f"exp({self.term})", estimate, std_error, lower, upper, self.p_value)


@dataclass(frozen=True, slots=True)
class WaldTest:
    """A joint test of linear hypotheses, as `Snapshot.wald_test` returns it.

    Attributes
    ----------
    hypotheses
        Each hypothesis as text.
    statistic
        The Wald statistic, on the chi-square scale.
    df
        The degrees of freedom: the number of independent hypotheses.
    p_value
        Small if the data contradict the hypotheses. NaN if the data cannot test them.
    """

    hypotheses: tuple[str, ...]
    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True, slots=True)
class ModelWarning:
    """A reason to doubt a result. It is an entry of `Snapshot.warnings`, and is never raised.

    Attributes
    ----------
    code
        A short, stable name for the kind of problem, such as "sparse".
    message
        What is wrong, in words.
    terms
        The terms that it concerns. Empty means the whole fit.
    """

    code: str
    message: str
    terms: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


@dataclass(frozen=True, slots=True)
class ConstraintResult:
    """One scalar constraint at the estimate, as an entry of `Snapshot.constraints`.

    Attributes
    ----------
    constraint
        The constraint as text.
    active
        Whether the estimate is held at the constraint, and not merely within it.
    multiplier
        Its Lagrange multiplier: how fast the mean loss of a row would fall if it were relaxed.
    std_error, lower, upper, p_value
        The multiplier's standard error, its interval, and its two-sided test against zero.
    """

    constraint: str
    active: bool
    multiplier: float
    std_error: float
    lower: float
    upper: float
    p_value: float


@dataclass(frozen=True, slots=True)
class SplineKnots:
    """Where one spline's pieces join, as an entry of `Snapshot.splines`.

    Attributes
    ----------
    knots, lower_bound, upper_bound
        As `bs` and `cr` take them.
    fixed
        False while the first rows are still coming, and may move the knots.
    outside
        How many of the rows learned lie outside the bounds.
    lowest, highest
        The extremes of the spline's argument over the rows learned.
    """

    knots: tuple[float, ...]
    lower_bound: float
    upper_bound: float
    fixed: bool
    outside: int
    lowest: float
    highest: float

    def __str__(self) -> str:
        inner = ", ".join(f"{knot:.7g}" for knot in self.knots) or "none"
        later = "" if self.fixed else " (from all rows so far; more rows may move them)"
        return f"{inner}, between the bounds {self.lower_bound:.7g} and {self.upper_bound:.7g}{later}"


def exponentiated(estimate: Array, std_error: Array, lower: Array, upper: Array) -> tuple[Array, ...]:
    with np.errstate(over="ignore", invalid="ignore"):
        ratio = np.exp(estimate)
        return ratio, np.where(np.isinf(std_error), np.inf, ratio * std_error), np.exp(lower), np.exp(upper)


def plain(value: object) -> object:
    """`value` as strict JSON holds it: null for a number that is not finite."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    return value if value is None or isinstance(value, str | int) else str(value)
