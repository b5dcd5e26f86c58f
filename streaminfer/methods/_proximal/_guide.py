"""prox-newton, run beside the implicit steps on the same rows.

It supplies what those steps cannot find for themselves: a preconditioner, a warm start, the scale of a
quantile or Huber loss, and the checks for separated and thinly supported terms.
"""

from __future__ import annotations

from typing import Any

from streaminfer._block import Block, no_rows
from streaminfer.families._base import Family
from streaminfer.families._links import IDENTITY
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Data, Problem
from streaminfer.methods._newton._method import NEWTON_ON_ROWS, NEWTON_ON_SAMPLES
from streaminfer.methods._newton._tracker import Anchor, anchor_at
from streaminfer.methods._proximal._plan import Plan


def init(plan: Plan, problem: Problem) -> Any:
    """The guide's first state, or None if the plain recursion needs no guide."""
    loss = problem.setup.loss
    needed = plan.precondition or (isinstance(loss, Family) and (loss.link != IDENTITY or loss.scaled))
    if not needed:
        return None
    return (NEWTON_ON_ROWS if isinstance(loss, Family) else NEWTON_ON_SAMPLES).init(problem)


def update(guide: Any, data: Data, problem: Problem) -> Any:
    if guide is None:
        return None
    if isinstance(data, Block):
        return NEWTON_ON_ROWS.update(guide, data, problem)
    return NEWTON_ON_SAMPLES.update(guide, data[0], problem)


def anchor(guide: Any, rows: Block, problem: Problem) -> Anchor:
    """The estimate, the summed Hessian and the loss at its scale, after `rows`."""
    return anchor_at(guide, rows, problem)


def fit(guide: Any, tail: Block | None, problem: Problem) -> Fit | None:
    if guide is None:
        return None
    if isinstance(problem.setup.loss, Family):
        return NEWTON_ON_ROWS.fit(guide, no_rows(problem.width) if tail is None else tail, problem)
    return NEWTON_ON_SAMPLES.fit(guide, problem)
