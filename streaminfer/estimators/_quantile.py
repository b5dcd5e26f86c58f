"""Quantile regression."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from streaminfer.estimators._regression import Regressor
from streaminfer.families._quantile import Quantile
from streaminfer.methods._base import Method

if TYPE_CHECKING:
    from streaminfer.methods._drift._alarms import DriftAlarms


class QuantileRegression(Regressor):
    """A conditional quantile, by the check loss smoothed with a bandwidth that shrinks along the stream.

    `quantile` lies between 0 and 1; the other parameters are those of `LinearRegression`. The formula
    `y ~ 1` gives a streaming quantile with its interval.

    Examples
    --------
    >>> import numpy as np
    >>> import streaminfer as si
    >>> model = si.QuantileRegression("y ~ 1", quantile=0.9)
    >>> model.learn_many({"y": np.random.default_rng(0).normal(size=50_000)})
    >>> round(model.snapshot()["Intercept"].estimate, 1)
    1.3

    References
    ----------
    He, Pan, Tan and Zhou (2023). Smoothed quantile regression with large-scale inference.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        quantile: float = 0.5,
        method: str | Method = "prox-newton",
        intercept: bool = True,
        constraints: Any = None,
        half_life: float | None = None,
        covariance: str = "robust",
        missing: str = "skip",
        weights: str | None = None,
        reference: Mapping[str, Any] | None = None,
        alarms: DriftAlarms | bool | None = None,
        max_terms: int = 2500,
        max_levels: int = 2000,
    ) -> None:
        self.quantile = quantile
        super().__init__(
            formula,
            method=method,
            intercept=intercept,
            constraints=constraints,
            half_life=half_life,
            covariance=covariance,
            missing=missing,
            weights=weights,
            reference=reference,
            alarms=alarms,
            max_terms=max_terms,
            max_levels=max_levels,
        )

    def _make_loss(self) -> Quantile:
        return Quantile(self.quantile)
