"""The algorithms for a formula with absorbed effects or instruments. Both are exact."""

from __future__ import annotations

import abc
from typing import TypeVar

import numpy as np

from streaminfer._block import Array, Block, dense
from streaminfer.errors import LimitError
from streaminfer.inference._fit import Fit
from streaminfer.methods._absorbed import _result
from streaminfer.methods._absorbed._cells import Cells, Panel
from streaminfer.methods._absorbed._fourth import FourthMoments, no_moments
from streaminfer.methods._absorbed._moments import ClassicalMoments, ClusteredMoments, Moments, RobustMoments
from streaminfer.methods._absorbed._scatter import Scatter
from streaminfer.methods._absorbed._store import Page, Store
from streaminfer.methods._absorbed._within import Within
from streaminfer.methods._base import FixedTracker, Problem, RowAlgorithm

State = TypeVar("State")

_MOST_BYTES = 2 * 10**9


class _Exact(RowAlgorithm[State]):
    """Its sums do not depend on an estimate, so a shard or a further pass starts from nothing."""

    def __init__(self) -> None:
        self.merging = self

    def block_size(self, n: int, width: int, sparse: bool) -> int:
        return 4000 if width > 64 or n < 64_000 else 16_000

    @abc.abstractmethod
    def moments(self, state: State, tail: Block, problem: Problem) -> Moments: ...

    @abc.abstractmethod
    def mapped(self, state: State, forward: Array, backward: Array) -> State: ...

    @abc.abstractmethod
    def merged(self, left: State, right: State, width: int) -> State: ...

    def fit(self, state: State, tail: Block, problem: Problem) -> Fit:
        return _result.fit(self.moments(state, tail, problem), problem)

    def tracker(
        self, state: State, tail: Block, settled: int, problem: Problem, lead: int, origin: Array
    ) -> FixedTracker:
        theta, effects = _result.prediction(self.moments(state, tail, problem), problem)
        return FixedTracker(theta, lead, origin, effects)

    def faded(self, state: State, factor: float) -> State:
        raise AssertionError("half_life is refused at construction.")

    def pinned(self, state: State, tail: Block, problem: Problem) -> State:
        return self.init(problem)

    def seeded(self, state: State, problem: Problem) -> State:
        return self.init(problem)

    def released(self, state: State) -> State:
        return state


class OnIndependentRows(_Exact[FourthMoments]):
    """Instruments with the robust covariance, times `n / (n - p)` if `corrected`."""

    def __init__(self, corrected: bool) -> None:
        super().__init__()
        self.corrected = corrected

    def init(self, problem: Problem) -> FourthMoments:
        return no_moments()

    def update(self, state: FourthMoments, block: Block, problem: Problem) -> FourthMoments:
        return state.plus(block)

    def moments(self, state: FourthMoments, tail: Block, problem: Problem) -> Moments:
        return RobustMoments(state.plus(tail) if len(tail) else state.widened(problem.width), self.corrected)

    def mapped(self, state: FourthMoments, forward: Array, backward: Array) -> FourthMoments:
        return state.mapped(forward, backward)

    def merged(self, left: FourthMoments, right: FourthMoments, width: int) -> FourthMoments:
        return left.joined(right)


class OnCells(_Exact[Store]):
    """Absorbed effects, or instruments with the clustered or classical covariance.

    `roles` names the role that carries each of the panel's columns. `bounded` limits the memory.
    """

    def __init__(self, panel: Panel, roles: tuple[str, ...], bounded: bool) -> None:
        super().__init__()
        self.panel, self.roles, self.bounded = panel, roles, bounded

    def init(self, problem: Problem) -> Store:
        return Store(problem.constant is not None, (Page(Scatter(np.zeros((1, 1)))),))

    def update(self, state: Store, block: Block, problem: Problem) -> Store:
        return self._checked(state.plus([self._cells(state, block)], self.panel))

    def moments(self, state: Store, tail: Block, problem: Problem) -> Moments:
        within = Within(state, self._cells(state, tail), self.panel, problem.width)
        return ClusteredMoments(within) if self.panel.clusters else ClassicalMoments(within)

    def mapped(self, state: Store, forward: Array, backward: Array) -> Store:
        return state.mapped(forward)

    def merged(self, left: Store, right: Store, width: int) -> Store:
        return self._checked(left.joined(right, self.panel))

    def _cells(self, state: Store, block: Block) -> Cells:
        """A cell for each row of positive weight."""
        if block.weight is not None and not block.weight.all():
            block = block[np.flatnonzero(block.weight)]
        x = dense(block.x)[:, int(state.constant) :]
        means = np.empty((len(block), x.shape[1] + 1))
        means[:, 0], means[:, 1:] = block.y - block.offsets, x
        ids = block.others or dict.fromkeys(self.roles, np.zeros(0, dtype=np.int64))
        weight = None if block.weight is None else block.weight.copy()
        return Cells(tuple(ids[role].copy() for role in self.roles), means, weight)

    def _checked(self, store: Store) -> Store:
        if self.bounded and store.nbytes > _MOST_BYTES:
            raise LimitError(
                f"The cells of {' with '.join(map(repr, self.panel.columns))} would take more than the "
                f"limit of {_MOST_BYTES / 1e9:.0f} GB. Use fewer terms or coarser columns, or set "
                "max_cells (--max-cells) to the number of cells that you allow."
            )
        return store
