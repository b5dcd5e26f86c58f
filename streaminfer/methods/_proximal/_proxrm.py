"""Proximal Robbins-Monro, as published.

Equation numbers are those of Lee, Lee and Won (2022), "Statistical inference with implicit SGD: proximal
Robbins-Monro vs. Polyak-Ruppert". Their gamma_1 is `step`, their gamma is `decay`, and their gamma_n is a
`size`. The safeguards are in other files, and only change what these functions are given.
"""

from __future__ import annotations

from streaminfer._block import Array, Block
from streaminfer._loops import twinned
from streaminfer.families._base import Family, RowLoss, SampleLoss
from streaminfer.methods._proximal._method import ImplicitMethod
from streaminfer.methods._proximal._settings import Count, LastIterate, Recursion, Spectrum
from streaminfer.methods._proximal._solvers import damped_newton, implicit_slope
from streaminfer.methods._proximal._steps import RowSteps, Step, row_steps


def step_size(n: Count, step: float, decay: float) -> Count:
    """Schedule (R): `gamma_n = gamma_1 n^-gamma`."""
    return step * n**-decay


def implicit_step(
    loss: SampleLoss, z: object, theta: Array, size: float, basis: Array | None, random: bool
) -> Step:
    """Update (3), in its form (3'): `theta_n = theta_(n-1) - gamma_n gradient(Z_n, theta_n)`.

    As published, `basis` is None and `random` is False; see `damped_newton`.
    """

    def equation(move: Array, gradient_after: Array) -> Array:
        return move + size * gradient_after

    def derivative(curvature: Array) -> Array:
        return 1.0 + size * curvature

    return Step(size, theta, *damped_newton(equation, derivative, loss, z, theta, basis, random))


@twinned
def update_rows(
    loss: RowLoss,
    x: Array,
    directions: Array,
    y: Array,
    offsets: Array,
    sizes: Array,
    theta: Array,
    total: Array,
    per_row: Array,
) -> None:
    """Update (3') for each row of a regression. Its twin in C is in `_loops/_implicit.c`.

    A row's gradient is `x` times the loss's slope in the predictor `eta = x @ theta + offset`, so (3') is one
    equation in the slope after the step:

        landed = slope(eta - gamma_n x'x landed),    theta_n = theta_(n-1) - gamma_n landed x.

    As published, `directions` is `x`. It moves `theta`, adds each iterate to `total`, and fills a column of
    `per_row` for each row: `x @ theta`, the slope and the curvature before its step, `landed`, and
    `gamma_n x'x`.
    """
    for i, (target, offset, size) in enumerate(
        zip(y.tolist(), offsets.tolist(), sizes.tolist(), strict=True)
    ):
        linear, reach = float(x[i].dot(theta)), size * max(float(x[i].dot(directions[i])), 0.0)
        slope, curvature = loss.derivatives(linear + offset, target)
        if loss.quadratic:
            landed = slope / (1.0 + reach)
        else:
            landed = implicit_slope(loss, linear + offset, target, reach, slope, curvature)
        if reach > 0.0:
            theta -= size * landed * directions[i]
        total += theta
        per_row[:, i] = linear, slope, curvature, landed, reach


def sweep_rows(loss: Family, rows: Block, theta: Array, sizes: Array, metric: Array | None) -> RowSteps:
    """`update_rows` on a block. As published, `metric` is None."""
    return row_steps(update_rows, loss, rows, theta, sizes, None if metric is None else rows.x @ metric)


def inverse_lyapunov(p: Spectrum, y: Array) -> Array:
    """The `X` that solves `(P X + X P) / 2 = Y`: the inverse of the Lyapunov map of Theorem 4.3."""
    values, vectors = p
    return vectors @ (vectors.T @ y @ vectors / ((values + values[:, None]) / 2)) @ vectors.T


def covariance(hessian: Spectrum, score_moment: Array, n: int, step: float, decay: float) -> Array | None:
    """The covariance of `theta_n`, whose diagonal is the square of (13). None if there is no limit (9).

    `hessian` and `score_moment` are the means `H` and `I` of (12). Here one `gamma_1` of (10) is divided
    into the Lyapunov map's matrix, and the other joins `n^-gamma` to make `gamma_n`.
    """
    p = 2 * hessian.values - 1 / step if decay == 1 else 2 * hessian.values
    if (p <= 0).any():
        return None
    return step_size(n, step, decay) * inverse_lyapunov(Spectrum(p, hessian.vectors), score_moment)


class ProxRM(ImplicitMethod):
    """Implicit SGD, reporting its last iterate with a Lyapunov covariance.

    Row n moves the iterate to the minimiser of its loss plus `|move|^2 / (2 s_n)`, where
    `s_n = step * n ** -decay`. No step size makes that unstable.

    Parameters
    ----------
    step : float, default 1.0
        The first step size (the paper's gamma_1).
    decay : float, optional
        The step size's exponent (gamma). Intervals need it above 1/2. None is 1 with preconditioning,
        where `step=1` makes the last iterate as precise as a batch fit, and 2/3 without.
    precondition : bool, default True
        Start from a batch fit of the first rows, and measure moves in the running Hessian's metric, so that
        the columns' units do not matter. False is the recursion as published, from zero on raw columns.
    burn_in : int, optional
        The number of rows left out of the covariance; there is no interval until they have passed. None
        leaves out about the first tenth of the stream so far, or nothing with preconditioning.
    finite_step_correction : bool, default True
        Take the covariance from the step's own moments. The paper's limit (False) is too wide while
        `s_n` times the number of terms is not small.

    Examples
    --------
    >>> import numpy as np
    >>> import streaminfer as si
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(50_000, 2))
    >>> method = si.methods.ProxRM(step=10, decay=0.6, precondition=False)
    >>> model = si.LinearRegression(method=method, intercept=False)
    >>> model.learn_many(X, X @ [1.0, 2.0] + rng.normal(size=50_000))
    >>> model.snapshot().std_error.round(2)
    array([0.09, 0.09])

    References
    ----------
    Lee, Lee and Won (2022). Statistical inference with implicit SGD: proximal Robbins-Monro vs.
    Polyak-Ruppert. ICML.
    """

    name = "proxrm"
    _recursion = Recursion(step_size, sweep_rows, implicit_step, LastIterate(covariance))
