"""prox-newton, run beside the implicit steps on the same rows.

It supplies what those steps cannot find for themselves: a preconditioner, a warm start, the scale of a
quantile or Huber loss, and the checks for separated and thinly supported terms.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from streaminfer._block import Block
from streaminfer.inference._fit import Fit
from streaminfer.losses._base import PredictorLoss
from streaminfer.methods._base import Data, Problem
from streaminfer.methods._newton._method import ProxNewton
from streaminfer.methods._newton._tracker import Anchor, anchor_at
from streaminfer.methods._proximal._plan import Plan

_NEWTON = ProxNewton()


def init(plan: Plan, problem: Problem) -> Any:
    """The guide's first state, or None if the plain recursion needs no guide."""
    loss = problem.setup.loss
    needed = plan.precondition or (
        isinstance(loss, PredictorLoss) and (loss.link != "identity" or loss.scaled)
    )
    return _NEWTON._init(_own(problem)) if needed else None


def update(guide: Any, data: Data, problem: Problem) -> Any:
    return None if guide is None else _NEWTON._update(guide, data, _own(problem))


def anchor(guide: Any, rows: Block, problem: Problem) -> Anchor:
    """The estimate, the summed Hessian and the loss at its scale, after `rows`."""
    return anchor_at(guide, rows, _own(problem))


def fit(guide: Any, tail: Block | None, problem: Problem) -> Fit | None:
    return None if guide is None else _NEWTON._fit(guide, tail, _own(problem))


def _own(problem: Problem) -> Problem:
    if problem.setup.covariance != "random-scaling":
        return problem
    return replace(problem, setup=replace(problem.setup, covariance="robust"))
