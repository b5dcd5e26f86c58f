"""Huber's loss, on residuals in units of their median absolute size."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from streaminfer.errors import ConfigurationError
from streaminfer.families._base import setting
from streaminfer.families._numpy import Array, np
from streaminfer.families._scaled import ScaledFamily

_NORMAL_MAD = 0.6744897501960817
_LEAST_POWER = -100
_BINS_AN_OCTAVE = 32
_BINS = 270 * _BINS_AN_OCTAVE


@dataclass(frozen=True)
class Huber(ScaledFamily):
    """Half the squared residual up to `threshold * scale`, and a straight line beyond."""

    threshold: float = setting(1.345, "Residuals beyond this many times their scale count linearly.", "C")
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

    def at(self, scale: float) -> Huber:
        return replace(self, scale=scale)

    def spread(self, residuals: Array, y: Array, weights: Array | None, width: int) -> Array:
        """A histogram of the residuals' sizes: unlike a mean of medians, its median ignores row order."""
        sizes = np.maximum(np.abs(residuals), max(1e-12 * float(np.median(np.abs(y))), 2.0**_LEAST_POWER))
        bins = np.minimum((np.log2(sizes) - _LEAST_POWER) * _BINS_AN_OCTAVE, _BINS - 1).astype(np.intp)
        counts = np.bincount(bins, weights if weights is not None and weights.any() else None, _BINS)
        return counts / counts.sum()

    def scale_for(self, spread: Array, n: float, width: int) -> float:
        below = np.cumsum(spread)
        median = int(np.searchsorted(below, 0.5 * below[-1]))
        position = median + 1 - (below[median] - 0.5 * below[-1]) / spread[median]
        return float(2.0 ** (position / _BINS_AN_OCTAVE + _LEAST_POWER)) / _NORMAL_MAD

    @staticmethod
    def simulate(eta: Array, generator: np.random.Generator) -> Array:
        return eta + generator.standard_t(3, len(eta))
