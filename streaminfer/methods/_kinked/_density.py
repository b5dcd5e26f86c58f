"""The Hessian of the expected check loss, which is the sum of `x x'` times the target's density at the fit.

Each row has a bandwidth of its own: a few standard errors of the fit at that row. Those depend on the
Hessian, so the two are iterated until they agree (induced smoothing, Brown and Wang 2005). Groups of unlike
scale thus get unlike bandwidths. The estimate is not smoothed, and so takes no bias from them.
"""

from __future__ import annotations

import math

import numpy as np

from streaminfer._block import Array, gram, quadratic_forms
from streaminfer.methods._kinked._kink import Solution, typical, weighted_quantile
from streaminfer.methods._kinked._state import Precision

_MOST_ROUNDS = 25
_SETTLED = 0.02
_ROOT_TWO_PI = math.sqrt(2 * math.pi)


def kernel(residuals: Array, widths: Array) -> Array:
    return np.exp(-0.5 * np.minimum(np.abs(residuals) / widths, 12.0) ** 2) / (_ROOT_TWO_PI * widths)


def precision(solution: Solution, filling: Array, doubt: Array) -> Precision:
    state, sizes = solution.state, np.abs(solution.residuals)
    x, y, mass = state.sample.rows.x, state.sample.rows.y, state.sample.mass
    rounding = 1e-14 * float(np.abs(y).max(initial=0.0)) or 1e-30
    unit = max(typical(sizes), min(rounding, 1e-12 * typical(np.abs(y)) or rounding))
    least, most = np.maximum(_steps(y) / 2, 1e-8 * unit), 4 * max(float(sizes.max(initial=0.0)), unit)

    # About one over the root of the number of rows beyond the fit, for each term, among rows like this one.
    rarity = state.mean_weight * np.sqrt(np.maximum(quadratic_forms(x, solution.inverse(filling)), 1e-30))
    # The bandwidth shrinks as the cube root of the rows, as intervals need (Hall and Sheather 1988).
    multiple = np.maximum(np.clip(0.9 / np.cbrt(rarity), 1.0, 4.0), np.minimum(rarity, 1e3))
    # The fit passes through a row for each term, and those say nothing of the density. Further ties do.
    on = sizes == 0
    kept = np.where(on, max(1 - solution.rank.basis.shape[1] / max(on.sum(), 1), 0.1), 1.0) * mass

    widths = np.clip(multiple * rarity * unit, least, np.maximum(most, least))
    for _ in range(_MOST_ROUNDS):
        hessian = solution.folded.hessian + gram(x, kept * kernel(sizes, widths))
        inverse = solution.inverse(hessian)
        covariance = inverse @ (filling + doubt) @ inverse
        wanted = multiple * np.sqrt(np.maximum(quadratic_forms(x, covariance), 0.0))
        change = np.log(np.maximum(np.minimum(wanted, most), least) / widths)
        if np.abs(change).max(initial=0.0) < _SETTLED:
            break
        widths = widths * np.exp(np.clip(0.7 * change, -2.0, 2.0))
    # A method that smooths all rows alike must not blur the group of the smallest scale.
    narrow = float(weighted_quantile(widths, mass, 0.01 * mass.sum()))
    return Precision(hessian, covariance, narrow or 1.0, state.n, state.weight)


def _steps(y: Array) -> Array:
    """For a target that several rows share, the distance to the next value; otherwise zero.

    A narrower bandwidth would see an infinite density on such a value and none beside it.
    """
    values, index, counts = np.unique(y, return_inverse=True, return_counts=True)
    if len(values) < 2:
        return np.zeros(len(y))
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    return (np.minimum(gaps[1:], gaps[:-1]) * (counts >= 3))[index]
