"""The implicit methods on a regression."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block, dense, fills
from streaminfer._records import Record, record
from streaminfer.families._base import Family
from streaminfer.families._links import IDENTITY
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import FixedTracker, Problem, RowAlgorithm, Setup, Tracker
from streaminfer.methods._default import default_on_rows
from streaminfer.methods._guide import Anchor
from streaminfer.methods._proximal._no_interval import unless_decay_is_slow
from streaminfer.methods._proximal._plain import PlainRun
from streaminfer.methods._proximal._preconditioned import PreconditionedRun, Preconditioner
from streaminfer.methods._proximal._settings import Settings
from streaminfer.methods._proximal._steps import RowSteps
from streaminfer.methods._proximal._tracker import ImplicitWalker

_BLOCK = 4000


@record("proximal-blocks")
class ImplicitRowState:
    run: PlainRun | PreconditionedRun
    guide: Record | None
    """The default method on the same rows. Least squares without preconditioning needs none."""
    scale: float | None = None
    """That of a quantile or Huber loss, as the guide last measured it."""


class ImplicitOnRows(RowAlgorithm[ImplicitRowState]):
    def __init__(self, settings: Settings) -> None:
        self.settings, self.centred = settings, settings.precondition

    def block_size(self, n: int, width: int, sparse: bool) -> int:
        """With preconditioning, the first block is the warm start. No other straddles the burn-in's end."""
        precondition, burn_in = self.settings.precondition, self.settings.burn_in
        if precondition and not n:
            return _BLOCK
        size = min(max(n // 4, 32), _BLOCK if precondition else 2 * _BLOCK)
        return min(size, burn_in - n) if burn_in is not None and n < burn_in else size

    def init(self, problem: Problem) -> ImplicitRowState:
        theta, family = np.zeros(problem.width), problem.family
        if self.settings.precondition:
            return ImplicitRowState(
                PreconditionedRun.starting(theta), default_on_rows(problem.setup).init(problem)
            )
        guided = family.link != IDENTITY or family.scaled
        return ImplicitRowState(
            PlainRun(theta), default_on_rows(problem.setup).init(problem) if guided else None
        )

    def update(self, state: ImplicitRowState, block: Block, problem: Problem) -> ImplicitRowState:
        if state.guide is not None:
            state = replace(state, guide=default_on_rows(problem.setup).update(state.guide, block, problem))
        return self._advanced(state, block, block[:0], problem)

    def fit(self, state: ImplicitRowState, tail: Block, problem: Problem) -> Fit:
        settings = self.settings
        guide = (
            None if state.guide is None else default_on_rows(problem.setup).fit(state.guide, tail, problem)
        )
        run = (
            self._advanced(state, tail, tail, problem).run if len(tail) else state.run.widened(problem.width)
        )
        if isinstance(run, PreconditionedRun) and guide is not None:
            if not state.run.n:
                # The warm start is not over, so the answer is the batch fit, without the start's ridge.
                run, settings = run.shifted(guide.estimate), replace(settings, correction=True, burn_in=None)
            elif problem.family.scaled and settings.burn_in is None:
                # Early rows were learned at an early scale. The guide has measured what that costs.
                run = run.shifted(guide.estimate)
        result = unless_decay_is_slow(run.fit(guide, settings, problem), settings.decay)
        return replace(result, goodness=guide.goodness if guide else None)

    def rough(self, state: ImplicitRowState, problem: Problem) -> Array | None:
        return None if state.guide is None else default_on_rows(problem.setup).rough(state.guide, problem)

    def anchors(self, n: int, setup: Setup) -> tuple[int, int]:
        return default_on_rows(setup).anchors(n, setup)

    def tracker(
        self, state: ImplicitRowState, tail: Block, settled: int, problem: Problem, lead: int, origin: Array
    ) -> Tracker:
        run, settings = state.run.widened(problem.width), self.settings
        metric, unseen = None, np.zeros(problem.width, dtype=bool)
        if isinstance(run, PreconditionedRun):
            metric, unseen = run.reference.metric, run.reference.hessian.diagonal() == 0
            if not run.n or fills(tail, unseen):
                # The block will be one batch step, which the guide can follow.
                old, estimate = run.reference, run.estimate(settings)

                def start(anchor: Anchor) -> Array:
                    return Preconditioner.of(0, anchor.theta, anchor.hessian).carried(estimate, old)

                guide = default_on_rows(problem.setup)
                return guide.tracker(
                    state.guide, tail, settled, problem, lead, origin, start if run.n else None
                )
        elif problem.family.scaled and state.scale is None:
            return FixedTracker(
                self._advanced(state, tail, tail, problem).run.estimate(settings), lead, origin
            )

        loss, n = _loss(state.scale, problem), run.n + len(tail)
        steps = self._steps(run, loss, tail) if len(tail) else None
        mean, until = run.mean_after(steps, settings)
        end = run.n + self.block_size(run.n, problem.width, False)
        return ImplicitWalker(
            loss.for_rows,
            lead,
            origin,
            metric,
            settings.step_sizes(n, min(end, until or end) - n - 1),
            1.0 * unseen,
            (run.iterate if steps is None else steps.end).copy(),
            None if mean is None else mean.mean.copy(),
            0 if mean is None else mean.count,
            settings.weighted,
        )

    def _advanced(
        self, state: ImplicitRowState, block: Block, unseen: Block, problem: Problem
    ) -> ImplicitRowState:
        """The state after `block`, with the same guide. `unseen` is what that guide lacks of `block`."""
        run, guide, settings = state.run.widened(problem.width), state.guide, self.settings
        scaled = problem.family.scaled
        if isinstance(run, PlainRun):
            scale = (
                default_on_rows(problem.setup).anchor(guide, unseen, problem).loss.parameters[1]
                if scaled and guide is not None
                else None
            )
            steps = self._steps(run, _loss(state.scale or scale, problem), block)
            return ImplicitRowState(run.after(steps, settings, problem), guide, scale)

        assert guide is not None
        anchor = default_on_rows(problem.setup).anchor(guide, unseen, problem)
        new = Preconditioner.of(run.n + len(block), anchor.theta, anchor.hessian)
        if run.is_novel(new):
            scores = None
            if problem.setup.covariance.from_iterates:
                slopes = block.weights * anchor.loss.derivatives(block.predictor(new.theta), block.y)[0]
                scores = dense(block.x) * slopes[:, None]
            run = run.after_batch_step(new, scores, settings)
        else:
            run = run.after(self._steps(run, anchor.loss, block), new, settings, problem)
        return ImplicitRowState(run, guide, anchor.loss.parameters[1] if scaled else None)

    def _steps(self, run: PlainRun | PreconditionedRun, loss: Family, rows: Block) -> RowSteps:
        metric = run.reference.metric if isinstance(run, PreconditionedRun) else None
        sizes = self.settings.step_sizes(run.n, len(rows))
        return self.settings.recursion.sweep_rows(loss, rows, run.iterate, sizes, metric)


def _loss(scale: float | None, problem: Problem) -> Family:
    return problem.family if scale is None else problem.family.at(scale)
