"""Links: how the mean of a row's target follows from its linear predictor `eta`."""

from __future__ import annotations

import abc
import math
from dataclasses import dataclass

from streaminfer.families._numpy import Array, np

# Past this predictor the mean exceeds every valid target, and a loss goes on as a straight line.
LARGEST_LOG = 120.0
_STEP = 1e-5


def bounded_exp(eta: Array) -> Array:
    return np.exp(np.minimum(eta, LARGEST_LOG))


def extended_exp(eta: Array) -> Array:
    """The function whose derivative is `bounded_exp`."""
    return bounded_exp(eta) * (1.0 + np.maximum(eta - LARGEST_LOG, 0.0))


@dataclass(frozen=True)
class Link(abc.ABC):
    """An increasing function from the linear predictor to the mean. Links of one class are equal."""

    @abc.abstractmethod
    def mean(self, eta: Array) -> Array:
        """The mean at each predictor; finite wherever the predictor is."""

    @abc.abstractmethod
    def slope(self, eta: Array) -> Array:
        """The derivative of the mean in the predictor."""

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        """The first and the second derivative of the mean; finite wherever the predictor is."""
        below, above = self.slope(eta - _STEP), self.slope(eta + _STEP)
        return (below + above) / 2, (above - below) / (2 * _STEP)

    def mean_of_one(self, eta: float) -> float:
        """`mean` for one row."""
        return float(self.mean(np.array([eta]))[0])

    def exact_mean(self, eta: Array) -> Array:
        """`mean` without the guards against overflow, for the ends of an interval, which may be infinite."""
        return self.mean(eta)


class Identity(Link):
    def mean(self, eta: Array) -> Array:
        return eta

    def slope(self, eta: Array) -> Array:
        return np.ones_like(eta)

    def mean_of_one(self, eta: float) -> float:
        return eta


class Log(Link):
    def mean(self, eta: Array) -> Array:
        return bounded_exp(eta)

    def slope(self, eta: Array) -> Array:
        return np.exp(eta)

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        return (bounded_exp(eta),) * 2

    def mean_of_one(self, eta: float) -> float:
        return math.exp(min(eta, LARGEST_LOG))

    def exact_mean(self, eta: Array) -> Array:
        return np.exp(eta)


class Probability(Link):
    """A link whose mean lies between 0 and 1."""

    @abc.abstractmethod
    def predictor(self, mean: float) -> float:
        """The predictor that has this mean."""


class Logit(Probability):
    def predictor(self, mean: float) -> float:
        return math.log(mean / (1 - mean))

    def mean(self, eta: Array) -> Array:
        return 1.0 / (1.0 + np.exp(-np.maximum(eta, -700.0)))

    def slope(self, eta: Array) -> Array:
        return self.exact_mean(eta) * self.exact_mean(-eta)

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        odds = bounded_exp(eta)
        against = 1.0 / (1.0 + odds)
        mean = odds * against
        slope = mean * against
        return slope, slope * (against - mean)

    def mean_of_one(self, eta: float) -> float:
        return 1.0 / (1.0 + math.exp(min(-eta, 700.0)))

    def exact_mean(self, eta: Array) -> Array:
        return np.exp(-np.logaddexp(0.0, -eta))


class NormalQuantile(Probability):
    def predictor(self, mean: float) -> float:
        from statistics import NormalDist

        return NormalDist().inv_cdf(mean)

    def mean(self, eta: Array) -> Array:
        from scipy.special import ndtr

        return ndtr(eta)

    def slope(self, eta: Array) -> Array:
        return np.exp(-0.5 * eta * eta) / math.sqrt(2 * math.pi)

    def slopes(self, eta: Array) -> tuple[Array, Array]:
        slope = self.slope(eta)
        return slope, -eta * slope

    def mean_of_one(self, eta: float) -> float:
        return 0.5 * math.erfc(-eta / math.sqrt(2))


class ComplementaryLogLog(Probability):
    def predictor(self, mean: float) -> float:
        return math.log(-math.log1p(-mean))

    def mean(self, eta: Array) -> Array:
        return -np.expm1(-bounded_exp(eta))

    def slope(self, eta: Array) -> Array:
        return bounded_exp(eta) * np.exp(-bounded_exp(eta))

    def mean_of_one(self, eta: float) -> float:
        return -math.expm1(-math.exp(min(eta, LARGEST_LOG)))


class LogLog(Probability):
    def predictor(self, mean: float) -> float:
        return -math.log(-math.log(mean))

    def mean(self, eta: Array) -> Array:
        return np.exp(-bounded_exp(-eta))

    def slope(self, eta: Array) -> Array:
        return CLOGLOG.slope(-eta)


class Softmax(Link):
    """From a predictor for each label, along the last axis, to the labels' probabilities."""

    def mean(self, eta: Array) -> Array:
        odds = np.exp(eta - eta.max(axis=-1, keepdims=True))
        return odds / odds.sum(axis=-1, keepdims=True)

    def slope(self, eta: Array) -> Array:
        """Of each label's probability in its own predictor."""
        return self.mean(eta) * (1 - self.mean(eta))


SOFTMAX = Softmax()
IDENTITY, LOG, LOGIT = Identity(), Log(), Logit()
PROBIT, CLOGLOG, LOGLOG = NormalQuantile(), ComplementaryLogLog(), LogLog()
