"""The implicit methods on a loss given as callables."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._records import record
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Problem
from streaminfer.methods._newton._samples import is_random
from streaminfer.methods._proximal import _guide
from streaminfer.methods._proximal._plain import Plain
from streaminfer.methods._proximal._plan import Plan
from streaminfer.methods._proximal._sample_steps import SampleSteps, Step, implicit_step
from streaminfer.methods._proximal._whitened import Reference, Whitened

_STRETCH = 64


@record("proximal-samples")
class State:
    run: Plain | Whitened
    guide: Any
    n: int = 0
    pending: tuple[Step, ...] = ()
    """The steps since `run`. There are none while the guide is gathering samples for a batch step."""
    random: bool = False


def init(plan: Plan, problem: Problem) -> State:
    theta = np.zeros(problem.width) if problem.start is None else problem.start
    return State(Whitened.starting(theta) if plan.precondition else Plain(theta), _guide.init(plan, problem))


def update(state: State, z: Any, plan: Plan, problem: Problem) -> State:
    loss: Any = problem.setup.loss
    run, n, guide = state.run, state.n + 1, _guide.update(state.guide, (z,), problem)
    if guide is not None and (guide.buffer is not None or state.guide.buffer is not None):
        if guide.buffer is None and isinstance(run, Whitened):
            run = run.jumped(Reference.of(n, guide.sums.theta, guide.sums.hessian), None, plan)
        return State(run, guide, n, (), guide.random)

    theta = state.pending[-1].end if state.pending else run.iterate
    random = state.random or is_random(loss, theta, z, n)
    basis = run.reference.basis * math.sqrt(run.n) if isinstance(run, Whitened) else None
    step = implicit_step(loss, z, theta, plan.step_size(n), basis, random)
    state = State(run, guide, n, (*state.pending, step), random)
    if len(state.pending) >= min(_STRETCH, n / 4) or n == plan.burn_in:
        return replace(state, run=_closed(state, plan, problem), pending=())
    return state


def fit(state: State, plan: Plan, problem: Problem) -> Fit:
    guide = _guide.fit(state.guide, None, problem)
    if guide is not None and state.guide.buffer is not None:
        return replace(guide, running_mean=plan.averaged)
    return _closed(state, plan, problem).fit(guide, plan, problem)


def _closed(state: State, plan: Plan, problem: Problem) -> Plain | Whitened:
    run = state.run
    if not state.pending:
        return run
    if isinstance(run, Plain):
        return run.after(SampleSteps(state.pending, None), plan, problem)
    sums = state.guide.sums
    new = Reference.of(state.n, sums.theta, sums.hessian)
    new = replace(new, theta=sums.theta - new.solve(sums.gradient))
    if run.is_novel(new):
        return run.jumped(new, None, plan)
    return run.after(SampleSteps(state.pending, run.reference.metric), new, plan, problem)
