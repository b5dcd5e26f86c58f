"""The implicit methods on a regression."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array, Block, dense
from streaminfer._records import record
from streaminfer.families._base import Family
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Problem
from streaminfer.methods._proximal import _guide
from streaminfer.methods._proximal._plain import Plain
from streaminfer.methods._proximal._plan import Plan
from streaminfer.methods._proximal._steps import RowSteps, sweep_rows
from streaminfer.methods._proximal._whitened import Reference, Whitened

_BLOCK = 4000


@record("proximal-blocks")
class State:
    run: Plain | Whitened
    guide: Any
    scale: float | None = None


def block_size(n: int, plan: Plan) -> int:
    """With preconditioning, the first block is the warm start. No other block straddles the burn-in's end."""
    if plan.precondition and not n:
        return _BLOCK
    size = min(max(n // 4, 32), _BLOCK if plan.precondition else 2 * _BLOCK)
    return min(size, plan.burn_in - n) if plan.burn_in is not None and n < plan.burn_in else size


def init(plan: Plan, problem: Problem) -> State:
    theta = np.zeros(problem.width)
    return State(Whitened.starting(theta) if plan.precondition else Plain(theta), _guide.init(plan, problem))


def update(state: State, block: Block, plan: Plan, problem: Problem) -> State:
    guide = _guide.update(state.guide, block, problem)
    return replace(_advanced(state, block, plan, problem, guide), guide=guide)


def fit(state: State, tail: Block | None, plan: Plan, problem: Problem) -> Fit:
    guide = _guide.fit(state.guide, tail, problem)
    run = state.run.widened(problem.width)
    if tail is not None and len(tail):
        run = _advanced(state, tail, plan, problem).run
    if isinstance(run, Whitened) and guide is not None:
        if not state.run.n:
            # The warm start is not over, so the answer is the batch fit itself, free of the start's ridge.
            run, plan = run.shifted(guide.estimate), replace(plan, correction=True, burn_in=None)
        elif problem.family.scaled and plan.burn_in is None:
            # Early rows were learned at an early scale. The guide has measured what that costs.
            run = run.shifted(guide.estimate)
    return run.fit(guide, plan, problem)


def estimate(state: State, tail: Block | None, plan: Plan, problem: Problem) -> Array:
    run = state.run.widened(problem.width)
    if tail is None or not len(tail):
        return run.preview(None, plan)
    if isinstance(run, Whitened):
        unseen = np.flatnonzero(run.reference.hessian.diagonal() == 0)
        stale = not run.n or bool(len(unseen) and dense(tail.x[:, unseen]).any())
    else:
        stale = problem.family.scaled and state.scale is None
    if stale:
        return _advanced(state, tail, plan, problem).run.preview(None, plan)
    return run.preview(_swept(run, _loss(state.scale, problem), tail, plan), plan)


def _advanced(state: State, block: Block, plan: Plan, problem: Problem, guide: Any = None) -> State:
    """The state after `block`, but for the guide. `guide` is the one after `block`, if it is at hand."""
    run, loss = state.run.widened(problem.width), problem.family
    guide, unseen = (state.guide, block) if guide is None else (guide, block[:0])
    if isinstance(run, Plain):
        scale = _guide.anchor(guide, unseen, problem).loss.parameters[1] if loss.scaled else None
        steps = _swept(run, _loss(state.scale or scale, problem), block, plan)
        return State(run.after(steps, plan, problem), state.guide, scale)

    anchor = _guide.anchor(guide, unseen, problem)
    new = Reference.of(run.n + len(block), anchor.theta, anchor.hessian)
    if run.is_novel(new):
        scores = None
        if problem.setup.covariance.from_iterates:
            slopes = block.weights * anchor.loss.derivatives(block.predictor(new.theta), block.y)[0]
            scores = dense(block.x) * slopes[:, None]
        run = run.jumped(new, scores, plan)
    else:
        run = run.after(_swept(run, anchor.loss, block, plan), new, plan, problem)
    return State(run, state.guide, anchor.loss.parameters[1] if loss.scaled else None)


def _loss(scale: float | None, problem: Problem) -> Family:
    return problem.family if scale is None else problem.family.at(scale)


def _swept(run: Plain | Whitened, loss: Family, rows: Block, plan: Plan) -> RowSteps:
    metric = run.reference.metric if isinstance(run, Whitened) else None
    return sweep_rows(loss, rows, run.iterate, plan.step_sizes(run.n, len(rows)), metric)
