"""The small immutable results that a snapshot holds and returns."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array


@dataclass(frozen=True, slots=True)
class Estimate:
    """A coefficient, a contrast or a prediction, with its interval. The p-value tests it against zero."""

    term: str
    estimate: float
    std_error: float
    lower: float
    upper: float
    p_value: float

    def exp(self) -> Estimate:
        """The same as a ratio (of odds, or of rates), with the delta method's standard error."""
        columns = exponentiated(*np.array([[self.estimate], [self.std_error], [self.lower], [self.upper]]))
        estimate, std_error, lower, upper = (float(column[0]) for column in columns)
        return Estimate(f"exp({self.term})", estimate, std_error, lower, upper, self.p_value)


@dataclass(frozen=True, slots=True)
class WaldTest:
    """A joint test. `statistic` is on the chi-square scale; `df` counts the independent hypotheses."""

    hypotheses: tuple[str, ...]
    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True, slots=True)
class ModelWarning:
    """A reason to doubt a result. `terms` are those that it concerns; empty means the whole fit."""

    code: str
    message: str
    terms: tuple[str, ...] = ()

    def __str__(self) -> str:
        return f"{self.code}: {self.message}"


@dataclass(frozen=True, slots=True)
class ConstraintResult:
    """One scalar constraint, with the interval of its Lagrange multiplier (for the mean loss of a row)."""

    constraint: str
    active: bool
    multiplier: float
    std_error: float
    lower: float
    upper: float
    p_value: float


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
