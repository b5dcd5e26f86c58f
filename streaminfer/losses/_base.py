"""What a method may ask of a loss."""

from __future__ import annotations

import abc
from typing import Any, ClassVar, Protocol

import numpy as np

from streaminfer._block import Array


class PredictorLoss(abc.ABC):
    """A convex loss of one row as a function of its linear predictor `eta` and its target `y`.

    Every result is finite for any finite `eta` and any valid target.
    """

    name: ClassVar[str]
    link: ClassVar[str] = "identity"
    """One of identity, log and logit."""
    target_rule: ClassVar[str] = "a number"
    """Completes the sentence "The target must be ..."."""
    target_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)
    """The least and the greatest valid target."""
    quadratic: ClassVar[bool] = False
    counts: ClassVar[bool] = False
    """Whether targets are events: the dispersion is then 1, and a term can be separated."""
    scaled: ClassVar[bool] = False
    """Whether the loss has a scale in the target's units, which the method estimates and sets with `at`."""
    kinked: ClassVar[bool] = False
    """Whether the curvature sits in a narrow band, so that no quadratic can stand in for a single row."""

    @abc.abstractmethod
    def value(self, eta: Array, y: Array) -> Array:
        """The loss of each row, up to a term free of `eta`."""

    @abc.abstractmethod
    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """The first and second derivative in `eta`, for each row."""

    def steady_derivatives(self, eta: Array, y: Array, rarity: Array | float = 1.0) -> tuple[Array, Array]:
        """`derivatives`, with the second smoothed enough that its sum over rows estimates the Hessian.

        `rarity` is each row's leverage over the mean: the fewer rows like it, the more smoothing it takes.
        """
        return self.derivatives(eta, y)

    @staticmethod
    @abc.abstractmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        """`derivatives` for one row, given `parameters`. Uses `math` alone, so that numba can compile it."""

    @property
    def parameters(self) -> tuple[float, float]:
        """The last two arguments of `scalar`."""
        return 0.0, 1.0

    def at(self, scale: float) -> PredictorLoss:
        """The same loss with another scale."""
        return self

    def mean(self, eta: Array) -> Array:
        """The prediction: the inverse of the link."""
        return eta


class SampleLoss(Protocol):
    """A smooth loss of one sample `z` as a function of the whole parameter vector.

    Results have the right shape and are finite; otherwise the call raises `CallableError`.
    """

    def gradient(self, theta: Array, z: Any) -> Array: ...

    def hessian(self, theta: Array, z: Any) -> Array: ...
