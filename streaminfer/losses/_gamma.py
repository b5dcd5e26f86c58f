"""The gamma likelihood with the log link."""

from __future__ import annotations

import math

import numpy as np

from streaminfer._block import Array
from streaminfer.losses._base import PredictorLoss
from streaminfer.losses._poisson import LARGEST_LOG, bounded_exp, extended_exp


class GammaLoss(PredictorLoss):
    """`y exp(-eta) + eta`."""

    name = "gamma"
    link = "log"
    target_rule = "greater than zero"
    target_range = (math.ulp(0.0), np.inf)

    def value(self, eta: Array, y: Array) -> Array:
        return extended_exp(np.log(y) - eta) + eta

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        ratio = bounded_exp(np.log(y) - eta)
        return 1.0 - ratio, ratio

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        ratio = math.exp(min(math.log(y) - eta, LARGEST_LOG))
        return 1.0 - ratio, ratio

    def mean(self, eta: Array) -> Array:
        return bounded_exp(eta)
