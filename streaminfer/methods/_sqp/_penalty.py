"""What the two methods with a merit function share."""

from __future__ import annotations

import abc
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.errors import ConfigurationError
from streaminfer.methods._parameters import require
from streaminfer.methods._sqp._base import StochasticSQP
from streaminfer.methods._sqp._draws import next_draw
from streaminfer.methods._sqp._geometry import Frame
from streaminfer.methods._sqp._iterate import Direction, Iterate, Merit
from streaminfer.methods._sqp._rule import Clock

TINY = 1e-100
_PILOT = 10  # Samples spent at the start on Lipschitz constants that were not given.


class PenaltySQP(StochasticSQP):
    """A method whose step size comes from a model of the merit function `tau * loss + |c|`."""

    merit: float
    ratio: float
    sufficient_reduction: float
    merit_decrease: float
    ratio_decrease: float
    interval_width: float
    lipschitz: tuple[float, float] | None

    def _check_merit_parameters(self) -> None:
        for name in ("merit", "ratio"):
            require(name, getattr(self, name), 0, math.inf)
        for name in ("sufficient_reduction", "merit_decrease", "ratio_decrease"):
            require(name, getattr(self, name), 0, 1)
        require("interval_width", self.interval_width, 0, math.inf, "[)")
        if self.lipschitz is None:
            return
        if self.safeguards:
            raise ConfigurationError(
                "lipschitz needs safeguards=False: the safeguards step in a metric whose constants are known."
            )
        try:
            of_loss, of_jacobian = self.lipschitz
        except (TypeError, ValueError):
            raise ConfigurationError(
                f"lipschitz must be two numbers, the gradient's and the Jacobian's, not {self.lipschitz!r}."
            ) from None
        require("The gradient's Lipschitz constant", of_loss, 0, math.inf)
        require("The Jacobian's Lipschitz constant", of_jacobian, 0, math.inf, "[)")

    @abc.abstractmethod
    def _norm(self, values: Array | Sequence[float]) -> float:
        """The merit function's norm of the constraints."""

    @abc.abstractmethod
    def _published_step(self, old: Iterate, gradient: Array, constraints: BoundConstraints) -> Iterate:
        """One iteration of the paper's algorithm; `old` itself where that stops."""

    def _first_merit(self) -> Merit:
        of_loss, of_jacobian = (1.0, 0.0) if self.lipschitz is None else map(float, self.lipschitz)
        return Merit(
            float(self.merit), float(self.ratio), loss_lipschitz=of_loss, jacobian_lipschitz=of_jacobian
        )

    def _beta(self, clock: Clock) -> Clock:
        """Both papers take any sequence in (0, 1]."""
        return np.minimum(self.step * clock**-self.decay, 1.0)

    def _block_steps(self, betas: Array, generator: np.random.Generator) -> Array:
        # With no normal part, the rule gives the same multiple of beta whatever the gradient.
        return betas * (self._step_size(betas[0], 0.0, Direction(1.0), self._first_merit())[0] / betas[0])

    def _direction(self, frame: Frame, values: Array, gradient: Array, normal: Array) -> Direction:
        """The sizes that the step size depends on, for the direction whose normal part is `normal`."""
        along, violation = gradient @ frame.tangent, self._norm(values)
        reduction = max(violation - self._norm(values + frame.jacobian @ normal), 0.0)
        return Direction(along.dot(along), normal.dot(normal), gradient.dot(normal), violation, reduction)

    def _plain_step(
        self,
        old: Iterate,
        n: int,
        gradient: Array,
        hessian: Array,
        constraints: BoundConstraints,
        rounding: float = 0.0,
    ) -> Iterate:
        if self.lipschitz is None and n < _PILOT:
            return self._measured(old, n, hessian, constraints)
        after = self._published_step(old, gradient, constraints)
        return replace(after, draw=old.draw if after is old else next_draw(old.draw), clock=old.clock + 1)

    def _measured(self, old: Iterate, n: int, hessian: Array, constraints: BoundConstraints) -> Iterate:
        """Take the steepest difference quotients of the gradients at the start as the Lipschitz constants."""
        mean = old.hessian + (hessian - old.hessian) / (n + 1)
        if n < _PILOT - 1:
            return replace(old, hessian=mean)
        bends = (constraints.hessian(old.theta, unit) for unit in np.eye(len(old.multipliers)))
        of_jacobian = self._norm(
            [float(np.linalg.norm(bend, 2)) for bend in bends if np.isfinite(bend).all()]
        )
        of_loss = float(np.linalg.norm(mean, 2)) or (0.0 if of_jacobian else 1.0)
        return replace(old, merit=replace(old.merit, loss_lipschitz=of_loss, jacobian_lipschitz=of_jacobian))
