"""What is kept of the rows, and what is done to it as a whole."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array, Block, Matrix, no_rows, stacked, widened
from streaminfer._records import record
from streaminfer.covariance._base import Covariance
from streaminfer.covariance._batch_means import BatchMeans

# A quantile cannot average an incident away: a thousandth of the weight, left at the old level, is the whole
# of a 0.999 quantile's tail. So rows are dropped between this many half-lives of age and one more.
HORIZON = 8


@record("kinked-sample", since=2)
class Sample:
    """The kept rows, with any offset taken out of the target."""

    rows: Block
    stands_for: Array
    """One over each row's chance of having been kept."""
    epoch: Array
    """How many half-lives into the stream each row came; zeros without forgetting."""
    marks: Array
    """Where each row lay at the draws that it survived, which tells what those draws cost: see `Kink`."""
    lines: Array
    """For a covariance by clusters, the intercept and slope of the line in the predictor that it took for
    each row's derivative. Otherwise it has no columns."""

    @staticmethod
    def of(rows: Block, marks: int, epoch: Array | None = None, clustered: bool = False) -> Sample:
        count = len(rows)
        plain = Block(rows.x, rows.y - rows.offsets, rows.weights, others=rows.others if clustered else None)
        epoch = np.zeros(count) if epoch is None else epoch
        return Sample(
            plain, np.ones(count), epoch, np.zeros((count, marks)), np.zeros((count, 2 * clustered))
        )

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, rows: Array) -> Sample:
        return Sample(
            self.rows[rows], self.stands_for[rows], self.epoch[rows], self.marks[rows], self.lines[rows]
        )

    @property
    def mass(self) -> Array:
        """The weight of the rows that each one stands for."""
        return self.rows.weights * self.stands_for

    def joined(self, other: Sample, width: int) -> Sample:
        return Sample(
            stacked([part.rows for part in (self, other) if len(part)] or [no_rows(width)], width),
            np.concatenate([self.stands_for, other.stands_for]),
            np.concatenate([self.epoch, other.epoch]),
            np.concatenate([self.marks, other.marks]),
            np.concatenate([self.lines, other.lines]),
        )


@record("kinked-folded", since=2)
class Folded:
    """The loss of all rows less that of the sample, while none crosses a kink.

    Its gradient is `scale * slope + pull + hessian @ theta`, where a quantile's scale is 1.
    """

    slope: Array
    pull: Array
    hessian: Array
    balance: float = 0.0
    """For Huber's scale: half the weight of the residuals above the median size, less half of those below."""

    @staticmethod
    def total(parts: Iterable[Folded], width: int) -> Folded:
        return sum(parts, Folded(np.zeros(width), np.zeros(width), np.zeros((width, width))))

    def __add__(self, other: Folded) -> Folded:
        return Folded(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def __mul__(self, factor: float) -> Folded:
        return Folded(*(value * factor for value in vars(self).values()))

    def mapped(self, forward: Array) -> Folded:
        return Folded(
            self.slope @ forward, self.pull @ forward, forward.T @ self.hessian @ forward, self.balance
        )


@record("kinked-precision", since=2)
class Precision:
    """How well the fit was known after `n` rows of total `weight`. It says which rows are near a kink."""

    hessian: Array
    covariance: Array
    width: float
    """For a quantile, one of the narrowest bandwidths; for Huber's loss, the standard error of the scale."""
    n: int = 0
    weight: float = 0.0


@record("kinked", since=2)
class KinkedState:
    sample: Sample
    folded: dict[int, Folded]
    """By epoch."""
    theta: Array
    design: Array
    """The sum of `w^2 x x'` over all rows."""
    noise: Array
    """The second moment of all rows' scores, less that of the sample's."""
    batches: BatchMeans
    covariance: Covariance | None = None
    """The model's covariance, if it keeps sums of its own."""
    seen: Array | None = None
    """Under forgetting, the sum of `x x'` over all rows, which does not fade."""
    scale: float = 1.0
    precision: Precision | None = None
    n: int = 0
    weightless: int = 0
    """How many of the rows had a weight of zero."""
    weight: float = 0.0
    squared_weight: float = 0.0
    surprise: float = 0.0
    """How far each block lay from the fit of those before it: a chi-square on a steady stream."""
    freedom: int = 0
    """That chi-square's degrees of freedom."""
    pinned: bool = False
    """Whether `theta`, `scale` and `precision` stay as they are, as in a further pass."""

    @property
    def total(self) -> Folded:
        return Folded.total(self.folded.values(), len(self.theta))

    @property
    def mean_weight(self) -> float:
        return self.squared_weight / self.weight if self.weight else 1.0


def with_accumulators(state: KinkedState, change: Callable[[Any], Any]) -> KinkedState:
    own = None if state.covariance is None else change(state.covariance)
    return replace(state, batches=change(state.batches), covariance=own)


def mapped(state: KinkedState, forward: Array, backward: Array) -> KinkedState:
    """The state for the columns `x @ forward`, in which coefficients `theta` are `backward @ theta`."""
    x = widened(state.sample.rows.x, len(forward))
    x = x @ (forward if isinstance(x, np.ndarray) else type(x)(forward))
    width = len(state.theta)
    return _with_columns(state, x, forward[:width], backward[:, :width])


def widened_state(state: KinkedState, width: int) -> KinkedState:
    if width == len(state.theta):
        return state
    padding = np.eye(len(state.theta), width)
    return _with_columns(state, widened(state.sample.rows.x, width), padding, padding.T)


def _with_columns(state: KinkedState, x: Matrix, forward: Array, backward: Array) -> KinkedState:
    precision = state.precision and replace(
        state.precision,
        hessian=forward.T @ state.precision.hessian @ forward,
        covariance=backward @ state.precision.covariance @ backward.T,
        n=0,
    )
    return replace(
        with_accumulators(state, lambda kept: kept.map(forward, backward)),
        sample=replace(state.sample, rows=replace(state.sample.rows, x=x)),
        folded={epoch: part.mapped(forward) for epoch, part in state.folded.items()},
        theta=backward @ state.theta,
        design=forward.T @ state.design @ forward,
        noise=forward.T @ state.noise @ forward,
        seen=None if state.seen is None else forward.T @ state.seen @ forward,
        precision=precision,
    )


def faded(state: KinkedState, factor: float) -> KinkedState:
    """With every row's weight times `factor`."""
    rows = state.sample.rows
    return replace(
        with_accumulators(state, lambda kept: kept.decay(factor)),
        sample=replace(state.sample, rows=replace(rows, weight=rows.weights * factor)),
        folded={epoch: part * factor for epoch, part in state.folded.items()},
        design=state.design * factor**2,
        noise=state.noise * factor**2,
        weight=state.weight * factor,
        squared_weight=state.squared_weight * factor**2,
    )
