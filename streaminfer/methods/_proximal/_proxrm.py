"""Proximal Robbins-Monro."""

from __future__ import annotations

from streaminfer.methods._proximal._method import ImplicitMethod


class ProxRM(ImplicitMethod):
    """Implicit SGD, reporting its last iterate with a Lyapunov covariance.

    Row n moves the iterate to the minimiser of its loss plus `|move|^2 / (2 s_n)`, where
    `s_n = step * n ** -decay`. No step size makes that unstable.

    Parameters
    ----------
    step
        The first step size (the paper's gamma_1).
    decay
        The step size's exponent (gamma). Intervals need it above 1/2. None is 1 with preconditioning,
        where `step=1` makes the last iterate as precise as a batch fit, and 2/3 without.
    precondition
        Start from a batch fit of the first rows, and measure moves in the running Hessian's metric, so that
        the columns' units do not matter. False is the recursion as published, from zero on raw columns.
    burn_in
        The number of rows left out of the covariance; there is no interval until they have passed. None
        leaves out about the first tenth of the stream so far, or nothing with preconditioning.
    finite_step_correction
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
    _averaged = False
