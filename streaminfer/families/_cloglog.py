"""The Bernoulli likelihood with the complementary log-log link, and with its mirror image."""

from __future__ import annotations

import math
from typing import ClassVar

from streaminfer.families._binary import Binary
from streaminfer.families._links import CLOGLOG, LARGEST_LOG, LOGLOG, Link, bounded_exp, extended_exp
from streaminfer.families._numpy import Array, np

# Between these predictors, neither the rate `exp(eta)` nor its own exponential leaves the floats.
_LOWEST, _HIGHEST = -300.0, 5.7


def _of_event(eta: Array) -> tuple[Array, Array]:
    """Minus the first derivative of an event's loss, and the second."""
    rate = np.exp(np.clip(eta, _LOWEST, _HIGHEST))
    ratio = rate / np.expm1(rate)
    return ratio, ratio * np.where(rate < 1e-3, rate / 2 + rate * rate / 12, ratio + rate - 1)


class CLogLog(Binary):
    """`(1 - y) exp(eta) - y log(1 - exp(-exp(eta)))`."""

    link: ClassVar[Link] = CLOGLOG

    def value(self, eta: Array, y: Array) -> Array:
        rate = np.exp(np.clip(eta, _LOWEST, _HIGHEST))
        return (1 - y) * extended_exp(eta) + y * (np.maximum(_LOWEST - eta, 0.0) - np.log(-np.expm1(-rate)))

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        (pull, bend), rate = _of_event(eta), (1 - y) * bounded_exp(eta)
        return rate - y * pull, rate + y * bend

    def information(self, eta: Array) -> Array:
        return _of_event(eta)[0] * np.exp(np.minimum(eta, _HIGHEST))

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        """`shape` is -1 for the mirror image."""
        eta *= shape
        if (y > 0.5) != (shape > 0):
            rate = math.exp(min(eta, LARGEST_LOG))
            return shape * rate, rate
        rate = math.exp(min(max(eta, _LOWEST), _HIGHEST))
        ratio = rate / math.expm1(rate)
        return -shape * ratio, ratio * (rate / 2 + rate * rate / 12 if rate < 1e-3 else ratio + rate - 1)

    @property
    def parameters(self) -> tuple[float, float]:
        return 1.0, 1.0

    def mirrored(self) -> Binary:
        return _LogLog(self.event, self.link_name)


class _LogLog(CLogLog):
    """The same model, as that of the label which is not the event."""

    link = LOGLOG

    def value(self, eta: Array, y: Array) -> Array:
        return super().value(-eta, 1 - y)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        first, second = super().derivatives(-eta, 1 - y)
        return -first, second

    def information(self, eta: Array) -> Array:
        return super().information(-eta)

    @property
    def parameters(self) -> tuple[float, float]:
        return -1.0, 1.0

    def mirrored(self) -> Binary:
        return CLogLog(self.event, self.link_name)
