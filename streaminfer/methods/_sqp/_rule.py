"""What the iterations on rows and on samples ask of an SQP method. Each paper's own file answers."""

from __future__ import annotations

import abc
import math
from typing import ClassVar, TypeVar

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.errors import ConfigurationError
from streaminfer.methods._base import Method
from streaminfer.methods._parameters import require, require_count
from streaminfer.methods._sqp._iterate import Direction, Iterate, Merit

Clock = TypeVar("Clock", float, Array)


class SQPRule(Method):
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
    def _beta(self, clock: Clock) -> Clock:
        """The prescribed sequence beta_t, which step sizes follow."""

    @abc.abstractmethod
    def _plain_step(
        self,
        old: Iterate,
        n: int,
        gradient: Array,
        hessian: Array,
        constraints: BoundConstraints,
        rounding: float = 0.0,
    ) -> Iterate:
        """One iteration without safeguards, on the sample that follows `n` others.

        A curvature of at most `rounding` times the Hessian's trace counts as none.
        """

    def _compiled_settings(self, rounding: float) -> tuple[float, ...] | None:
        """What `_loops/_kkt.c` needs to take `_plain_step` itself. None if that is not this method's step."""
        return None

    def _first_merit(self) -> Merit:
        return Merit()

    def _no_interval(self) -> str | None:
        """Why these settings give an estimate alone, if they do."""
        if self.decay <= 0.5:
            return "The steps do not fall fast enough for an interval. Use a decay above 0.5 to get one."
        if self.output != "average":
            return f'{self.name} has no interval for output="{self.output}". Use output="average" to get one.'
        return None

    def _variance_rate(self, clock: float) -> float:
        """The covariance of the last iterate as a multiple of one sample's sandwich.

        Where a paper gives none, this rough size serves only to judge convergence.
        """
        return min(float(self._beta(clock)), 1.0) / 2
