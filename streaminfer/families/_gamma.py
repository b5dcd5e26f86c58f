"""The gamma likelihood with the log link."""

from __future__ import annotations

import math

from streaminfer.families._base import Family, LikelihoodSums
from streaminfer.families._links import LARGEST_LOG, LOG, bounded_exp, extended_exp
from streaminfer.families._numpy import Array, np


class Gamma(Family):
    """`y exp(-eta) + eta`."""

    name = "gamma"
    link = LOG
    target_rule = "greater than zero"
    target_range = (math.ulp(0.0), math.inf)
    dispersed = True

    def value(self, eta: Array, y: Array) -> Array:
        return extended_exp(np.log(y) - eta) + eta

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        ratio = bounded_exp(np.log(y) - eta)
        return 1.0 - ratio, ratio

    def information(self, eta: Array) -> Array:
        return np.ones(len(eta))

    def least(self, y: Array) -> Array:
        return 1.0 + np.log(y)

    def saturated(self, y: Array) -> Array:
        return -np.log(y)

    def log_likelihood(self, sums: LikelihoodSums) -> float:
        from scipy.special import gammaln

        def by_shape(weight: Array) -> Array:
            shape = weight / sums.dispersion
            return shape * (np.log(shape) - 1) - gammaln(shape)

        return sums.plain_saturated + sums.over_weights(by_shape) - sums.deviance / (2 * sums.dispersion)

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        ratio = math.exp(min(math.log(y) - eta, LARGEST_LOG))
        return 1.0 - ratio, ratio

    @staticmethod
    def simulate(eta: Array, generator: np.random.Generator) -> Array:
        return generator.gamma(2.0, np.exp(eta) / 2)
