"""Huber's loss, on residuals in units of their median absolute size."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family, setting
from streaminfer.families._numpy import Array, np


@dataclass(frozen=True)
class Huber(Family):
    """Half the squared residual up to `threshold * scale`, and a straight line beyond."""

    threshold: float = setting(1.345, "Residuals beyond this many times their scale count linearly.", "C")
    scale: float = 1.0

    name = "huber"
    scaled = True

    def __post_init__(self) -> None:
        if not isinstance(self.threshold, int | float | np.number) or not 0 < self.threshold < math.inf:
            raise ConfigurationError(f"threshold must be a positive number, not {self.threshold!r}.")

    def value(self, eta: Array, y: Array) -> Array:
        first, _ = self.derivatives(eta, y)
        return first * (eta - y - 0.5 * first)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        limit = self.threshold * self.scale
        return np.clip(eta - y, -limit, limit), (np.abs(eta - y) <= limit).astype(np.float64)

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        if abs(eta - y) <= shape * scale:
            return eta - y, 1.0
        return math.copysign(shape * scale, eta - y), 0.0

    @property
    def parameters(self) -> tuple[float, float]:
        return float(self.threshold), self.scale

    def at(self, scale: float) -> Huber:
        return replace(self, scale=scale)

    @staticmethod
    def simulate(eta: Array, generator: np.random.Generator) -> Array:
        return eta + generator.standard_t(3, len(eta))
