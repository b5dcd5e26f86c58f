"""Huber's loss, on residuals in units of their median absolute size."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import ConfigurationError
from streaminfer.losses._scaled import ScaledLoss, size_quantile

_NORMAL_MAD = 0.6744897501960817


@dataclass(frozen=True)
class HuberLoss(ScaledLoss):
    """Half the squared residual up to `threshold * scale`, and a straight line beyond."""

    threshold: float = 1.345
    scale: float = 1.0

    name = "huber"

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

    def at(self, scale: float) -> HuberLoss:
        return replace(self, scale=scale)

    def spread(self, residuals: Array, y: Array, weights: Array | None, width: int) -> Array:
        return np.array([size_quantile(np.abs(residuals), 0.5, y, weights)])

    def scale_for(self, spread: Array, n: float, width: int) -> float:
        return float(spread[0]) / _NORMAL_MAD
