"""Adaptive inexact stochastic SQP."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.methods._parameters import require, require_count
from streaminfer.methods._sqp._base import StochasticSQP
from streaminfer.methods._sqp._draws import next_draw, uniform
from streaminfer.methods._sqp._geometry import Frame, eigen
from streaminfer.methods._sqp._iterate import Direction, Iterate, Merit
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
        published, on an `MEstimator`.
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

    def _no_interval(self) -> str | None:
        if self.decay == 1 and self.step <= 0.5:
            return "With a decay of 1, an interval needs a step above 0.5."
        return super()._no_interval() if self.decay <= 0.5 else None

    def _gap(self, beta: Any) -> Any:
        return 0.0 if self.adaptivity is None else np.power(beta, self.adaptivity)

    def _step_size(
        self, beta: float, chance: float, direction: Direction, merit: Merit
    ) -> tuple[float, Merit]:
        return beta + chance * self._gap(beta), merit

    def _block_steps(self, betas: Array, generator: np.random.Generator) -> Array:
        return betas + generator.random(len(betas)) * self._gap(betas)

    def _published_step(
        self, old: Iterate, n: int, gradient: Array, hessian: Array, constraints: BoundConstraints
    ) -> Iterate:
        values, frame = constraints.value(old.theta), Frame(constraints.jacobian(old.theta))
        model = old.hessian if n else np.eye(len(gradient))
        curvatures, axes = eigen(frame.tangent.T @ model @ frame.tangent)
        if len(curvatures) and curvatures[0] <= 0:
            shift = _LEAST_CURVATURE - curvatures[0]
            model, curvatures = model + shift * np.eye(len(gradient)), curvatures + shift
        axes = frame.tangent @ axes
        residual = gradient + old.multipliers @ frame.jacobian
        normal = frame.normal_step(values)
        primal = normal - axes @ ((residual + model @ normal) @ axes / curvatures)
        dual = frame.multipliers(residual + model @ primal)
        beta, draw, error = self._beta(old.clock), next_draw(old.draw), old.sketch_error
        alpha = beta + uniform(draw) * self._gap(beta)
        if self._sketch_steps:
            primal, dual, draw, miss = sketched(model, frame.jacobian, primal, dual, self._sketch_steps, draw)
            error += (miss - error) * 2 / (n + 2)
        lagrangian = hessian + constraints.hessian(old.theta, old.multipliers)
        return replace(
            old,
            theta=old.theta + alpha * primal,
            multipliers=old.multipliers + alpha * dual,
            hessian=old.hessian + (lagrangian - old.hessian) / (n + 1),
            draw=draw,
            clock=old.clock + 1,
            sketch_error=error,
        )
