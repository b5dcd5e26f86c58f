"""Least squares."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array
from streaminfer.losses._base import PredictorLoss


class SquaredLoss(PredictorLoss):
    """Half the squared residual."""

    name = "linear"
    quadratic = True

    def value(self, eta: Array, y: Array) -> Array:
        return 0.5 * (eta - y) ** 2

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        return eta - y, np.ones(len(y))

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        return eta - y, 1.0
