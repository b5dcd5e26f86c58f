"""Proximal Polyak-Ruppert, as published: the steps of proxRM, schedule (R) and update (3), averaged.

Equation numbers are those of Lee, Lee and Won (2022), "Statistical inference with implicit SGD: proximal
Robbins-Monro vs. Polyak-Ruppert". The safeguards are in other files. With preconditioning they take the
sandwich from the default method, at the final estimate, in place of `covariance`.
"""

from __future__ import annotations

from collections.abc import Sequence

from streaminfer._block import Array
from streaminfer.methods._proximal._method import ImplicitMethod
from streaminfer.methods._proximal._path import Path
from streaminfer.methods._proximal._proxrm import implicit_step, step_size, sweep_rows
from streaminfer.methods._proximal._settings import AveragedIterate, Recursion


def average(stretches: Sequence[Path]) -> Array:
    """The estimate of Section 4.2, `sum(theta_k) / n`, from the means of consecutive stretches of iterates.

    The paper sums the iterates before each step; these are the ones after, so that the last row counts.
    """
    n, mean = stretches[0].count, stretches[0].mean
    for stretch in stretches[1:]:
        n += stretch.count
        mean = mean + (stretch.mean - mean) * (stretch.count / n)
    return mean


def covariance(inverse_hessian: Array, score_moment: Array) -> Array:
    """The covariance of the average, `H^-1 I H^-1 / n` (Corollary 4.1), whose diagonal is the square of (15).

    `H` and `I` are those of (12), but as sums and not means, which takes care of the `1 / n`.
    """
    return inverse_hessian @ score_moment @ inverse_hessian


class ProxPR(ImplicitMethod):
    """Implicit SGD, reporting the average of its iterates with a sandwich or random-scaling covariance.

    Row n moves the iterate to the minimiser of its loss plus `|move|^2 / (2 s_n)`, where
    `s_n = step * n ** -decay`. No step size makes that unstable.

    Parameters
    ----------
    step : float, default 1.0
        The first step size (the paper's gamma_1).
    decay : float, optional
        The step size's exponent (gamma). Intervals need it above 1/2. None is 0.95 for the weighted
        average, and 2/3 for the plain mean.
    precondition : bool, default True
        Start from a batch fit of the first rows, and measure moves in the running Hessian's metric, so that
        the columns' units do not matter. False is the recursion as published, from zero on raw columns.
    burn_in : int, optional
        The number of rows left out of the average, which is then the plain mean. None leaves out about
        the first tenth of the stream so far, or nothing with preconditioning.
    finite_step_correction : bool, default True
        Weight the iterates so that their average is as precise as a batch fit at any step size, and not
        only in the limit. It applies with preconditioning and no `burn_in`.

    Examples
    --------
    >>> import numpy as np
    >>> import streaminfer as si
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(50_000, 2)) * [1.0, 1000.0]
    >>> model = si.LinearRegression(method="proxpr", covariance="random-scaling")
    >>> model.learn_many(X, X @ [1.0, 2.0] + rng.normal(size=50_000))
    >>> model.snapshot().estimate[1:].round(1)
    array([1., 2.])

    References
    ----------
    Lee, Lee and Won (2022). Statistical inference with implicit SGD: proximal Robbins-Monro vs.
    Polyak-Ruppert. ICML.

    Lee, Liao, Seo and Shin (2022). Fast and robust online inference with stochastic gradient descent via
    random scaling. AAAI.
    """

    name = "proxpr"
    _recursion = Recursion(step_size, sweep_rows, implicit_step, AveragedIterate(average, covariance))
