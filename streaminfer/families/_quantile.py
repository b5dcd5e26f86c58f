"""The check loss of quantile regression, smoothed with a Gaussian kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family, setting
from streaminfer.families._numpy import Array, np

_ROOT_TWO = math.sqrt(2.0)
_ROOT_TWO_PI = math.sqrt(2.0 * math.pi)


def _density(z: Array) -> Array:
    return np.exp(-0.5 * np.minimum(np.abs(z), 30.0) ** 2) / _ROOT_TWO_PI


@dataclass(frozen=True)
class Quantile(Family):
    """The mean of the check loss at `y - eta + scale * Z` over a standard normal Z.

    The default method minimises the check loss itself. This form is for methods that take gradient steps.
    """

    quantile: float = setting(0.5, "The share of targets that lie below the fit, between 0 and 1.", "Q")
    scale: float = 1.0

    name = "quantile"
    scaled = True
    kinked = True

    def __post_init__(self) -> None:
        if not isinstance(self.quantile, float | np.floating) or not 0 < self.quantile < 1:
            raise ConfigurationError(f"quantile must lie strictly between 0 and 1, not {self.quantile!r}.")

    def value(self, eta: Array, y: Array) -> Array:
        first, second = self.derivatives(eta, y)
        return (eta - y) * first + self.scale**2 * second

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        from scipy.special import ndtr

        z = (eta - y) / self.scale
        return ndtr(z) - self.quantile, _density(z) / self.scale

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        z = (eta - y) / scale
        return 0.5 * math.erfc(-z / _ROOT_TWO) - shape, math.exp(
            -0.5 * min(abs(z), 30.0) ** 2
        ) / _ROOT_TWO_PI / scale

    @property
    def parameters(self) -> tuple[float, float]:
        return float(self.quantile), self.scale

    def at(self, scale: float) -> Quantile:
        return replace(self, scale=scale)

    @staticmethod
    def simulate(eta: Array, generator: np.random.Generator) -> Array:
        return eta + generator.standard_t(3, len(eta))
