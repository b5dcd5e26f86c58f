"""What the iterations on rows and on samples ask of a projected method. Each method's own file answers."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.errors import ConfigurationError
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Method
from streaminfer.methods._parameters import require
from streaminfer.methods._projected._steps import Iterates, Run


class ProjectedRule(Method):
    """Averaged stochastic gradient steps that stay within the constraints."""

    def __init__(self, step: float, decay: float, precondition: bool) -> None:
        require("step", step, 0, math.inf)
        require("decay", decay, 0.5, 1)
        if not isinstance(precondition, bool | np.bool_):
            raise ConfigurationError(f"precondition must be True or False, not {precondition!r}.")
        self.step = step
        self.decay = decay
        self.precondition = precondition

    @abc.abstractmethod
    def _advance(
        self, old: Iterates, runs: tuple[Run, Run], metric: Array, constraints: BoundConstraints
    ) -> Iterates:
        """One preconditioned step. `runs` are the rows as the dual and the averaged iterate see them."""

    @abc.abstractmethod
    def _published_step(
        self, old: Iterates, k: int, gradient: Callable[[Array], Array], constraints: BoundConstraints
    ) -> tuple[Iterates, bool]:
        """The paper's step on the kth row, and whether the iterate that it gives joins the average."""

    @abc.abstractmethod
    def _alpha(self, k: float) -> float:
        """The kth step size."""

    @abc.abstractmethod
    def _with_covariance(self, sandwich: Fit, constraints: BoundConstraints) -> Fit:
        """The fit of the mean iterate, given one with the sandwich covariance on the active constraints."""

    def _run_length(self, n: int) -> int:
        """How many rows after the first `n` share a step: their step sizes add up to about a half."""
        return math.ceil(min(max(0.5 / self._alpha(n + 1), 16), 4096))
