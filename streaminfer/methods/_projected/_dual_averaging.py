"""Duchi and Ruan's variant of dual averaging. Equation numbers are their paper's (2021).

The preconditioned steps, which are ours, are in `_steps.py`.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.constraints._solve import minimise_quadratic
from streaminfer.inference._fit import Finding, Fit
from streaminfer.methods._convergence import without_interval
from streaminfer.methods._projected._base import ProjectedMethod
from streaminfer.methods._projected._steps import Dual, Iterates, Run, dual_step, relieved, touching


def dual_averaging_update(
    old: Iterates, alpha: float, gradient: Array, constraints: BoundConstraints
) -> Iterates:
    """(17): `z += alpha g`, and `x` is the feasible minimiser of `<z, x> + |x|^2 / 2`.

    The state holds `force = -z - x` in place of `z`.
    """
    x, force, pull, identity = old.dual.theta, old.dual.force, alpha * gradient, np.eye(len(gradient))
    slope = pull - force  # The new z plus x, which is the gradient of that quadratic at x.
    new = minimise_quadratic(identity, slope, x, constraints).theta
    dual = Dual(new, -slope - (new - x), touching(constraints, new, x))
    # The paper's feasible set is convex, and there `relieved` changes nothing.
    dual = relieved(dual, identity, constraints)
    return replace(old, dual=dual, guard=old.guard.added(new, alpha, alpha * alpha, float(pull @ pull)))


class DualAveraging(ProjectedMethod):
    """The mean of the projections of the weighted sum of all gradients so far.

    Unlike projected SGD, it finds the active constraints and then stays on them. It is efficient under
    linear constraints. Under curved ones it is not, and gives no interval: use `Riemannian`.

    Parameters
    ----------
    step, decay
        The kth gradient has the weight `step * k ** -decay` (alpha_0 and beta), with a decay between 0.5
        and 1. The paper's experiments have 1 and 0.75.
    precondition
        Whether to start from the fit of the first rows, project in the Hessian's metric, and take one
        implicit step for each short run of rows, so that no tuning is needed. False runs the recursion as
        published, one row at a time, which is slow.

    Examples
    --------
    >>> import numpy as np
    >>> import streaminfer as si
    >>> rng = np.random.default_rng(0)
    >>> x = rng.normal(size=(10_000, 2))
    >>> model = si.LinearRegression(method="dual-averaging", intercept=False, constraints="x0 >= 0, x1 >= 0")
    >>> model.learn_many(x, x @ [1, -1] + rng.normal(size=10_000))
    >>> model.snapshot().estimate.round(1)
    array([1., 0.])

    References
    ----------
    Duchi and Ruan (2021). Asymptotic optimality in stochastic optimization. Equation 17.
    """

    name = "dual-averaging"

    def __init__(self, step: float = 1.0, decay: float = 2 / 3, precondition: bool = True) -> None:
        super().__init__(step, decay, precondition)

    # The published method.

    def _published_step(
        self, old: Iterates, k: int, gradient: Callable[[Array], Array], constraints: BoundConstraints
    ) -> tuple[Iterates, bool]:
        new = dual_averaging_update(old, self._alpha(k), gradient(old.theta), constraints)
        return replace(new, theta=new.dual.theta), True

    def _alpha(self, k: float) -> float:
        """(18)."""
        return float(self.step * k**-self.decay)

    def _with_covariance(self, sandwich: Fit, constraints: BoundConstraints) -> Fit:
        """Theorem 4: under linear constraints, the mean iterate has the sandwich on the active ones.

        All methods get that sandwich from `constraints/_inference.py`. Under curved constraints the theorem
        fails (section 5.2).
        """
        if constraints.linear.all():
            return sandwich
        reason = (
            "Under curved constraints dual averaging converges slowly, and has no interval. "
            'Use method="riemannian" or the default method.'
        )
        return without_interval(sandwich, Finding("no-interval", reason))

    # Our preconditioned form.

    def _advance(
        self, old: Iterates, runs: tuple[Run, Run], metric: Array, constraints: BoundConstraints
    ) -> Iterates:
        new = dual_step(old, runs[0], metric, constraints)
        return replace(new, theta=new.dual.theta)
