"""The Bernoulli likelihood with the logit link."""

from __future__ import annotations

import math

import numpy as np

from streaminfer._block import Array
from streaminfer.losses._base import PredictorLoss


class LogisticLoss(PredictorLoss):
    """`log(1 + exp(eta)) - y eta`."""

    name = "logistic"
    link = "logit"
    target_rule = "0 or 1, true or false, or one of two labels"
    target_range = (0.0, 1.0)
    counts = True

    def value(self, eta: Array, y: Array) -> Array:
        return np.log1p(np.exp(-np.abs(eta))) + (np.maximum(eta, 0.0) - y * eta)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        odds_against = np.exp(-np.clip(eta, -300.0, 300.0))
        mean = 1.0 / (1.0 + odds_against)
        return mean - y, mean * mean * odds_against

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        odds_against = math.exp(-min(max(eta, -300.0), 300.0))
        mean = 1.0 / (1.0 + odds_against)
        return mean - y, mean * mean * odds_against

    def mean(self, eta: Array) -> Array:
        return 1.0 / (1.0 + np.exp(-np.maximum(eta, -700.0)))
