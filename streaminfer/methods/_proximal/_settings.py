"""What the algorithms are given: the paper's formulas, and the settings with their defaults filled in."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from streaminfer._block import Array, Block
from streaminfer.families._base import Family, SampleLoss
from streaminfer.methods._proximal._path import Path
from streaminfer.methods._proximal._steps import RowSteps, Step

Count = TypeVar("Count", float, Array)


class Spectrum(NamedTuple):
    """The symmetric matrix `vectors diag(values) vectors'`, whose `vectors` are orthonormal columns."""

    values: Array
    vectors: Array


class Schedule(Protocol):
    def __call__(self, n: Count, step: float, decay: float, /) -> Count: ...


@dataclass(frozen=True)
class LastIterate:
    """What proxRM reports."""

    covariance: Callable[[Spectrum, Array, int, float, float], Array | None]


@dataclass(frozen=True)
class AveragedIterate:
    """What proxPR reports."""

    average: Callable[[Sequence[Path]], Array]
    covariance: Callable[[Array, Array], Array]


@dataclass(frozen=True)
class Recursion:
    """A method as published. The functions are in `_proxrm` and `_proxpr`."""

    step_size: Schedule
    sweep_rows: Callable[[Family, Block, Array, Array, Array | None], RowSteps]
    implicit_step: Callable[[SampleLoss, object, Array, float, Array | None, bool], Step]
    output: LastIterate | AveragedIterate


@dataclass(frozen=True)
class Settings:
    recursion: Recursion
    step: float
    decay: float
    precondition: bool
    burn_in: int | None
    correction: bool

    @property
    def averaged(self) -> bool:
        return isinstance(self.recursion.output, AveragedIterate)

    def step_size(self, n: int) -> float:
        return self.recursion.step_size(n, self.step, self.decay)

    def step_sizes(self, n: int, count: int) -> Array:
        """For the `count` rows that follow the first `n`."""
        return self.recursion.step_size(np.arange(n + 1.0, n + count + 1.0), self.step, self.decay)

    def in_burn_in(self, n: int) -> bool:
        """Whether row `n`, counted from 1, is part of the burn-in."""
        return self.burn_in is not None and n <= self.burn_in

    @property
    def weighted(self) -> bool:
        """Whether the average is weighted so that it is efficient at any step size."""
        return self.averaged and self.precondition and self.correction and self.burn_in is None
