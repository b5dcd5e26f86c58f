"""The implicit methods on a loss given as callables."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from streaminfer._records import record
from streaminfer.families._base import Family
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Problem, SampleAlgorithm
from streaminfer.methods._newton._method import NEWTON_ON_SAMPLES
from streaminfer.methods._newton._samples import NewtonSampleState, is_random
from streaminfer.methods._proximal._no_interval import unless_decay_is_slow
from streaminfer.methods._proximal._plain import PlainRun
from streaminfer.methods._proximal._preconditioned import PreconditionedRun, Preconditioner
from streaminfer.methods._proximal._settings import Settings
from streaminfer.methods._proximal._steps import SampleSteps, Step

_STRETCH = 64


@record("proximal-samples")
class ImplicitSampleState:
    run: PlainRun | PreconditionedRun
    guide: NewtonSampleState | None
    """The default method on the same samples, with preconditioning."""
    n: int = 0
    pending: tuple[Step, ...] = ()
    """The steps since `run`. There are none while the guide is gathering samples for a batch step."""
    random: bool = False


class ImplicitOnSamples(SampleAlgorithm[ImplicitSampleState]):
    def __init__(self, settings: Settings) -> None:
        self.settings = settings

    def init(self, problem: Problem) -> ImplicitSampleState:
        theta = np.zeros(problem.width) if problem.start is None else problem.start
        if self.settings.precondition:
            return ImplicitSampleState(PreconditionedRun.starting(theta), NEWTON_ON_SAMPLES.init(problem))
        return ImplicitSampleState(PlainRun(theta), None)

    def update(self, state: ImplicitSampleState, z: object, problem: Problem) -> ImplicitSampleState:
        settings, loss = self.settings, problem.setup.loss
        assert not isinstance(loss, Family)
        run, n, guide = state.run, state.n + 1, state.guide
        if guide is not None:
            gathering, guide = guide.buffer is not None, NEWTON_ON_SAMPLES.update(guide, z, problem)
            if gathering or guide.buffer is not None:
                if guide.buffer is None and isinstance(run, PreconditionedRun):
                    new = Preconditioner.of(n, guide.sums.theta, guide.sums.hessian)
                    run = run.after_batch_step(new, None, settings)
                return ImplicitSampleState(run, guide, n, (), guide.random)

        theta = state.pending[-1].end if state.pending else run.iterate
        random = state.random or is_random(loss, theta, z, n)
        basis = run.reference.basis * math.sqrt(run.n) if isinstance(run, PreconditionedRun) else None
        step = settings.recursion.implicit_step(loss, z, theta, settings.step_size(n), basis, random)
        state = ImplicitSampleState(run, guide, n, (*state.pending, step), random)
        if len(state.pending) >= min(_STRETCH, n / 4) or n == settings.burn_in:
            return replace(state, run=self._after_pending(state, problem), pending=())
        return state

    def fit(self, state: ImplicitSampleState, problem: Problem) -> Fit:
        guide = None if state.guide is None else NEWTON_ON_SAMPLES.fit(state.guide, problem)
        if guide is not None and state.guide is not None and state.guide.buffer is not None:
            fit = replace(guide, running_mean=self.settings.averaged)
        else:
            fit = self._after_pending(state, problem).fit(guide, self.settings, problem)
        return unless_decay_is_slow(fit, self.settings.decay)

    def _after_pending(self, state: ImplicitSampleState, problem: Problem) -> PlainRun | PreconditionedRun:
        run = state.run
        if not state.pending:
            return run
        if isinstance(run, PlainRun):
            return run.after(SampleSteps(state.pending, None), self.settings, problem)
        assert state.guide is not None
        sums = state.guide.sums
        new = Preconditioner.of(state.n, sums.theta, sums.hessian)
        new = replace(new, theta=sums.theta - new.solve(sums.gradient))
        if run.is_novel(new):
            return run.after_batch_step(new, None, self.settings)
        return run.after(SampleSteps(state.pending, run.reference.metric), new, self.settings, problem)
