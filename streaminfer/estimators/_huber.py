"""Regression that resists outliers in the target."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from streaminfer.estimators._regression import Regressor
from streaminfer.families._huber import Huber
from streaminfer.methods._base import Method

if TYPE_CHECKING:
    from streaminfer.methods._drift._alarms import DriftAlarms


class HuberRegression(Regressor):
    """Huber's M-estimate, with the residuals' scale (their MAD) estimated along the stream.

    Residuals beyond `threshold` times the scale count linearly; the default is statsmodels' `RLM`'s. The
    other parameters are those of `LinearRegression`.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.HuberRegression("y ~ 1")
    >>> model.learn_many({"y": [9.0, 9.5, 10.0, 10.5, 11.0, 500.0]})
    >>> round(model.snapshot()["Intercept"].estimate)
    10

    References
    ----------
    Huber (1964). Robust estimation of a location parameter.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        threshold: float = 1.345,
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
        self.threshold = threshold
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

    def _make_loss(self) -> Huber:
        return Huber(self.threshold)
