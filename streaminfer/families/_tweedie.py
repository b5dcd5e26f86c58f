"""The Tweedie likelihood with the log link: for amounts that are often exactly zero."""

from __future__ import annotations

import math
from dataclasses import dataclass

from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family, LikelihoodSums, setting
from streaminfer.families._links import LARGEST_LOG, LOG, bounded_exp, extended_exp
from streaminfer.families._numpy import Array, np

# Nearer to a power of 1, the density is a comb of sharp peaks, which no summary of the targets can follow.
_SMOOTH = 1.1
_SADDLEPOINT = 100.0


def _log_peak(precision: Array, power: float) -> Array:
    """`log(y f(y))` for the density `f` whose mean is `y`, where `precision` is `y**2` over its variance.

    It is the series of Dunn and Smyth (2005), or where that is long, the corrected saddlepoint approximation.
    """
    from scipy.special import gammaln, logsumexp

    result = 0.5 * np.log(precision / (2 * math.pi)) + power * (power - 3) / (24 * precision)
    low, shape = precision[precision < _SADDLEPOINT, None], (2 - power) / (power - 1)
    # The largest term is near the expected number of claims, and the others fall off as a normal density.
    claims = low / (2 - power)
    stride = np.maximum(np.floor(np.sqrt(claims * (power - 1)) / 2), 1.0)
    counts = np.maximum(np.floor(claims) - 40 * stride, 1.0) + stride * np.arange(81)
    each = np.log(low) / (power - 1) - shape * math.log(power - 1) - math.log(2 - power)
    terms = counts * each - gammaln(counts + 1) - gammaln(counts * shape) + np.log(stride)
    result[precision < _SADDLEPOINT] = logsumexp(terms, axis=1) - claims[:, 0] / (power - 1)
    return result


def _integral(rate: float, eta: Array) -> Array:
    """Of `bounded_exp(rate * t)` from 0 to `eta`. It keeps its digits as `rate` nears zero."""
    if not rate:
        return eta
    power = rate * eta
    return np.where(power < 1, np.expm1(np.minimum(power, 1.0)), extended_exp(power) - 1) / rate


@dataclass(frozen=True)
class Tweedie(Family):
    """The loss whose derivative is `(mean - y) mean**(1 - power)`."""

    power: float = setting(1.5, "The variance grows as this power of the mean: at least 1, and below 2.", "P")

    name = "tweedie"
    link = LOG
    target_rule = "zero or more"
    target_range = (0.0, math.inf)
    counts = True
    dispersed = True

    def __post_init__(self) -> None:
        if not isinstance(self.power, int | float | np.number) or not 1 <= self.power < 2:
            raise ConfigurationError(
                f"power must be at least 1 and below 2, not {self.power!r}. A power of 0 is the linear "
                "model and 2 the gamma model; beyond 2 the loss is not convex."
            )

    @property
    def variant(self) -> str:
        return f"power {self.power:g}"

    def value(self, eta: Array, y: Array) -> Array:
        return _integral(2 - self.power, eta) - y * _integral(1 - self.power, eta)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        rising, falling = self.information(eta), y * bounded_exp((1 - self.power) * eta)
        return rising - falling, (2 - self.power) * rising + (self.power - 1) * falling

    def information(self, eta: Array) -> Array:
        return bounded_exp((2 - self.power) * eta)

    def pearson(self, eta: Array, first: Array, second: Array | float) -> tuple[Array, Array]:
        ratio = first / np.maximum(self.information(eta), 1e-100)
        return ratio * first, ratio * (2 * second - (2 - self.power) * first)

    def saturated(self, y: Array) -> Array | None:
        return -np.log(np.where(y > 0, y, 1.0)) if self.power >= _SMOOTH else None

    def summarised(self, y: Array, weights: Array) -> tuple[Array, Array]:
        return np.log(weights) + (2 - self.power) * np.log(np.where(y > 0, y, 1.0)), 1.0 * (y > 0)

    def log_likelihood(self, sums: LikelihoodSums) -> float:
        if self.power < _SMOOTH or not sums.dispersion > 0:
            return math.nan
        peaks = sums.over_summarised(lambda logs: _log_peak(np.exp(logs) / sums.dispersion, self.power))
        return sums.plain_saturated + peaks - sums.deviance / (2 * sums.dispersion)

    def least(self, y: Array) -> Array:
        return np.where(y > 0, self.value(np.log(np.where(y > 0, y, 1.0)), y), -1 / (2 - self.power))

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        rising = math.exp(min((2 - shape) * eta, LARGEST_LOG))
        falling = y * math.exp(min((1 - shape) * eta, LARGEST_LOG))
        return rising - falling, (2 - shape) * rising + (shape - 1) * falling

    @property
    def parameters(self) -> tuple[float, float]:
        return float(self.power), 1.0

    @staticmethod
    def simulate(eta: Array, generator: np.random.Generator) -> Array:
        root = np.exp(eta / 2)
        return generator.gamma(generator.poisson(2 * root), root / 2)
