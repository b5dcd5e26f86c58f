"""The negative binomial likelihood with the log link, whose variance is `mean + alpha mean**2`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family, setting
from streaminfer.families._dispersion import half_deviance, poisson_peak, spread
from streaminfer.families._joint import JointLoss, Local
from streaminfer.families._links import LARGEST_LOG, LOG, bounded_exp, extended_exp
from streaminfer.families._numpy import Array, np

# The mean's third power times the target must stay finite.
_LARGEST_LOG_MEAN = 100.0


class _WithAlpha(JointLoss):
    """The predictors are the mean's logarithm and `alpha`."""

    dispersion = "alpha"

    def local(self, eta: Array, y: Array) -> Local:
        alpha = max(float(eta[0, 1]), 0.0) if len(y) else 0.0
        beyond = np.maximum(eta[:, 0] - _LARGEST_LOG_MEAN, 0.0)
        mean = np.exp(eta[:, 0] - beyond)
        shrink = 1.0 / (1.0 + alpha * mean)
        own, damped = np.add(half_deviance(eta[:, 0] - beyond, y, alpha), spread(y, alpha)), mean * shrink
        slope, cross = (mean - y) * shrink, (y - mean) * shrink * damped
        return Local(
            own[0] + slope * beyond,
            np.column_stack([slope, own[1]]),
            np.column_stack([damped * (1.0 + alpha * y) * shrink - cross, own[2] - cross]),
            cross,
            np.ones((len(y), 2)),
        )

    def pattern(self, eta: Array, y: Array, spent: float) -> Local:
        informs = np.repeat(1.0 * ((y > 0) | (np.abs(self.local(eta, y).value) >= spent))[:, None], 2, axis=1)
        return Local(np.zeros(len(y)), 0 * informs, informs, np.zeros(len(y)), 0 * informs)

    def null_loss(
        self, weight: float, total: float, over: Callable[[Callable[[Array], Array]], float]
    ) -> float:
        from scipy.optimize import minimize_scalar

        def loss(log_alpha: float) -> float:
            alpha = math.exp(log_alpha)
            of_zero = math.log1p(alpha * mean) / alpha

            def beyond_zero(logs: Array) -> Array:
                y, eta = np.exp(logs), np.full(len(logs), math.log(mean))
                return half_deviance(eta, y, alpha)[0] + spread(y, alpha)[0] - poisson_peak(y) - of_zero

            return weight * of_zero + over(beyond_zero)

        mean = total / weight
        return float(minimize_scalar(loss, bounds=(-30, 20), method="bounded").fun) if mean else math.nan


@dataclass(frozen=True)
class NegativeBinomial(Family):
    """`(y + 1 / alpha) log(1 + alpha exp(eta)) - y eta`, which at an `alpha` of 0 is Poisson's loss."""

    alpha: float | None = setting(
        None, "The dispersion: the variance is mean + alpha * mean**2. Estimated if it is not given.", "A"
    )

    name = "negative-binomial"
    link = LOG
    target_rule = "a count, zero or more"
    target_range = (0.0, math.inf)
    counts = True

    def __post_init__(self) -> None:
        alpha = self.alpha
        if alpha is not None and not (isinstance(alpha, int | float | np.number) and 0 <= alpha < 1e50):
            raise ConfigurationError(f"alpha must be zero or more, or None to estimate it, not {alpha!r}.")

    @classmethod
    def of(cls, **settings: Any) -> Family:
        return _Estimated() if settings.get("alpha") is None else cls(**settings)

    @property
    def variant(self) -> str | None:
        return None if self.alpha is None else f"alpha {self.alpha:g}"

    def at(self, scale: float) -> Family:
        return NegativeBinomial(scale)

    def value(self, eta: Array, y: Array) -> Array:
        if not (alpha := self.parameters[0]):
            return extended_exp(eta) - y * eta
        # Written so that no two large numbers cancel when the counts are large.
        shifted = eta + math.log(alpha)
        return np.logaddexp(0.0, shifted) / alpha + y * (np.logaddexp(0.0, -shifted) + math.log(alpha))

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        alpha, mean = self.parameters[0], bounded_exp(eta)
        shrink = 1.0 / (1.0 + alpha * mean)
        return (mean - y) * shrink, mean * shrink * ((1.0 + alpha * y) * shrink)

    def information(self, eta: Array) -> Array:
        mean = bounded_exp(eta)
        return mean / (1.0 + self.parameters[0] * mean)

    def least(self, y: Array) -> Array:
        return self.value(np.log(np.maximum(y, 1e-300)), y)

    def saturated(self, y: Array) -> Array:
        return poisson_peak(y) - spread(y, self.parameters[0])[0]

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        mean = math.exp(min(eta, LARGEST_LOG))
        shrink = 1.0 / (1.0 + shape * mean)
        return (mean - y) * shrink, mean * shrink * ((1.0 + shape * y) * shrink)

    @property
    def parameters(self) -> tuple[float, float]:
        return 1.0 if self.alpha is None else float(self.alpha), 1.0

    @staticmethod
    def simulate(eta: Array, generator: np.random.Generator) -> Array:
        return 1.0 * generator.poisson(np.exp(eta) * generator.gamma(2.0, 0.5, len(eta)))


class _Estimated(NegativeBinomial):
    """With `alpha` among the coefficients. Its loss less `least` is minus the log likelihood."""

    @property
    def joint(self) -> JointLoss:
        return _WithAlpha()

    @property
    def other_parameters(self) -> int:
        return 1

    def least(self, y: Array) -> Array:
        return poisson_peak(y)

    def saturated(self, y: Array) -> Array:
        return np.zeros(len(y))

    def summarised(self, y: Array, weights: Array) -> tuple[Array, Array]:
        return np.log(np.where(y > 0, y, 1.0)), weights * (y > 0)
