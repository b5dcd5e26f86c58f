"""The Bernoulli likelihood with the probit link."""

from __future__ import annotations

import math

from streaminfer.families._binary import Binary
from streaminfer.families._links import PROBIT
from streaminfer.families._numpy import Array, np

# Below this, the normal distribution function is replaced by its asymptotic series.
_FAR = -30.0


def _hazard(z: Array) -> tuple[Array, Array]:
    """The first derivative of `log Phi(z)`, and minus the second."""
    from scipy.special import erfcx

    near, far = np.clip(z, _FAR, -_FAR), 1.0 / np.minimum(z, _FAR)
    ratio = math.sqrt(2 / math.pi) / erfcx(-near / math.sqrt(2))
    return (
        np.where(z < _FAR, -z - far + 2 * far**3, ratio),
        np.where(z < _FAR, 1.0 - far * far, ratio * (ratio + near)),
    )


class Probit(Binary):
    """`-y log Phi(eta) - (1 - y) log Phi(-eta)`, where `Phi` is the normal distribution function."""

    link = PROBIT

    def value(self, eta: Array, y: Array) -> Array:
        from scipy.special import log_ndtr

        return -y * log_ndtr(eta) - (1 - y) * log_ndtr(-eta)

    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        (up, up_bend), (down, down_bend) = _hazard(eta), _hazard(-eta)
        return (1 - y) * down - y * up, y * up_bend + (1 - y) * down_bend

    def information(self, eta: Array) -> Array:
        return _hazard(eta)[0] * _hazard(-eta)[0]

    @staticmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        sign = 2.0 * y - 1.0
        z = min(sign * eta, -_FAR)
        if z < _FAR:
            far = 1.0 / z
            return sign * (z + far - 2 * far**3), 1.0 - far * far
        ratio = math.sqrt(2 / math.pi) * math.exp(-0.5 * z * z) / math.erfc(-z / math.sqrt(2.0))
        return -sign * ratio, ratio * (ratio + z)
