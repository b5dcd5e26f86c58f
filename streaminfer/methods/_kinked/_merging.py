"""Joining shards, and starting a further pass."""

from __future__ import annotations

from dataclasses import dataclass, replace

from streaminfer._block import Array, Block
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem, Setup
from streaminfer.methods._kinked._kink import Kink
from streaminfer.methods._kinked._migration import AnyState, current
from streaminfer.methods._kinked._state import KinkedState, faded, mapped
from streaminfer.methods._kinked._thinning import is_crowded, thinned
from streaminfer.methods._kinked._update import init, solved


@dataclass(frozen=True)
class KinkedMerging:
    kink: Kink
    setup: Setup

    def mapped(self, state: AnyState, forward: Array, backward: Array) -> KinkedState:
        return mapped(current(self.kink, state, self.setup), forward, backward)

    def faded(self, state: AnyState, factor: float) -> KinkedState:
        return faded(current(self.kink, state, self.setup), factor)

    def merged(self, left: AnyState, right: AnyState, width: int) -> KinkedState:
        left, right = current(self.kink, left, self.setup), current(self.kink, right, self.setup)
        larger = left if left.weight >= right.weight else right
        pinned = left.pinned and right.pinned
        surprise, freedom = (0.0, 0) if pinned else _disagreement(left, right)
        folded = dict(left.folded)
        for epoch, part in right.folded.items():
            folded[epoch] = folded[epoch] + part if epoch in folded else part
        both = replace(
            larger,
            sample=left.sample.joined(right.sample, width),
            folded=folded,
            seen=None if left.seen is None or right.seen is None else left.seen + right.seen,
            design=left.design + right.design,
            noise=left.noise + right.noise,
            batches=left.batches.merge(right.batches),
            covariance=left.covariance and right.covariance and left.covariance.merge(right.covariance),
            n=left.n + right.n,
            weightless=left.weightless + right.weightless,
            weight=left.weight + right.weight,
            squared_weight=left.squared_weight + right.squared_weight,
            surprise=left.surprise + right.surprise + surprise,
            freedom=left.freedom + right.freedom + freedom,
        )
        if not is_crowded(both.sample):
            return both
        # The constraints are not at hand here, but each side's estimate meets them.
        solution = self.kink.at(both) if self.setup.constrained else self.kink.solve(both, None)
        precision = self.kink.precision(solution)
        return replace(thinned(self.kink, solution, precision), precision=precision)

    def pinned(self, state: AnyState, tail: Block, problem: Problem) -> KinkedState:
        state = solved(self.kink, current(self.kink, state, self.setup), tail, problem).state
        return replace(self.seeded(state, problem), pinned=state.precision is not None)

    def seeded(self, state: AnyState, problem: Problem) -> KinkedState:
        state = current(self.kink, state, self.setup)
        precision = state.precision and replace(state.precision, n=0)
        return replace(init(self.kink, problem), theta=state.theta, scale=state.scale, precision=precision)

    def released(self, state: AnyState) -> KinkedState:
        return replace(current(self.kink, state, self.setup), pinned=False)


def _disagreement(left: KinkedState, right: KinkedState) -> tuple[float, int]:
    """The chi-square of the gap between two estimates, in what both identify, and its degrees of freedom."""
    if left.precision is None or right.precision is None:
        return 0.0, 0
    first, second = (
        known.hessian @ whiten(known.hessian @ known.covariance @ known.hessian).inverse @ known.hessian
        for known in (left.precision, right.precision)
    )
    gap = left.theta - right.theta
    # Halved, since the standard errors of a small shard are rough.
    return float(gap @ first @ whiten(first + second).inverse @ second @ gap) / 2, len(gap)
