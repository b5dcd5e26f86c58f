"""The negative binomial likelihood with the log link, whose variance is `mean + alpha mean**2`."""

from __future__ import annotations

import math
from dataclasses import dataclass

from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family, setting
from streaminfer.families._links import LARGEST_LOG, LOG, bounded_exp, extended_exp
from streaminfer.families._numpy import Array, np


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
        from scipy.special import gammaln

        from streaminfer.families._dispersion import rising_logs

        return rising_logs(y, self.parameters[0])[0] - gammaln(y + 1) - self.least(y)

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
