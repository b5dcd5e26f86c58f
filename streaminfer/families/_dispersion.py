"""The parts of the negative binomial likelihood that depend on `alpha`, each with two derivatives in it.

Minus the log likelihood is `half_deviance + spread - poisson_peak`. In this form no two large numbers cancel,
however large the counts, and `alpha` may be 0.
"""

from __future__ import annotations

import math

from streaminfer.families._numpy import Array, np

# Below these arguments, a series is more accurate than the difference that it stands for.
_SHORT_STIRLING, _SHORT_LOG = 0.02, 0.01
_LOG_SERIES = [(-1) ** (k + 1) / (k + 2) for k in reversed(range(9))]


def half_deviance(eta: Array, y: Array, alpha: float) -> tuple[Array, Array, Array]:
    """The loss at the mean `exp(eta)`, less that at the mean `y`."""
    mean = np.exp(eta)
    shrink, stretch = 1.0 / (1.0 + alpha * mean), 1.0 + alpha * y
    residual, ratio = (y - mean) * shrink, stretch * shrink
    log_ratio, u = np.log(ratio), alpha * residual  # The ratio is 1 + u.

    # `rest` is (log(1 + u) - u) / u**2, and `slope` its derivative.
    small = np.abs(u) < _SHORT_LOG
    safe = np.where(small, 1.0, u)
    rest = (log_ratio / safe - 1.0) / safe
    slope, scaled_log = -(1.0 / ratio + 2 * rest) / safe, log_ratio / (alpha or 1.0)
    if len(at := np.flatnonzero(small)):
        rest[at], slope[at] = np.polyval(_LOG_SERIES, u[at]), np.polyval(np.polyder(_LOG_SERIES), u[at])
        scaled_log[at] = residual[at] * (1.0 + u[at] * rest[at])

    excess = (y - mean) / (np.maximum(mean, 1e-200) * stretch)
    near = (np.abs(excess) < 0.5) & (mean > 1e-200)
    logs = np.where(near, np.log1p(excess * near), np.log(np.where(y > 0, y, 1.0)) - eta - log_ratio)
    squares = residual * residual
    return y * logs - scaled_log, squares * rest, squares * shrink * (residual * slope - 2 * mean * rest)


def spread(y: Array, alpha: float) -> tuple[Array, Array, Array]:
    """How much less likely `y` is than under Poisson's law, as a logarithm, where the mean is `y`."""
    distinct, places = np.unique(y, return_inverse=True)
    q = 1.0 / (1.0 + alpha * distinct)
    own, base, damped = _stirling_error(alpha * q), _stirling_error(np.array([alpha])), distinct * q
    return (
        (np.log1p(alpha * distinct) / 2 + (base[0] - own[0]))[places],
        (damped / 2 + (base[1] - own[1] * q**2))[places],
        (2 * own[1] * damped * q**2 - damped**2 / 2 + (base[2] - own[2] * q**4))[places],
    )


def poisson_peak(y: Array) -> Array:
    """Poisson's log likelihood where the mean is `y`."""
    safe = np.maximum(y, 1e-30)
    return np.where(y > 0, -np.log(2 * math.pi * safe) / 2 - _stirling_error(1.0 / safe)[0], 0.0)


def _stirling_error(w: Array) -> tuple[Array, Array, Array]:
    """`log(gamma(1 / w))` less Stirling's formula for it, and two derivatives in `w`."""
    from scipy.special import digamma, gammaln, zeta

    square = w * w
    value = w * (1 / 12 - square * (1 / 360 - square / 1260))
    first, second = 1 / 12 - square * (1 / 120 - square / 252), w * (square / 63 - 1 / 60)
    if len(at := np.flatnonzero(w > _SHORT_STIRLING)):
        z = 1.0 / w[at]
        gain, bend = digamma(z) - np.log(z) + 0.5 / z, zeta(2, z) - 1 / z - 0.5 / z**2
        value[at] = gammaln(z) - (z - 0.5) * np.log(z) + z - math.log(2 * math.pi) / 2
        first[at], second[at] = -z * z * gain, z**3 * (2 * gain + z * bend)
    return value, first, second
