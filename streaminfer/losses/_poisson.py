"""The Poisson likelihood with the log link."""

from __future__ import annotations

import math

import numpy as np

from streaminfer._block import Array
from streaminfer.losses._base import PredictorLoss

# Past this predictor the mean exceeds every valid target, and the loss goes on as a straight line.
LARGEST_LOG = 120.0


def bounded_exp(eta: Array) -> Array:
    return np.exp(np.minimum(eta, LARGEST_LOG))


def extended_exp(eta: Array) -> Array:
    """The function whose derivative is `bounded_exp`."""
    return bounded_exp(eta) * (1.0 + np.maximum(eta - LARGEST_LOG, 0.0))


class PoissonLoss(PredictorLoss):
    """`exp(eta) - y eta`."""

    name = "poisson"
    link = "log"
    target_rule = "a count, zero or more"
    target_range = (0.0, np.inf)
    counts = True

    def value(self, eta: Array, y: Array) -> Array:
        return extended_exp(eta) - y * eta

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        mean = bounded_exp(eta)
        return mean - y, mean

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        mean = math.exp(min(eta, LARGEST_LOG))
        return mean - y, mean

    def mean(self, eta: Array) -> Array:
        return bounded_exp(eta)
