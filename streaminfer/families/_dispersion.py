"""The parts of the negative binomial likelihood that depend on `alpha`, accurate down to an `alpha` of 0."""

from __future__ import annotations

from streaminfer.families._numpy import Array, np

# Up to this `alpha`, Stirling's series is more accurate than differences of the gamma function.
_SMALL_ALPHA = 0.02
_SMALL_PRODUCT, _SERIES_TERMS = 0.01, 9


def scaled_log(values: Array, alpha: float) -> tuple[Array, Array, Array]:
    """`log(1 + alpha * values) / alpha`, and its first two derivatives in `alpha`."""
    product = alpha * values
    u = np.maximum(product, _SMALL_PRODUCT)
    inverse = 1.0 / (1.0 + u)
    ratio = np.log1p(u) / u
    slope = (inverse - ratio) / u
    results = ratio, slope, -(inverse * inverse + 2 * slope) / u
    if len(small := np.flatnonzero(product < _SMALL_PRODUCT)):
        series = np.array([(-1) ** k / (k + 1) for k in reversed(range(_SERIES_TERMS))])
        for order, result in enumerate(results):
            result[small] = np.polyval(np.polyder(series, order), product[small])
    squares = values * values
    return results[0] * values, results[1] * squares, results[2] * squares * values


def rising_logs(y: Array, alpha: float) -> tuple[Array, Array, Array]:
    """The sum of `log(1 + alpha j)` over `j` from 0 to `y - 1`, and its first two derivatives in `alpha`."""
    distinct, places = np.unique(y, return_inverse=True)
    value, first, second = (_by_stirling if alpha <= _SMALL_ALPHA else _by_gamma)(distinct, alpha)
    return value[places], first[places], second[places]


def _by_gamma(y: Array, alpha: float) -> tuple[Array, Array, Array]:
    from scipy.special import digamma, gammaln, zeta

    size = 1.0 / alpha
    gain, bend = digamma(y + size) - digamma(size), zeta(2, y + size) - zeta(2, size)
    return (
        gammaln(y + size) - gammaln(size) + y * np.log(alpha),
        size * (y - size * gain),
        size * size * (2 * size * gain + size * size * bend - y),
    )


def _by_stirling(y: Array, alpha: float) -> tuple[Array, Array, Array]:
    value, first, second = scaled_log(y, alpha)
    q = 1.0 / (1.0 + alpha * y)
    return (
        value - y + (y - 0.5) * np.log1p(alpha * y) + alpha * (q - 1) / 12 - alpha**3 * (q**3 - 1) / 360,
        first + (y - 0.5) * y * q + (q**2 - 1) / 12 - alpha**2 * (q**4 - 1) / 120,
        second - (y - 0.5) * (y * q) ** 2 - y * q**3 / 6 - alpha * (q**4 - 1 - 2 * alpha * y * q**5) / 60,
    )
