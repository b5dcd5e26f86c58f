"""The algorithm, as an estimator and the other methods use it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block
from streaminfer.families._base import Family
from streaminfer.families._huber import Huber
from streaminfer.families._quantile import Quantile
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Problem, Setup
from streaminfer.methods._guide import Anchor, Guide
from streaminfer.methods._kinked import _result, _update
from streaminfer.methods._kinked._check import Check
from streaminfer.methods._kinked._huber import HuberKink
from streaminfer.methods._kinked._kink import Kink
from streaminfer.methods._kinked._merging import KinkedMerging
from streaminfer.methods._kinked._migration import AnyState, current
from streaminfer.methods._kinked._state import KinkedState
from streaminfer.methods._kinked._tracker import KinkedTracker
from streaminfer.methods._newton._method import NEWTON_ON_ROWS
from streaminfer.methods._newton._tracker import anchors


def _kink_of(family: object) -> Kink:
    if isinstance(family, Quantile):
        return Check(float(family.quantile))
    assert isinstance(family, Huber)
    return HuberKink(float(family.threshold))


class KinkedOnRows(Guide[AnyState]):
    anchors = staticmethod(anchors)

    def __init__(self, setup: Setup) -> None:
        self.kink, self.setup = _kink_of(setup.loss), setup
        self.merging = KinkedMerging(self.kink, setup)

    def _current(self, state: AnyState) -> KinkedState:
        return current(self.kink, state, self.setup)

    def block_size(self, n: int, width: int, sparse: bool) -> int:
        # Every block costs a pass over the kept rows. None is shorter than a version 1 checkpoint's could be.
        return max(
            NEWTON_ON_ROWS.block_size(n, width, sparse), min(n, 16_000) if sparse or width <= 128 else 0
        )

    def init(self, problem: Problem) -> KinkedState:
        return _update.init(self.kink, problem)

    def update(self, state: AnyState, block: Block, problem: Problem) -> KinkedState:
        return _update.update(self.kink, self._current(state), block, problem)

    def fit(self, state: AnyState, tail: Block, problem: Problem) -> Fit:
        return _result.fit(self.kink, self._current(state), tail, problem)

    def _after(self, state: AnyState, rows: Block, problem: Problem) -> KinkedState:
        state = self._current(state)
        if (
            not len(rows)
            and state.precision is not None
            and state.precision.n
            and len(state.theta) == problem.width
        ):
            return state
        return _update.solved(self.kink, state, rows, problem, rough=True).state

    def tracker(
        self,
        state: AnyState,
        tail: Block,
        settled: int,
        problem: Problem,
        lead: int,
        origin: Array,
        start: Callable[[Anchor], Array] | None = None,
    ) -> KinkedTracker:
        state = self._after(state, tail[:settled], problem)
        state = state if start is None else replace(state, theta=start(self._anchor_of(state, problem)))
        return KinkedTracker(self.kink, state, tail[settled:], problem, lead, origin)

    def anchor(self, state: AnyState, rows: Block, problem: Problem) -> Anchor:
        return self._anchor_of(self._after(state, rows, problem), problem)

    def _anchor_of(self, state: KinkedState, problem: Problem) -> Anchor:
        known = state.precision
        hessian = (
            np.zeros_like(state.design) if known is None else known.hessian * (state.weight / known.weight)
        )
        return Anchor(state.theta, hessian, self.loss(state, problem))

    def centre(self, state: AnyState) -> Array:
        return self._current(state).theta

    def gradient(self, state: AnyState) -> Array:
        return self.kink.at(self._current(state)).gradient

    def loss(self, state: AnyState, problem: Problem) -> Family:
        return problem.family.at(self.kink.smoothing(self._current(state)))


def batch_start(family: Family, rows: Block) -> tuple[Array, float]:
    """The fit of `rows` alone, and the scale that makes the family's loss smooth near it."""
    width, setup = rows.x.shape[1], Setup(family)
    problem, algorithm = Problem(setup, width, np.eye(width)), KinkedOnRows(setup)
    state = algorithm.update(algorithm.init(problem), replace(rows, others=None), problem)
    return state.theta, algorithm.kink.smoothing(state)
