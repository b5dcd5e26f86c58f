"""What the SQP and projected methods share on a regression.

The default method's sums run beside their iterates and guide them. The sums give the scale of a robust loss,
the covariance and the warnings about the data, and the point from which a safeguarded iterate restarts.
"""

from __future__ import annotations

import abc
import dataclasses
from collections.abc import Callable
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from streaminfer._block import Array, Block, dense, gram, padded
from streaminfer.families._base import Family
from streaminfer.inference._fit import Fit
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem, RowAlgorithm, Setup, State, Tracker, loaded_row
from streaminfer.methods._default import default_on_rows
from streaminfer.methods._guide import Anchor
from streaminfer.methods._newton._method import guided_block_size

_NOVELTY = 0.9  # A block with this share of all the curvature in some direction restarts the iterate.


@dataclasses.dataclass(frozen=True, eq=False)
class GuidedState:
    """The fields that the records of both kinds of method have."""

    sums: Any
    """The default method's state, of whichever kind suits the family."""
    n: int
    hessian: Array
    """Summed over the rows, at the default method's estimates."""
    in_force: int = dataclasses.field(default=0, kw_only=True)
    """How many constraints were not waiting for a term."""


Guided = TypeVar("Guided", bound=GuidedState)


def guide_slope(state: GuidedState, problem: Problem) -> tuple[Array, Array]:
    """The default method's estimate after its last block, and the sum of the scores there."""
    guide = default_on_rows(problem.setup)
    return padded(guide.centre(state.sums), problem.width), padded(guide.gradient(state.sums), problem.width)


class Guidance:
    """What the default method, whose estimate is `centre`, says of the `block` that follows `state`."""

    def __init__(self, state: GuidedState, block: Block, centre: Array, problem: Problem) -> None:
        constraints, before = problem.constraints, padded(state.hessian, problem.width)
        self.centre, self.n = centre, state.n + len(block)
        self.loss = default_on_rows(problem.setup).loss(state.sums, problem)
        self.in_force = 0 if constraints is None else int(np.count_nonzero(~constraints.waiting))
        with np.errstate(all="ignore"):
            self.curvatures = block.weights * self.loss.derivatives(block.predictor(centre), block.y)[1]
            self._part = gram(block.x, self.curvatures)
            total = before + self._part
        finite = bool(np.isfinite(total).all())
        self.hessian = total if finite else before
        self._comparable = finite and state.n > 0 and self.in_force == state.in_force

    @cached_property
    def basis(self) -> Array:
        """A column for each direction that the rows identify; `basis' hessian basis` is the identity."""
        return whiten(self.hessian).basis

    def restarts(self) -> bool:
        """Whether the iterate should start again from `centre`.

        It should on the first block, when a constraint comes into force, and when the block has nearly all
        that is known of some direction, as with a new level: steps that have shrunk could not catch up.
        """
        if not self._comparable:
            return True
        return not np.linalg.eigvalsh(self.basis.T @ self._part @ self.basis).max(initial=0.0) < _NOVELTY


def spaced_anchors(n: int) -> tuple[int, int]:
    """`RowAlgorithm.anchors` at the powers of two, and halfway between them."""
    spacing = 2 ** max(n.bit_length() - 2, 0)
    return n - n % spacing, n - n % spacing + spacing


class SteppingTracker:
    """Follows a recursion in Python: `step` takes it over a block of one row, and `estimate` reads it."""

    def __init__(
        self,
        step: Callable[[Block], None],
        estimate: Callable[[], Array],
        rows: Block,
        lead: int,
        origin: Array,
    ) -> None:
        self._step, self._estimate, self._lead, self._origin = step, estimate, lead, origin
        for k in range(len(rows)):
            row = rows[k : k + 1]
            self._take(dense(row.x)[0], row.y[0], row.weights[0], row.offsets[0])
        self.theta = estimate().copy()

    def _take(self, x: Array, y: float, weight: float, offset: float) -> None:
        # The same layout in memory for every row, so that rounding is the same however the rows came.
        self._step(Block(np.array([x]), np.array([y]), np.array([weight]), np.array([offset])))

    def at(self, data: bytes | bytearray, start: int, /) -> float:
        return float(loaded_row(data, start, self._lead, self._origin) @ self.theta)

    def add(self, data: bytes | bytearray, start: int, y: float, weight: float, offset: float) -> bool:
        self._take(loaded_row(data, start, self._lead, self._origin), y, weight, offset)
        self.theta[:] = self._estimate()
        return True


class GuidedBlocks(RowAlgorithm[State]):
    """An algorithm whose blocks suit the default method's sums."""

    def block_size(self, n: int, width: int, sparse: bool) -> int:
        return guided_block_size(n, width)


class GuidedAlgorithm(GuidedBlocks[Guided]):
    """Gives each block to the default method, and then to the iterate."""

    @abc.abstractmethod
    def advance(self, state: Guided, block: Block, guidance: Guidance, problem: Problem) -> Guided:
        """The state with the iterate after `block`."""

    @abc.abstractmethod
    def report(self, state: Guided, batch: Fit, problem: Problem) -> Fit:
        """The iterate's fit, given the default method's on the same rows."""

    def update(self, state: Guided, block: Block, problem: Problem) -> Guided:
        guide = default_on_rows(problem.setup)
        sums = guide.update(state.sums, block, problem)
        return self._after(dataclasses.replace(state, sums=sums), block, guide.centre(sums), problem)

    def rough(self, state: Guided, problem: Problem) -> Array:
        return guide_slope(state, problem)[0]

    def fit(self, state: Guided, tail: Block, problem: Problem) -> Fit:
        batch = default_on_rows(problem.setup).fit(state.sums, tail, problem)
        if batch.covariance is None:
            return batch
        if len(tail):
            state = self._after(state, tail, batch.estimate, problem)
        return self.report(state, batch, problem)

    def anchors(self, n: int, setup: Setup) -> tuple[int, int]:
        if isinstance(setup.loss, Family) and setup.loss.quadratic and not setup.inequalities:
            return spaced_anchors(n)  # Steps are all but exact, even among the first rows.
        return default_on_rows(setup).anchors(n, setup)

    def tracker(
        self, state: Guided, tail: Block, settled: int, problem: Problem, lead: int, origin: Array
    ) -> Tracker:
        """The estimate after `settled` rows, which the later ones move as they would the default method's."""

        def start(_: Anchor) -> Array:
            return self.fit(state, tail[:settled], problem).estimate

        guide = default_on_rows(problem.setup)
        return guide.tracker(state.sums, tail, settled, problem, lead, origin, start if state.n else None)

    def _after(self, state: Guided, block: Block, centre: Array, problem: Problem) -> Guided:
        guidance = Guidance(state, block, centre, problem)
        state = self.advance(dataclasses.replace(state, hessian=guidance.hessian), block, guidance, problem)
        return dataclasses.replace(state, n=guidance.n, in_force=guidance.in_force)
