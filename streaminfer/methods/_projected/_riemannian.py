"""Riemannian stochastic gradient steps on the manifold that dual averaging picks."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.errors import ConfigurationError
from streaminfer.methods._parameters import require
from streaminfer.methods._projected._base import ProjectedMethod
from streaminfer.methods._projected._steps import Expansion, Iterates, Run, dual_step, manifold_step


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

    @property
    def _largest_q(self) -> float:
        # Algorithm 1 prints (1 - 2 beta) / ((1 - beta) rho), which is negative. Its proof asks for this.
        rho, beta = self.rho or 1.0, self.decay
        return min((2 * beta - 1) / (2 * rho * (1 - beta)), 1 / max(2 * (1 - rho) * beta, 1.0))

    @property
    def _q(self) -> float:
        return self.q or self._largest_q / 2

    def _advance(
        self, old: Iterates, runs: tuple[Run, Run], metric: Array, constraints: BoundConstraints
    ) -> Iterates:
        new = dual_step(old, runs[0], metric, constraints)
        return manifold_step(new, runs[1], metric, constraints, self._q, published=False)

    def _published_step(
        self, old: Iterates, k: int, gradient: Callable[[Array], Array], constraints: BoundConstraints
    ) -> tuple[Iterates, bool]:
        def run(clock: int, theta: Array) -> Expansion:
            alpha = self._alpha(clock)
            return Expansion(alpha, alpha * alpha, alpha * gradient(theta))

        metric, rho = np.eye(len(old.theta)), self.rho or 1.0
        clock = math.floor(k**rho)
        if clock > math.floor((k - 1) ** rho):
            old = dual_step(old, run(clock, old.dual.theta), metric, constraints)
            if self.rho is not None:
                return old, False
        return manifold_step(old, run(k, old.theta), metric, constraints, self._q, published=True), True
