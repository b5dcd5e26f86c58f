"""What the three stochastic SQP methods share: their checks, and the choice between rows and samples."""

from __future__ import annotations

import abc
import math
from typing import Any, ClassVar

import numpy as np

from streaminfer._block import Array, Block
from streaminfer.constraints._base import BoundConstraints
from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Data, Method, Problem, Setup
from streaminfer.methods._newton._method import guided_block_size
from streaminfer.methods._parameters import require, require_count
from streaminfer.methods._sqp import _rows, _sample_fit, _samples
from streaminfer.methods._sqp._iterate import Direction, Iterate, Merit


class StochasticSQP(Method):
    """Steps along the solution of a quadratic model under linearised equality constraints."""

    _outputs: ClassVar[tuple[str, ...]] = ("average", "last")
    _sketch_steps = 0

    def __init__(self, step: float, decay: float, output: str, safeguards: bool, seed: int) -> None:
        require("step", step, 0, math.inf)
        require("decay", decay, 0, 1, "[]")
        require_count("seed", seed, 0)
        if output not in self._outputs:
            raise ConfigurationError(f"output must be one of {', '.join(self._outputs)}, not {output!r}.")
        if not isinstance(safeguards, bool | np.bool_):
            raise ConfigurationError(f"safeguards must be True or False, not {safeguards!r}.")
        self.step = step
        self.decay = decay
        self.output = output
        self.safeguards = safeguards
        self.seed = seed

    @abc.abstractmethod
    def _step_size(
        self, beta: float, chance: float, direction: Direction, merit: Merit
    ) -> tuple[float, Merit]:
        """The step size alpha, and the adaptive parameters after it. `chance` is uniform on (0, 1)."""

    @abc.abstractmethod
    def _block_steps(self, betas: Array, generator: np.random.Generator) -> Array:
        """The step sizes of a run of feasible iterates."""

    @abc.abstractmethod
    def _published_step(
        self, old: Iterate, n: int, gradient: Array, hessian: Array, constraints: BoundConstraints
    ) -> Iterate:
        """One iteration of the paper's algorithm, on the sample that follows `n` others."""

    def _first_merit(self) -> Merit:
        return Merit()

    def _beta(self, clock: Any) -> Any:
        return self.step * clock**-self.decay

    def _no_interval(self) -> str | None:
        """Why these settings give an estimate alone, if they do."""
        if self.decay <= 0.5:
            return "The steps do not fall fast enough for an interval. Use a decay above 0.5 to get one."
        if self.output != "average":
            return f'{self.name} has no interval for output="{self.output}". Use output="average" to get one.'
        return None

    def _variance_rate(self, clock: float) -> float:
        """The covariance of the last iterate as a multiple of one sample's sandwich."""
        beta = float(self._beta(clock))
        # The paper's limit keeps this term only for a decay of 1, but below that it fades slowly.
        lag = self.decay / (beta * clock) if self.safeguards or self.decay == 1 else 0.0
        return beta / (2.0 - (lag if self.decay == 1 else min(lag, 1.0)))

    def _check(self, setup: Setup) -> None:
        if setup.inequalities:
            raise ConfigurationError(
                f"{self.name} is a method for equality constraints. For inequalities use the default method, "
                "dual-averaging or riemannian."
            )
        if setup.half_life is not None:
            raise ConfigurationError(
                f"{self.name} takes ever smaller steps, so it cannot forget. Use the default method."
            )
        if setup.covariance.from_iterates:
            raise ConfigurationError(f'{self.name} has no theory for random scaling: use method="proxpr".')
        if not setup.covariance.plug_in and (self.output != "average" or not isinstance(setup.loss, Family)):
            raise ConfigurationError(
                f"{self.name} offers covariance={setup.covariance.name!r} only for a regression's "
                "mean iterate."
            )
        if isinstance(setup.loss, Family) and not self.safeguards:
            raise ConfigurationError(
                f"Without its safeguards {self.name} needs scaled columns and a tuned start, which a "
                "regression cannot be given. Use MEstimator to run it as published."
            )

    def _block_size(self, n: int, width: int) -> int:
        return guided_block_size(n, width)

    def _init(self, problem: Problem) -> Any:
        path = _rows if isinstance(problem.setup.loss, Family) else _samples
        return path.init(self, problem)

    def _update(self, state: Any, data: Data, problem: Problem) -> Any:
        if isinstance(data, Block):
            return _rows.update(self, state, data, problem)
        for z in data:
            state = _samples.update(self, state, z, problem)
        return state

    def _fit(self, state: Any, tail: Block | None, problem: Problem) -> Fit:
        if isinstance(state, _samples.SampleState):
            return _sample_fit.fit(self, state, problem)
        return _rows.fit(self, state, tail, problem)
