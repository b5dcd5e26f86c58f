"""The Bernoulli likelihood with the logit link."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from streaminfer.families._base import Family, setting
from streaminfer.families._links import LOGIT
from streaminfer.families._numpy import Array, np


@dataclass(frozen=True)
class Logistic(Family):
    """`log(1 + exp(eta)) - y eta`."""

    event: Any = setting(
        None, "The label whose odds are modelled: by default the one that sorts last.", "LABEL", str
    )

    name = "logistic"
    link = LOGIT
    target_rule = "0 or 1, true or false, or one of two labels"
    target_range = (0.0, 1.0)
    two_labels = True
    counts = True

    def value(self, eta: Array, y: Array) -> Array:
        return np.log1p(np.exp(-np.abs(eta))) + (np.maximum(eta, 0.0) - y * eta)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        odds_against = np.exp(-np.clip(eta, -300.0, 300.0))
        mean = 1.0 / (1.0 + odds_against)
        return mean - y, mean * mean * odds_against

    def least(self, y: Array) -> Array:
        return -y * np.log(np.maximum(y, 1e-300)) - (1 - y) * np.log(np.maximum(1 - y, 1e-300))

    def saturated(self, y: Array) -> Array:
        return -self.least(y)

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        odds_against = math.exp(-min(max(eta, -300.0), 300.0))
        mean = 1.0 / (1.0 + odds_against)
        return mean - y, mean * mean * odds_against

    @staticmethod
    def simulate(eta: Array, generator: np.random.Generator) -> Array:
        return 1.0 * (generator.random(len(eta)) < LOGIT.mean(eta))
