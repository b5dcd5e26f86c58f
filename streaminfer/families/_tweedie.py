"""The Tweedie likelihood with the log link: for amounts that are often exactly zero."""

from __future__ import annotations

import math
from dataclasses import dataclass

from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family, setting
from streaminfer.families._links import LARGEST_LOG, LOG, bounded_exp, extended_exp
from streaminfer.families._numpy import Array, np


def _integral(rate: float, eta: Array) -> Array:
    """Of `bounded_exp(rate * t)` from 0 to `eta`. It keeps its digits as `rate` nears zero."""
    if not rate:
        return eta
    power = rate * eta
    return np.where(power < 1, np.expm1(np.minimum(power, 1.0)), extended_exp(power) - 1) / rate


@dataclass(frozen=True)
class Tweedie(Family):
    """The loss whose derivative is `(mean - y) mean**(1 - power)`."""

    power: float = setting(1.5, "The variance grows as this power of the mean: at least 1, and below 2.", "P")

    name = "tweedie"
    link = LOG
    target_rule = "zero or more"
    target_range = (0.0, math.inf)
    counts = True
    dispersed = True

    def __post_init__(self) -> None:
        if not isinstance(self.power, int | float | np.number) or not 1 <= self.power < 2:
            raise ConfigurationError(
                f"power must be at least 1 and below 2, not {self.power!r}. A power of 0 is the linear "
                "model and 2 the gamma model; beyond 2 the loss is not convex."
            )

    def value(self, eta: Array, y: Array) -> Array:
        return _integral(2 - self.power, eta) - y * _integral(1 - self.power, eta)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        rising, falling = self.information(eta), y * bounded_exp((1 - self.power) * eta)
        return rising - falling, (2 - self.power) * rising + (self.power - 1) * falling

    def information(self, eta: Array) -> Array:
        return bounded_exp((2 - self.power) * eta)

    def pearson(self, eta: Array, y: Array) -> Array:
        return (y - bounded_exp(eta)) ** 2 * bounded_exp(-self.power * eta)

    def least(self, y: Array) -> Array:
        return np.where(y > 0, self.value(np.log(np.where(y > 0, y, 1.0)), y), -1 / (2 - self.power))

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        rising = math.exp(min((2 - shape) * eta, LARGEST_LOG))
        falling = y * math.exp(min((1 - shape) * eta, LARGEST_LOG))
        return rising - falling, (2 - shape) * rising + (shape - 1) * falling

    @property
    def parameters(self) -> tuple[float, float]:
        return float(self.power), 1.0

    @staticmethod
    def simulate(eta: Array, generator: np.random.Generator) -> Array:
        root = np.exp(eta / 2)
        return generator.gamma(generator.poisson(2 * root), root / 2)
