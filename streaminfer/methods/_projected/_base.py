"""What dual averaging and the Riemannian method share.

The default method's sums run beside the iterates. They give the covariance and the warnings that are about
the data, and unless the method runs as published, its start.
"""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from streaminfer._block import Array, Block
from streaminfer.constraints._base import BoundConstraints
from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Data, Method, Problem, Setup
from streaminfer.methods._newton._method import guided_block_size
from streaminfer.methods._parameters import require
from streaminfer.methods._projected import _rows, _samples
from streaminfer.methods._projected._steps import Iterates, Run


class ProjectedMethod(Method):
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

    def _no_interval(self, constraints: BoundConstraints) -> str | None:
        """Why there is an estimate alone under these constraints, if so."""
        return None

    def _alpha(self, k: float) -> float:
        return float(self.step * k**-self.decay)

    def _run_length(self, n: int) -> int:
        """How many rows after the first `n` share a step: their step sizes add up to about a half."""
        return math.ceil(min(max(0.5 / self._alpha(n + 1), 16), 4096))

    @property
    def _centred(self) -> bool:
        return bool(self.precondition)

    def _check(self, setup: Setup) -> None:
        if not setup.constrained:
            raise ConfigurationError(f'{self.name} needs constraints. Without them it is method="proxpr".')
        if setup.half_life is not None:
            raise ConfigurationError(
                f"{self.name} cannot forget, as its steps only shrink. For half_life use the default method."
            )
        if setup.covariance.from_iterates:
            raise ConfigurationError(f"{self.name} has no theory for random scaling.")

    def _block_size(self, n: int, width: int) -> int:
        return guided_block_size(n, width)

    def _init(self, problem: Problem) -> Any:
        return (_rows if isinstance(problem.setup.loss, Family) else _samples).init(problem)

    def _update(self, state: Any, data: Data, problem: Problem) -> Any:
        if isinstance(data, Block):
            return _rows.update(self, state, data, problem)
        for z in data:
            state = _samples.update(self, state, z, problem)
        return state

    def _fit(self, state: Any, tail: Block | None, problem: Problem) -> Fit:
        if isinstance(state, _samples.SampleState):
            return _samples.fit(self, state, problem)
        return _rows.fit(self, state, tail, problem)
