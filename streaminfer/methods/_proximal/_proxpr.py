"""Proximal Polyak-Ruppert."""

from __future__ import annotations

from streaminfer.methods._proximal._method import ImplicitMethod


class ProxPR(ImplicitMethod):
    """Implicit SGD, reporting the average of its iterates with a sandwich or random-scaling covariance.

    Row n moves the iterate to the minimiser of its loss plus `|move|^2 / (2 s_n)`, where
    `s_n = step * n ** -decay`. No step size makes that unstable.

    Parameters
    ----------
    step
        The first step size (the paper's gamma_1).
    decay
        The step size's exponent (gamma). Intervals need it above 1/2. None is 0.95 for the weighted
        average, and 2/3 for the plain mean.
    precondition
        Start from a batch fit of the first rows, and measure moves in the running Hessian's metric, so that
        the columns' units do not matter. False is the recursion as published, from zero on raw columns.
    burn_in
        The number of rows left out of the average, which is then the plain mean. None leaves out about
        the first tenth of the stream so far, or nothing with preconditioning.
    finite_step_correction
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
    _averaged = True
