"""Duchi and Ruan's variant of dual averaging."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.methods._projected._base import ProjectedMethod
from streaminfer.methods._projected._steps import Expansion, Iterates, Run, dual_step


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

    def _advance(
        self, old: Iterates, runs: tuple[Run, Run], metric: Array, constraints: BoundConstraints
    ) -> Iterates:
        new = dual_step(old, runs[0], metric, constraints)
        return replace(new, theta=new.dual.theta)

    def _published_step(
        self, old: Iterates, k: int, gradient: Callable[[Array], Array], constraints: BoundConstraints
    ) -> tuple[Iterates, bool]:
        alpha = self._alpha(k)
        run = Expansion(alpha, alpha * alpha, alpha * gradient(old.theta))
        return self._advance(old, (run, run), np.eye(len(old.theta)), constraints), True

    def _no_interval(self, constraints: BoundConstraints) -> str | None:
        if constraints.linear.all():
            return None
        return (
            "Under curved constraints dual averaging converges slowly, and has no interval. "
            'Use method="riemannian" or the default method.'
        )
