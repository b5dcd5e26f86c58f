"""What the SQP and projected methods share on a regression.

The default method's sums run beside their iterates and guide them. The sums give the scale of a robust loss,
the covariance and the warnings about the data, and the point from which a safeguarded iterate restarts.
"""

from __future__ import annotations

import abc
import dataclasses
from functools import cached_property
from typing import TypeVar

import numpy as np

from streaminfer._block import Array, Block, gram, padded
from streaminfer._records import Record
from streaminfer.inference._fit import Fit
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem, RowAlgorithm, State
from streaminfer.methods._default import default_on_rows
from streaminfer.methods._newton._method import guided_block_size

_NOVELTY = 0.9  # A block with this share of all the curvature in some direction restarts the iterate.


@dataclasses.dataclass(frozen=True, eq=False)
class GuidedState:
    """The fields that the records of both kinds of method have."""

    sums: Record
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

    def _after(self, state: Guided, block: Block, centre: Array, problem: Problem) -> Guided:
        guidance = Guidance(state, block, centre, problem)
        state = self.advance(dataclasses.replace(state, hessian=guidance.hessian), block, guidance, problem)
        return dataclasses.replace(state, n=guidance.n, in_force=guidance.in_force)
