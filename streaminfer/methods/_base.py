"""The contract between an estimator and an algorithm."""

from __future__ import annotations

import abc
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, TypeAlias

from river import base

from streaminfer._block import Array, Block
from streaminfer.constraints._base import BoundConstraints
from streaminfer.inference._fit import Fit
from streaminfer.losses._base import PredictorLoss, SampleLoss

Data: TypeAlias = Block | Sequence[Any]
"""A block for a `PredictorLoss`; a sequence of samples for a `SampleLoss`."""


@dataclass(frozen=True)
class Setup:
    """What an estimator asks of its method. Known at construction."""

    loss: PredictorLoss | SampleLoss
    covariance: str = "robust"
    half_life: float | None = None
    equalities: bool = False
    inequalities: bool = False
    curved: bool = False

    @property
    def constrained(self) -> bool:
        return self.equalities or self.inequalities


@dataclass(frozen=True)
class Problem:
    """The problem as it stands at one point of the stream.

    Columns are only ever appended, and a new column was zero in all earlier rows. Columns may be all
    zeros or collinear.
    """

    setup: Setup
    width: int
    transform: Array
    """The reported terms are `transform @ theta`. It is square and invertible."""
    constant: int | None = None
    """The column of ones, if there is one."""
    constraints: BoundConstraints | None = None
    start: Array | None = None
    """Where the iterate starts; zeros if None."""


class Method(base.Base, abc.ABC):
    """An algorithm: its settings, and pure functions over a state of plain data (see `_records`).

    No function changes its arguments, so an estimator undoes a failed call by keeping the old state.
    A regression cuts its stream into blocks at the positions that `block_size` gives, and asks for a
    result with the unfinished block as `tail`; how the caller cut the rows therefore never reaches a
    method. `MEstimator` hands over one sample at a time and has no tail.
    """

    name: ClassVar[str]

    @property
    def _centred(self) -> bool:
        """Whether numeric columns should arrive shifted to about zero. `transform` undoes the shift."""
        return True

    @abc.abstractmethod
    def _check(self, setup: Setup) -> None:
        """Raise `ConfigurationError`, with the reason, unless the method supports `setup`."""

    def _block_size(self, n: int, width: int) -> int:
        """The length of the block that starts after `n` rows."""
        return 1024

    @abc.abstractmethod
    def _init(self, problem: Problem) -> Any:
        """The state before any row."""

    @abc.abstractmethod
    def _update(self, state: Any, data: Data, problem: Problem) -> Any:
        """The state after `data`. `problem` may be wider than at the last call.

        On a block this must not raise, and must keep the state finite: the rows are already accepted.
        """

    @abc.abstractmethod
    def _fit(self, state: Any, tail: Block | None, problem: Problem) -> Fit:
        """The result after `tail`. Called only once there is a row."""

    def _estimate(self, state: Any, tail: Block | None, problem: Problem) -> Array:
        """The estimate alone, for predictions."""
        return self._fit(state, tail, problem).estimate
