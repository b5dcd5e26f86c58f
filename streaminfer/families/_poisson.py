"""The Poisson likelihood with the log link."""

from __future__ import annotations

import math

from streaminfer.families._base import Family
from streaminfer.families._links import LARGEST_LOG, LOG, bounded_exp, extended_exp
from streaminfer.families._numpy import Array, np


class Poisson(Family):
    """`exp(eta) - y eta`."""

    name = "poisson"
    link = LOG
    target_rule = "a count, zero or more"
    target_range = (0.0, math.inf)
    counts = True

    def value(self, eta: Array, y: Array) -> Array:
        return extended_exp(eta) - y * eta

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        mean = bounded_exp(eta)
        return mean - y, mean

    def least(self, y: Array) -> Array:
        return y - y * np.log(np.maximum(y, 1e-300))

    def saturated(self, y: Array) -> Array:
        from scipy.special import gammaln

        return -self.least(y) - gammaln(y + 1)

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        mean = math.exp(min(eta, LARGEST_LOG))
        return mean - y, mean

    @staticmethod
    def simulate(eta: Array, generator: np.random.Generator) -> Array:
        return 1.0 * generator.poisson(np.exp(eta))
