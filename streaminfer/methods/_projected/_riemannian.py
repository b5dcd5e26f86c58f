"""Riemannian stochastic gradient steps on the manifold that dual averaging picks.

Line numbers are those of Algorithm 1 in Duchi and Ruan (2021). The preconditioned steps, which are ours, are
in `_steps.py`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.constraints._solve import minimise_quadratic
from streaminfer.errors import ConfigurationError
from streaminfer.inference._fit import Fit
from streaminfer.methods._parameters import require
from streaminfer.methods._projected._base import ProjectedMethod
from streaminfer.methods._projected._dual_averaging import dual_averaging_update
from streaminfer.methods._projected._steps import (
    Iterates,
    Run,
    dual_step,
    manifold_step,
    nearest,
    pinned,
    tangent_space,
)


def riemannian_update(
    old: Iterates, alpha: float, gradient: Array, q: float, constraints: BoundConstraints
) -> Iterates:
    """Lines 3 to 6. `old.theta` is the paper's `y`, and `old.dual` its dual-averaging iterate."""
    active, guard, identity = old.dual.active, old.guard, np.eye(len(gradient))
    # Line 3: the manifold on which the constraints that dual averaging finds active hold as equalities.
    manifold = pinned(constraints, active)

    # Line 4: a step in the tangent space, projected back; or the dual iterate, if the manifold is new.
    y = old.dual.theta
    if np.array_equal(active, old.manifold):
        tangent = tangent_space(constraints, old.theta, active)
        y = nearest(
            minimise_quadratic(identity, alpha * gradient, old.theta, tangent).theta, identity, manifold
        )

    # Lines 5 and 6: stay within 3 epsilon of the dual iterates' weighted mean. A stray iterate returns to
    # the manifold's nearest point to that mean, where the paper takes a nearby point of least norm.
    if guard.steps:
        centre, epsilon = guard.total / guard.steps, guard.steps**-q
        if not (y - centre) @ (y - centre) <= (3 * epsilon) ** 2:
            y = nearest(centre, identity, manifold)
    return replace(old, theta=y, manifold=active)


class Riemannian(ProjectedMethod):
    """The mean of gradient steps along the active constraints, which a dual-averaging iterate picks.

    It is efficient under curved constraints as well as linear ones.

    Parameters
    ----------
    step, decay
        The kth step has the size `step * k ** -decay` (alpha_0 and beta), with a decay between 0.5 and 1.
        The paper's experiments have 1 and 0.75.
    precondition
        Whether to start from the fit of the first rows, step in the Hessian's metric, and take one
        implicit step for each short run of rows, so that no tuning is needed. False runs the recursion as
        published, one row at a time, which is slow.
    rho
        Of the first k rows, `k ** rho` go to dual averaging and the rest to the Riemannian steps, as in
        the paper; it needs `precondition=False`. With None, every row serves both.
    q
        The iterate is kept within `3 * A ** -q` of the dual-averaging mean, where A is the sum of that
        method's step sizes. None takes half the largest value that the paper's proof allows.

    Examples
    --------
    >>> import numpy as np
    >>> import streaminfer as si
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(10_000, 2))
    >>> model = si.LinearRegression(method="riemannian", intercept=False, constraints="x0**2 + x1**2 <= 1")
    >>> model.learn_many(x, x @ [1, 1] + rng.normal(size=10_000))
    >>> model.snapshot().estimate.round(1)
    array([0.7, 0.7])

    References
    ----------
    Duchi and Ruan (2021). Asymptotic optimality in stochastic optimization. Algorithm 1.
    """

    name = "riemannian"

    def __init__(
        self,
        step: float = 1.0,
        decay: float = 2 / 3,
        precondition: bool = True,
        rho: float | None = None,
        q: float | None = None,
    ) -> None:
        super().__init__(step, decay, precondition)
        self.rho = rho
        self.q = q
        if rho is not None:
            require("rho", rho, 0, 1)
            if precondition:
                raise ConfigurationError(
                    "rho needs precondition=False: a preconditioned step uses every row."
                )
        if q is not None:
            require("q", q, 0, self._largest_q)

    # The published method.

    @property
    def _largest_q(self) -> float:
        # Algorithm 1 prints (1 - 2 beta) / ((1 - beta) rho), which is negative. Its proof asks for this.
        rho, beta = self.rho or 1.0, self.decay
        return min((2 * beta - 1) / (2 * rho * (1 - beta)), 1 / max(2 * (1 - rho) * beta, 1.0))

    @property
    def _q(self) -> float:
        return self.q or self._largest_q / 2

    def _published_step(
        self, old: Iterates, k: int, gradient: Callable[[Array], Array], constraints: BoundConstraints
    ) -> tuple[Iterates, bool]:
        """Of the first k rows, `k ** rho` are the dual-averaging times of line 1; the rest go to line 2."""
        rho = self.rho or 1.0
        clock = math.floor(k**rho)
        if clock > math.floor((k - 1) ** rho):
            old = dual_averaging_update(old, self._alpha(clock), gradient(old.dual.theta), constraints)
            if self.rho is not None:
                return old, False
        return riemannian_update(old, self._alpha(k), gradient(old.theta), self._q, constraints), True

    def _alpha(self, k: float) -> float:
        """Line 1."""
        return float(self.step * k**-self.decay)

    def _with_covariance(self, sandwich: Fit, constraints: BoundConstraints) -> Fit:
        """Theorem 5: the mean iterate has the sandwich `(PHP)^+ Sigma (PHP)^+`, under any constraints.

        P projects on the tangent space, H is the Lagrangian's Hessian and Sigma the gradients' covariance.
        The paper prints `P H^+ P` for `(PHP)^+`, which is the same only if H maps that space to itself.
        All methods get this sandwich from `constraints/_inference.py`.
        """
        return sandwich

    # Our preconditioned form.

    def _advance(
        self, old: Iterates, runs: tuple[Run, Run], metric: Array, constraints: BoundConstraints
    ) -> Iterates:
        new = dual_step(old, runs[0], metric, constraints)
        return manifold_step(new, runs[1], metric, constraints, self._q)
