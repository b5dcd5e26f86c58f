"""Stochastic SQP with an adaptive merit parameter. Equation numbers are those of Curtis et al. (2021).

The paper gives no covariance: the interval of the mean iterate is ours, in `_interval.py`. The safeguards are
in `_guarded.py` for samples and in `_rows.py` for regressions.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.methods._sqp._geometry import Frame
from streaminfer.methods._sqp._iterate import Direction, Iterate, Merit
from streaminfer.methods._sqp._penalty import TINY, PenaltySQP


class MeritSQP(PenaltySQP):
    """Stochastic SQP whose step size reduces a model of the merit function `tau * loss + |c|_1`.

    Parameters
    ----------
    step, decay
        Step sizes are in proportion to `min(step * t ** -decay, 1)` (beta_k). An interval needs a decay above
        0.5; a decay of 0 gives the paper's constant steps.
    output
        `"average"` reports the mean of the iterates with its interval. `"last"` reports the last iterate, and
        `"random"` one drawn with probability in proportion to beta_k, as in the paper. Neither has an
        interval.
    lipschitz
        The Lipschitz constants of the loss's gradient and of the constraints' gradients, summed (L and
        Gamma), for `safeguards=False`. None estimates them at the start.
    merit, ratio
        The first values of the merit parameter (tau) and of the ratio parameter (xi).
    sufficient_reduction
        The share of the violation by which the model of the merit function must fall (sigma).
    merit_decrease, ratio_decrease
        By what share each parameter goes below its trial value when it must fall (the epsilons).
    interval_width
        A step size exceeds its least value by at most this times beta_k squared (theta).
    safeguards
        Whether to step in the Hessian's metric and guard the early steps, so that no tuning is needed.
        False runs the recursion as published, with the identity for H_k. On a regression that is slow
        and needs scaled columns.
    seed
        Seeds the draw of `output="random"`.

    Examples
    --------
    >>> import numpy as np
    >>> import streaminfer as si
    >>> loss = si.Loss(gradient=lambda theta, z: theta - z, hessian=lambda theta, z: np.eye(2))
    >>> model = si.MEstimator(loss, [0.0, 0.0], names=["a", "b"], method="merit-sqp", constraints="a + b = 1")
    >>> model.learn_many(np.random.default_rng(0).normal([0.5, 0.9], 0.5, size=(1000, 2)))
    >>> model.snapshot().estimate.round(1)
    array([0.3, 0.7])

    References
    ----------
    Curtis, O'Neill and Robinson (2021). Worst-case complexity of an SQP method for nonlinear equality
    constrained stochastic optimization.
    """

    name = "merit-sqp"
    _outputs = ("average", "last", "random")

    def __init__(
        self,
        step: float = 2.0,
        decay: float = 0.8,
        *,
        output: str = "average",
        lipschitz: tuple[float, float] | None = None,
        merit: float = 1.0,
        ratio: float = 1.0,
        sufficient_reduction: float = 0.5,
        merit_decrease: float = 0.01,
        ratio_decrease: float = 0.01,
        interval_width: float = 1e4,
        safeguards: bool = True,
        seed: int = 0,
    ) -> None:
        super().__init__(step, decay, output, safeguards, seed)
        self.lipschitz = lipschitz
        self.merit = merit
        self.ratio = ratio
        self.sufficient_reduction = sufficient_reduction
        self.merit_decrease = merit_decrease
        self.ratio_decrease = ratio_decrease
        self.interval_width = interval_width
        self._check_merit_parameters()

    def _norm(self, values: Array | Sequence[float]) -> float:
        return float(np.abs(values).sum())

    def _published_step(self, old: Iterate, gradient: Array, constraints: BoundConstraints) -> Iterate:
        """Algorithm 1, lines 2 to 12, with the identity for H_k."""
        values, frame = constraints.value(old.theta), Frame(constraints.jacobian(old.theta), balance=False)
        # (9): d_k, as its normal and tangential parts, and y_k.
        normal = frame.normal_step(values)
        tangential = -(frame.tangent @ (gradient @ frame.tangent))
        multipliers = frame.multipliers(gradient + normal)
        direction = self._direction(frame, values, gradient, normal)
        alpha, merit = self._step_size(self._beta(old.clock), 0.0, direction, old.merit)
        theta = old.theta + alpha * (normal + tangential)  # Line 12.
        return replace(old, theta=theta, multipliers=multipliers, merit=merit)

    def _step_size(
        self, beta: float, chance: float, direction: Direction, merit: Merit
    ) -> tuple[float, Merit]:
        """Algorithm 1, lines 3 to 11."""
        tangential, normal, pull, violation, reduction = direction
        tau, xi, length = merit.tau, merit.xi, tangential + normal
        # (12) and (13): the merit parameter.
        spare = (1 - self.sufficient_reduction) * reduction
        if 0 < spare < tau * (pull + normal):
            tau = max((1 - self.merit_decrease) * spare / (pull + normal), TINY)
        # (10): the reduction in the model of the merit function.
        decrease = reduction - tau * (pull - tangential + length / 2)
        if not (length > TINY and decrease > 0):
            return beta, merit
        # (14): the ratio parameter.
        if xi * tau * length > decrease:
            xi = (1 - self.ratio_decrease) * decrease / (tau * length)
        # Lines 9 and 10: two trial step sizes, each projected on [least, most].
        bend = tau * merit.loss_lipschitz + merit.jacobian_lipschitz
        least = beta * xi * tau / bend
        most = least + self.interval_width * beta**2
        longer = beta * decrease / (bend * length)
        shorter = longer - 4 * violation / (bend * length)
        longer, shorter = min(max(longer, least), most), min(max(shorter, least), most)
        if (tau, xi) != (merit.tau, merit.xi):
            merit = replace(merit, tau=float(tau), xi=float(xi))
        return longer if longer < 1 else max(shorter, 1.0), merit
