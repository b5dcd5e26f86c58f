"""What the default method offers to a method that runs beside it."""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass

from streaminfer._block import Array, Block, padded
from streaminfer.families._base import Family
from streaminfer.methods._base import Problem, RowAlgorithm, State, Tracker


@dataclass(frozen=True)
class Anchor:
    """An estimate, the summed Hessian there, and the loss to take steps on."""

    theta: Array
    hessian: Array
    loss: Family


class Guide(RowAlgorithm[State]):
    @abc.abstractmethod
    def anchor(self, state: State, rows: Block, problem: Problem) -> Anchor:
        """The solution after `rows`, which follow the state's."""

    @abc.abstractmethod
    def tracker(
        self,
        state: State,
        tail: Block,
        settled: int,
        problem: Problem,
        lead: int,
        origin: Array,
        start: Callable[[Anchor], Array] | None = None,
    ) -> Tracker:
        """`start` gives another estimate to move on from, in place of the solution after `settled` rows."""

    @abc.abstractmethod
    def centre(self, state: State) -> Array:
        """The estimate at the end of the last block."""

    def rough(self, state: State, problem: Problem) -> Array:
        return padded(self.centre(state), problem.width)

    @abc.abstractmethod
    def gradient(self, state: State) -> Array:
        """The sum of the rows' scores at `centre`. Only constraints keep it from zero."""

    def loss(self, state: State, problem: Problem) -> Family:
        """The loss to take steps on: the family's, at the scale that the rows give it."""
        return problem.family
