"""The check loss of quantile regression, smoothed with a Gaussian kernel."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from streaminfer.errors import ConfigurationError
from streaminfer.families._base import setting
from streaminfer.families._numpy import Array, np
from streaminfer.families._scaled import ScaledFamily

_ROOT_TWO = math.sqrt(2.0)
_ROOT_TWO_PI = math.sqrt(2.0 * math.pi)
# Smoothing biases the estimate, so its kernel is narrow. The density needs more rows, so its kernel is wider.
_DENSITY_WIDENING = 3.0
_FEWEST_FOR_CURVATURE = 15


def _density(z: Array) -> Array:
    return np.exp(-0.5 * np.minimum(np.abs(z), 30.0) ** 2) / _ROOT_TWO_PI


def _size_quantile(sizes: Array, share: float, y: Array, weights: Array | None) -> float:
    """A quantile of absolute residuals, kept above zero when most rows are fitted exactly."""
    if weights is None or not weights.any():
        value = np.quantile(sizes, share)
    else:
        value = np.quantile(sizes, share, weights=weights, method="inverted_cdf")
    floor = 1e-12 * float(np.median(np.abs(y)))
    return float(value) if value > floor else max(1e-6 * float(sizes.mean()), floor, 1e-30)


@dataclass(frozen=True)
class Quantile(ScaledFamily):
    """The mean of the check loss at `y - eta + scale * Z` over a standard normal Z."""

    quantile: float = setting(0.5, "The share of targets that lie below the fit, between 0 and 1.", "Q")
    scale: float = 1.0

    name = "quantile"
    kinked = True

    def __post_init__(self) -> None:
        if not isinstance(self.quantile, float | np.floating) or not 0 < self.quantile < 1:
            raise ConfigurationError(f"quantile must lie strictly between 0 and 1, not {self.quantile!r}.")

    def value(self, eta: Array, y: Array) -> Array:
        first, second = self.derivatives(eta, y)
        return (eta - y) * first + self.scale**2 * second

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        from scipy.special import ndtr

        z = (eta - y) / self.scale
        return ndtr(z) - self.quantile, _density(z) / self.scale

    def steady_derivatives(self, eta: Array, y: Array, rarity: Array | float = 1.0) -> tuple[Array, Array]:
        wide = _DENSITY_WIDENING * self.scale * np.maximum(rarity, 1.0) ** 0.3
        z = (eta - y) / wide
        kernel = _density(z)
        second = kernel / wide
        if kernel.sum() > _FEWEST_FOR_CURVATURE:
            # A wide kernel overstates a density that is convex, as in the tails, by a share that grows as its
            # width squared. The fourth-order kernel measures that share over all rows together.
            excess = float(second @ (np.minimum(z * z, 900.0) - 1)) / 2 / float((kernel * wide).sum())
            second *= np.clip(1 - excess * wide**2, 0.7, 1.1)
        return self.derivatives(eta, y)[0], second

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        z = (eta - y) / scale
        return 0.5 * math.erfc(-z / _ROOT_TWO) - shape, math.exp(
            -0.5 * min(abs(z), 30.0) ** 2
        ) / _ROOT_TWO_PI / scale

    @property
    def parameters(self) -> tuple[float, float]:
        return float(self.quantile), self.scale

    def at(self, scale: float) -> Quantile:
        return replace(self, scale=scale)

    def _window(self, n: float, width: int) -> float:
        """The share of rows that should lie within one bandwidth of the fit, after `n` rows."""
        tails = 2 * min(self.quantile, 1 - self.quantile)
        rate = (width + math.log(n + 1)) / max(n * tails, 1.0)
        return 0.5 * tails * min(rate, 1.0) ** 0.4

    def spread(self, residuals: Array, y: Array, weights: Array | None, width: int) -> Array:
        """The residuals' size for each unit of share near the fit, and the step of a target on a grid.

        The first follows the density at the quantile itself, so it suits skewed noise and far tails.
        """
        n = len(y)
        share = max(self._window(n, width), min(3 / n, 0.5))
        # A fit passes through about as many rows as it has terms; those say nothing of the noise.
        size = _size_quantile(np.abs(residuals), min(share + min(width / n, 0.5), 1.0), y, weights)
        steps = np.diff(np.sort(y))
        grid = float(steps[steps > 0].min()) if 0 < np.count_nonzero(steps) < n / 2 else 0.0
        return np.array([size / share, grid])

    def scale_for(self, spread: Array, n: float, width: int) -> float:
        # On a grid the residuals can all be zero, and a bandwidth of zero would freeze the estimate.
        return max(float(spread[0]) * self._window(n, width), 0.1 * float(spread[1]))

    @staticmethod
    def simulate(eta: Array, generator: np.random.Generator) -> Array:
        return eta + generator.standard_t(3, len(eta))
