"""Stochastic SQP with a step decomposition, for constraints that may be redundant or infeasible.

Equation numbers are those of Berahas et al. (2021).

The paper gives no covariance: the interval of the mean iterate is ours, in `_interval.py`. The safeguards are
in `_guarded.py` for samples and in `_rows.py` for regressions.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.methods._parameters import require
from streaminfer.methods._sqp._geometry import Frame, norm
from streaminfer.methods._sqp._iterate import Direction, Iterate, Merit
from streaminfer.methods._sqp._penalty import TINY, PenaltySQP


class DecomposedSQP(PenaltySQP):
    """Stochastic SQP that splits each step into a normal and a tangential part.

    The normal part reduces the violation within a trust region and the tangential part reduces the loss, so
    the Jacobian may have any rank. Where the constraints cannot hold, it stops at a stationary point of the
    violation, with an `infeasible` warning.

    Parameters
    ----------
    step, decay
        Step sizes are in proportion to `min(step * t ** -decay, 1)` (beta_k). An interval needs a decay above
        0.5; a decay of 0 gives the constant steps of the paper's experiments.
    output
        `"average"` reports the mean of the iterates with its interval; `"last"` the last iterate, without.
    lipschitz
        The Lipschitz constants of the loss's gradient and of the Jacobian (L and Gamma), for
        `safeguards=False`. None estimates them at the start.
    merit, ratio
        The first values of the merit parameter (tau) and of the ratio parameter (xi).
    dominance, curvature
        The first values of the thresholds by which a step counts as mainly tangential (chi), and its
        curvature as small (zeta).
    normal_radius
        The normal part is at most this times `|J'c|` long (omega). With safeguards the radius adapts instead.
    sufficient_reduction
        The share of the fall in the linearised violation that the merit function's model must keep (sigma).
    sufficient_decrease
        The share of the model's fall that the step size must secure (eta).
    merit_decrease, ratio_decrease, dominance_increase, curvature_decrease
        The least share by which each adaptive parameter changes when it does (the epsilons).
    interval_width
        A step size exceeds its least value by at most this times beta_k squared (theta).
    safeguards
        Whether to step in the Hessian's metric and guard the early steps, so that no tuning is needed.
        False runs the recursion as published, with the identity for H_k. On a regression that is slow
        and needs scaled columns.
    seed
        Seeds the nudge that moves a start off a singular point of the constraints.

    Examples
    --------
    The second constraint repeats the first:

    >>> import numpy as np
    >>> import streaminfer as si
    >>> loss = si.Loss(gradient=lambda theta, z: theta - z, hessian=lambda theta, z: np.eye(2))
    >>> twice = ["a + b = 1", "2*a = 2 - 2*b"]
    >>> model = si.MEstimator(loss, [0.0, 0.0], names=["a", "b"], method="decomposed-sqp", constraints=twice)
    >>> model.learn_many(np.random.default_rng(0).normal([0.5, 0.9], 0.5, size=(1000, 2)))
    >>> model.snapshot().estimate.round(1)
    array([0.3, 0.7])

    References
    ----------
    Berahas, Curtis, O'Neill and Robinson (2021). A stochastic sequential quadratic optimization algorithm for
    nonlinear equality constrained optimization with rank-deficient Jacobians.
    """

    name = "decomposed-sqp"

    def __init__(
        self,
        step: float = 1.0,
        decay: float = 0.8,
        *,
        output: str = "average",
        lipschitz: tuple[float, float] | None = None,
        merit: float = 1.0,
        ratio: float = 1.0,
        dominance: float = 1e-3,
        curvature: float = 1e3,
        normal_radius: float = 100.0,
        sufficient_reduction: float = 0.5,
        sufficient_decrease: float = 0.5,
        merit_decrease: float = 0.01,
        ratio_decrease: float = 0.01,
        dominance_increase: float = 0.01,
        curvature_decrease: float = 0.01,
        interval_width: float = 1e4,
        safeguards: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(step, decay, output, safeguards, seed)
        self.lipschitz = lipschitz
        self.merit = merit
        self.ratio = ratio
        self.dominance = dominance
        self.curvature = curvature
        self.normal_radius = normal_radius
        self.sufficient_reduction = sufficient_reduction
        self.sufficient_decrease = sufficient_decrease
        self.merit_decrease = merit_decrease
        self.ratio_decrease = ratio_decrease
        self.dominance_increase = dominance_increase
        self.curvature_decrease = curvature_decrease
        self.interval_width = interval_width
        self._check_merit_parameters()
        for name in ("dominance", "curvature", "normal_radius", "dominance_increase"):
            require(name, getattr(self, name), 0, math.inf)
        for name in ("sufficient_decrease", "curvature_decrease"):
            require(name, getattr(self, name), 0, 1)

    def _first_merit(self) -> Merit:
        return replace(super()._first_merit(), chi=float(self.dominance), zeta=float(self.curvature))

    def _norm(self, values: Array | Sequence[float]) -> float:
        return math.hypot(*values)

    def _published_step(self, old: Iterate, gradient: Array, constraints: BoundConstraints) -> Iterate:
        """One iteration of Algorithm 1, with the identity for H_k."""
        values, frame = constraints.value(old.theta), Frame(constraints.jacobian(old.theta), balance=False)
        slope, violation = norm(values @ frame.jacobian), norm(values)
        # Lines 2 and 3: stop at an infeasible stationary point, but not for a violation of rounding size.
        if violation > 1e-8 and slope <= 1e-14 * violation * frame.singular.sum():
            return old
        normal = frame.normal_step(values, self.normal_radius * slope)  # (5): v_k.
        tangential = -(frame.tangent @ (gradient @ frame.tangent))  # (7) and (9): u_k and y_k.
        multipliers = frame.multipliers(gradient + normal)
        direction = self._direction(frame, values, gradient, normal)
        alpha, merit = self._step_size(self._beta(old.clock), 0.0, direction, old.merit)
        theta = old.theta + alpha * (normal + tangential)
        return replace(old, theta=theta, multipliers=multipliers, merit=merit)

    def _step_size(
        self, beta: float, chance: float, direction: Direction, merit: Merit
    ) -> tuple[float, Merit]:
        """The adaptive parameters, and the longest step size that (42) allows, projected as in (22)."""
        tangential, normal, pull, violation, reduction = direction
        tau, xi, chi, zeta, length = merit.tau, merit.xi, merit.chi, merit.zeta, tangential + normal
        # (11) and (12): the merit parameter.
        spare = (1 - self.sufficient_reduction) * reduction
        if 0 < spare < tau * pull:
            tau = max(min((1 - self.merit_decrease) * tau, spare / pull), TINY)
        # (15) and (16): the thresholds of a mainly tangential direction.
        if tangential >= chi * normal and length / 2 < zeta * tangential / 4:
            chi, zeta = (
                min((1 + self.dominance_increase) * chi, 1 / TINY),
                (1 - self.curvature_decrease) * zeta,
            )
        # (13): the reduction in the model of the merit function.
        decrease = reduction - tau * (pull - tangential)
        if not (length > TINY and decrease > 0):
            return beta, merit
        # (17) and (18): the ratio parameter.
        weight = tau if tangential >= chi * normal else 1.0
        if xi * weight * length > decrease:
            xi = min((1 - self.ratio_decrease) * xi, decrease / (weight * length))
        bend = tau * merit.loss_lipschitz + merit.jacobian_lipschitz
        plain, share = beta * decrease / (bend * length), 2 * (1 - self.sufficient_decrease)
        sufficient = min(share * plain, 1.0)  # (21)
        minimising = max(min(plain, 1.0), plain - 2 * violation / (bend * length))  # (41)
        least = min(share, 1.0) * beta * xi * weight / bend  # (22)
        if (tau, xi, chi, zeta) != (merit.tau, merit.xi, merit.chi, merit.zeta):
            merit = replace(merit, tau=float(tau), xi=float(xi), chi=chi, zeta=zeta)
        return min(max(sufficient, minimising, least), least + self.interval_width * beta**2), merit
