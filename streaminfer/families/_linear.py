"""Least squares."""

from __future__ import annotations

from streaminfer.families._base import Family
from streaminfer.families._numpy import Array, np


class Linear(Family):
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

    @staticmethod
    def simulate(eta: Array, generator: np.random.Generator) -> Array:
        return eta + generator.normal(size=len(eta))
