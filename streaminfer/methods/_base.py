"""The contract between an estimator and an algorithm.

A `Method` is the settings that a user holds. It offers an algorithm for each kind of data: a regression's
rows, and the samples of a loss given as callables. An algorithm is pure functions over a state of plain
data (see `_records`). None changes its arguments, so an estimator undoes a failed call by keeping the old
state.
"""

from __future__ import annotations

import abc
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, Protocol, TypeVar, runtime_checkable

import numpy as np
from river import base

from streaminfer._block import Array, Block, dense
from streaminfer._clock import Clock
from streaminfer.constraints._base import BoundConstraints
from streaminfer.covariance._base import Covariance
from streaminfer.covariance._robust import Robust
from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family, SampleLoss
from streaminfer.inference._absorbed import Effects
from streaminfer.inference._fit import Fit
from streaminfer.methods._predictors import Predictors

State = TypeVar("State")


@dataclass(frozen=True)
class Setup:
    """What an estimator asks of its method. Known at construction."""

    loss: Family | SampleLoss
    covariance: type[Covariance] = Robust
    half_life: float | None = None
    equalities: bool = False
    inequalities: bool = False
    curved: bool = False
    clusters: tuple[str, ...] = ()
    """The cluster columns. Their keys come with the rows, as the `CLUSTER_ROLES`."""
    timed: bool = False
    """Whether `half_life` is in seconds of the rows' times, and not in rows. See `_forgetting`."""
    copies: bool = False
    """Whether the rows come with their `COPIES`."""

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
    """The reported terms are `transform @ theta`. It is square and invertible, except that it has no
    row for an instrument or for an absorbed intercept."""
    constant: int | None = None
    """The column of ones, if there is one."""
    constraints: BoundConstraints | None = None
    start: Array | None = None
    """Where the iterate starts; zeros if None."""
    instruments: Array | None = None
    """The rows that `transform` would have for the instruments, whose coefficients are zero."""
    endogenous: tuple[int, ...] = ()
    """The reported terms that the instruments stand in for."""
    clock: Clock | None = None
    """If the setup is `timed`, the clock after the rows that come with this problem."""
    predictors: Predictors | None = None
    """For a `joint` loss, how the `width` coefficients come from the rows' columns."""
    exclusive: tuple[int, ...] = ()
    """For a tracker: columns, in order, of which a row fills one at most."""

    @property
    def family(self) -> Family:
        """The loss of a regression."""
        assert isinstance(self.setup.loss, Family)
        return self.setup.loss


class Tracker(Protocol):
    """The estimate between two solves, for predictions. It is a cache, and is changed in place.

    A single row comes as packed doubles: the columns from `lead` on, with `origin` yet to be subtracted.
    """

    @property
    def theta(self) -> Array:
        """The estimate now."""

    def at(self, data: bytes | bytearray, start: int, /) -> Any:
        """The predictor of the row at byte `start`: a float, or a list of one for each label."""

    def add(self, data: bytes | bytearray, start: int, y: float, weight: float, offset: float, /) -> bool:
        """Take in the row at byte `start`. False if that takes a new tracker."""


def loaded_row(data: bytes | bytearray, start: int, lead: int, origin: Array) -> Array:
    """The columns of the single row at byte `start`, as a `Tracker` is given it."""
    x = np.ones(len(origin))
    x[lead:] = np.frombuffer(data, count=len(x) - lead, offset=start)
    return x - origin


def add_rows(add: Callable[..., bool], rows: Block) -> None:
    """Give `rows` in turn to a `Tracker`'s `add` that takes whole rows, with no `lead` or `origin`."""
    for start in range(0, len(rows), 1024):
        piece = rows[start : start + 1024]
        data, size = dense(piece.x).tobytes(), 8 * piece.x.shape[1]
        for k, roles in enumerate(np.column_stack([piece.y, piece.weights, piece.offsets]).tolist()):
            add(data, size * k, *roles)


@dataclass
class FixedTracker:
    """An estimate that any further row outdates."""

    theta: Array
    lead: int
    origin: Array
    effects: Effects | None = None
    """Absorbed effects, which `at` leaves out."""

    def at(self, data: bytes | bytearray, start: int, /) -> float:
        return float(loaded_row(data, start, self.lead, self.origin) @ self.theta)

    def add(self, data: bytes | bytearray, start: int, y: float, weight: float, offset: float) -> bool:
        return False


class Merging(Protocol[State]):
    """What an algorithm offers if the states of separate rows add up: merges, shards and further passes."""

    def mapped(self, state: State, forward: Array, backward: Array) -> State:
        """The state for the columns `x @ forward`, in which coefficients `theta` are `backward @ theta`."""

    def merged(self, left: State, right: State, width: int) -> State:
        """The state of both streams, which have the same columns."""

    def faded(self, state: State, factor: float) -> State:
        """The state with every row's weight times `factor`."""

    def pinned(self, state: State, tail: Block, problem: Problem) -> State:
        """A state of no rows that takes every row at the estimate of `state` and `tail`."""

    def seeded(self, state: State, problem: Problem) -> State:
        """A state of no rows that starts from the estimate of `state`."""

    def released(self, state: State) -> State:
        """The state without its pin or seed."""


