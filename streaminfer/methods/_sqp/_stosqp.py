"""Adaptive inexact stochastic SQP. Equation numbers are Na and Mahoney's (2022, arXiv version 2).

The safeguards are in `_guarded.py` for samples and in `_rows.py` for regressions.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.methods._parameters import require, require_count
from streaminfer.methods._sqp._base import StochasticSQP
from streaminfer.methods._sqp._draws import next_draw, uniform
from streaminfer.methods._sqp._geometry import Frame, eigen
from streaminfer.methods._sqp._iterate import Direction, Iterate, Merit
from streaminfer.methods._sqp._rule import Clock
from streaminfer.methods._sqp._sketch import sketched

_LEAST_CURVATURE = 0.1


class StoSQP(StochasticSQP):
    """Stochastic Newton steps on the KKT conditions of a problem with equality constraints.

    Each sample gives one step: the Newton system is built from the sample's gradient and the running mean
    of the Lagrangian's Hessians, and solved exactly or by sketching.

    Parameters
    ----------
    step, decay
        The least step size is `step * t ** -decay` (beta_t; c1 and c2). An interval needs a decay above 0.5.
    output
        `"average"` reports the mean of the iterates, which is efficient. `"last"` reports the last iterate
        with the paper's plug-in covariance.
    sketch_steps
        The number of randomised Kaczmarz steps on each Newton system (tau). None solves it exactly.
    adaptivity
        The step size is uniform from beta_t to `beta_t + beta_t ** adaptivity` (chi_t). None takes beta_t.
    safeguards
        Whether to guard the early steps, so that no tuning is needed. False runs the recursion as
        published, which on a regression needs scaled columns, and is slow under curved constraints.
    seed
        Seeds the step sizes and the sketches.

    Examples
    --------
    The mean direction of noisy points, as a vector of unit length:

    >>> import numpy as np
    >>> import streaminfer as si
    >>> loss = si.Loss(gradient=lambda theta, z: theta - z, hessian=lambda theta, z: np.eye(2))
    >>> circle = "a**2 + b**2 = 1"
    >>> model = si.MEstimator(loss, [2.0, -1.0], names=["a", "b"], method="stosqp", constraints=circle)
    >>> model.learn_many(np.random.default_rng(0).normal([3.0, 4.0], 1.0, size=(1000, 2)))
    >>> snap = model.snapshot()
    >>> bool(snap["a"].lower < 0.6 < snap["a"].upper), snap.estimate.round(1)
    (True, array([0.6, 0.8]))

    The paper's experiment uses:

    >>> method = si.methods.StoSQP(step=2, decay=0.6, output="last", sketch_steps=50, safeguards=False)

    References
    ----------
    Na and Mahoney (2022). Asymptotic convergence rate and statistical inference for stochastic sequential
    quadratic programming.
    """

    name = "stosqp"

    def __init__(
        self,
        step: float = 1.0,
        decay: float = 0.8,
        *,
        output: str = "average",
        sketch_steps: int | None = None,
        adaptivity: float | None = 2.0,
        safeguards: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(step, decay, output, safeguards, seed)
        if sketch_steps is not None:
            require_count("sketch_steps", sketch_steps, 1)
        if adaptivity is not None:
            require("adaptivity", adaptivity, 1.5, math.inf)
        self.sketch_steps = sketch_steps
        self.adaptivity = adaptivity
        self._sketch_steps = int(sketch_steps or 0)

    # The published method.

    def _plain_step(
        self,
        old: Iterate,
        n: int,
        gradient: Array,
        hessian: Array,
        constraints: BoundConstraints,
        rounding: float = 0.0,
    ) -> Iterate:
        """Algorithm 1, lines 3 to 6. `_loops/_kkt.c` does the same on rows under linear constraints."""
        values, frame = constraints.value(old.theta), Frame(constraints.jacobian(old.theta))

        # (2): B_t is the mean of the earlier Hessians, plus Delta_t if the tangent space needs it.
        model = old.hessian if n else np.eye(len(gradient))
        curvatures, axes = eigen(frame.tangent.T @ model @ frame.tangent)
        if len(curvatures) and curvatures[0] <= rounding * abs(model.trace()):
            shift = _LEAST_CURVATURE - curvatures[0]
            model, curvatures = model + shift * np.eye(len(gradient)), curvatures + shift

        # (3): the Newton system, solved in the normal space and then in the tangent space.
        axes = frame.tangent @ axes
        residual = gradient + old.multipliers @ frame.jacobian
        normal = frame.normal_step(values)
        primal = normal - axes @ ((residual + model @ normal) @ axes / curvatures)
        dual = frame.multipliers(residual + model @ primal)

        draw, error = next_draw(old.draw), old.sketch_error
        alpha = self._alpha(self._beta(old.clock), uniform(draw))
        if self._sketch_steps:  # (6), tau times.
            primal, dual, draw, miss = sketched(model, frame.jacobian, primal, dual, self._sketch_steps, draw)
            error += (miss - error) * 2 / (n + 2)

        lagrangian = hessian + constraints.hessian(old.theta, old.multipliers)
        return replace(
            old,
            theta=old.theta + alpha * primal,  # (8)
            multipliers=old.multipliers + alpha * dual,
            hessian=old.hessian + (lagrangian - old.hessian) / (n + 1),
            draw=draw,
            clock=old.clock + 1,
            sketch_error=error,
        )

    def _beta(self, clock: Clock) -> Clock:
        return self.step * clock**-self.decay

    def _alpha(self, beta: Clock, chance: Clock) -> Clock:
        """(9): from beta_t to beta_t + chi_t, as `chance` goes from 0 to 1."""
        return beta if self.adaptivity is None else beta + chance * np.power(beta, self.adaptivity)

    def _plug_in(self, clock: float) -> float:
        """(31): the last iterate's covariance, beta_t Xi_t, as a multiple of Omega_t.

        Omega_t is the sandwich `K^-1 Cov(g) K^-1` that all methods get from `constraints/_inference.py`.
        """
        beta = float(self._beta(clock))
        return beta / (2.0 - (1.0 / (beta * clock) if self.decay == 1 else 0.0))

    def _no_interval(self) -> str | None:
        if self.decay == 1 and self.step <= 0.5:
            return "With a decay of 1, an interval needs a step above 0.5."
        return super()._no_interval() if self.decay <= 0.5 else None

    def _compiled_settings(self, rounding: float) -> tuple[float, ...]:
        return self.step, self.decay, self.adaptivity or 0.0, self._sketch_steps, rounding, _LEAST_CURVATURE

    # What the safeguards take from it.

    def _variance_rate(self, clock: float) -> float:
        if self._no_interval():
            return super()._variance_rate(clock)
        if not self.safeguards or self.decay == 1:
            return self._plug_in(clock)
        # The paper's limit keeps the second term only for a decay of 1, but below that it fades slowly.
        beta = float(self._beta(clock))
        return beta / (2.0 - min(self.decay / (beta * clock), 1.0))

    def _step_size(
        self, beta: float, chance: float, direction: Direction, merit: Merit
    ) -> tuple[float, Merit]:
        return self._alpha(beta, chance), merit

    def _block_steps(self, betas: Array, generator: np.random.Generator) -> Array:
        return self._alpha(betas, generator.random(len(betas)))