@runtime_checkable
class LabelMerging(Protocol[State]):
    """What `Merging` also offers if its targets can be labels, which two streams may code differently."""

    def relabelled(self, state: State, codes: Array, count: int) -> State:
        """The state in which the target's label `k` has the code `codes[k]`, among `count` labels."""


class BlockAlgorithm(abc.ABC, Generic[State]):
    """Learns a regression's rows in blocks, which are cut where `block_size` says: how the caller cut the
    rows never reaches it."""

    centred: bool = True
    """Whether numeric columns should arrive shifted to about zero. `Problem.transform` undoes the shift."""
    takes_codes: bool = False
    """Whether the blocks for `update` may be `Coded`, because it only takes their products and some rows."""
    keeps_time: bool = True
    """Whether the model's clock is read from its blocks."""
    samples_rows: bool = False
    """Whether its `Fit.sample` stands for all rows well enough to give the distribution of the residuals."""

    @abc.abstractmethod
    def block_size(self, n: int, width: int, sparse: bool) -> int:
        """The length of the block that starts after `n` rows of `width` columns, mostly zeros if `sparse`."""

    @abc.abstractmethod
    def init(self, problem: Problem) -> State:
        """The state before any row."""

    @abc.abstractmethod
    def update(self, state: State, block: Block, problem: Problem) -> State:
        """The state after `block`. `problem` may be wider than at the last call.

        This must not raise, and must keep the state finite: the rows are already accepted.
        """


class RowAlgorithm(BlockAlgorithm[State]):
    """A method on a regression. Results are asked for with the rows of the unfinished block as `tail`."""

    merging: Merging[State] | None = None
    takes_copies = False
    """Whether it learns a row that has `COPIES` as it would so many rows, in the time of one."""

    @abc.abstractmethod
    def fit(self, state: State, tail: Block, problem: Problem) -> Fit:
        """The result after `tail`, which may be empty. Called only once there is a row."""

    def estimate(self, state: State, tail: Block, problem: Problem) -> Array:
        """The estimate alone, for predictions."""
        return self.fit(state, tail, problem).estimate

    def rough(self, state: State, problem: Problem) -> Array | None:
        """An estimate from the state's rows that is at hand without any work, if there is one."""
        return None

    def anchors(self, n: int, setup: Setup) -> tuple[int, int]:
        """The last position up to `n` at which predictions solve afresh, and the next."""
        return n, n + 1

    def tracker(
        self, state: State, tail: Block, settled: int, problem: Problem, lead: int, origin: Array
    ) -> Tracker:
        """The predictor after `tail`, whose first `settled` rows end at the last of the `anchors`."""
        return FixedTracker(self.estimate(state, tail, problem), lead, origin)


class SampleMerging(Protocol[State]):
    def __call__(self, left: State, right: State, problem: Problem, /) -> State:
        """The state of both streams."""


class SampleAlgorithm(abc.ABC, Generic[State]):
    """A method on a loss given as callables, which takes one sample at a time."""

    merging: SampleMerging[State] | None = None

    @abc.abstractmethod
    def init(self, problem: Problem) -> State:
        """The state before any sample."""

    @abc.abstractmethod
    def update(self, state: State, z: object, problem: Problem) -> State:
        """The state after the sample `z`. It may raise `CallableError`."""

    @abc.abstractmethod
    def fit(self, state: State, problem: Problem) -> Fit:
        """The result. Called only once there is a sample."""


class Method(base.Base, abc.ABC):
    """An algorithm's settings. Give one to an estimator as `method`."""

    name: ClassVar[str]

    @abc.abstractmethod
    def _check(self, setup: Setup) -> None:
        """Raise `ConfigurationError`, with the reason, unless the method supports `setup`."""

    @abc.abstractmethod
    def _on_rows(self, setup: Setup) -> RowAlgorithm[Any]:
        """The algorithm for a regression."""

    def _on_joint_rows(self, setup: Setup) -> RowAlgorithm[Any]:
        """The algorithm for a regression with several predictors a row."""
        raise joint_refusal(setup.loss, f"the method {self.name}")

    @abc.abstractmethod
    def _on_samples(self, setup: Setup) -> SampleAlgorithm[Any]:
        """The algorithm for a loss given as callables."""


def on_rows(method: Method, setup: Setup) -> RowAlgorithm[Any]:
    """The method's algorithm for a regression, if it supports `setup`."""
    method._check(setup)
    if isinstance(setup.loss, Family) and setup.loss.joint:
        return method._on_joint_rows(setup)
    return method._on_rows(setup)


def joint_refusal(family: Any, what: str) -> ConfigurationError:
    """That `what` does not go with a family whose loss is `joint`."""
    if family.many_labels:
        return ConfigurationError(
            f"A multinomial model has a predictor for each label, and cannot use {what}."
        )
    name = family.joint.dispersion
    return ConfigurationError(f"A {family.name} model can use {what} only if {name} is given (--{name}).")


def on_samples(method: Method, setup: Setup) -> SampleAlgorithm[Any]:
    """The method's algorithm for a loss given as callables, if it supports `setup`."""
    method._check(setup)
    return method._on_samples(setup)
