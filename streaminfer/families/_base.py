"""What a method, an estimator and the command may ask of a family."""

from __future__ import annotations

import abc
import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Protocol

from streaminfer.families._joint import JointLoss
from streaminfer.families._links import IDENTITY, Link
from streaminfer.families._numpy import Array, np


class Setting(NamedTuple):
    """An argument of one family's regression, which is also a flag of the command."""

    name: str
    default: Any
    description: str
    metavar: str
    parse: Callable[[str], Any]
    field: str
    """The family's attribute that holds it."""


def setting(
    default: Any, description: str, metavar: str = "X", parse: Callable[[str], Any] = float, name: str = ""
) -> Any:
    """Declare a field of a family as a `Setting`, by default of the field's name. `parse` reads the flag."""
    return dataclasses.field(
        default=default, metadata={"setting": (description, metavar, parse), "name": name}
    )


class RowLoss(NamedTuple):
    """A family as the loops over single rows take it. `name` is that of `scalar`, with its module."""

    scalar: Callable[[float, float, float, float], tuple[float, float]]
    name: str
    quadratic: bool
    shape: float
    scale: float

    def derivatives(self, eta: float, y: float) -> tuple[float, float]:
        return self.scalar(eta, y, self.shape, self.scale)


class LikelihoodSums(NamedTuple):
    """What a family's log likelihood is worked out from. Each sum counts a row by its weight."""

    deviance: float
    """The sum of `Family.deviance` at the estimate."""
    saturated: float
    """The sum of `Family.saturated`."""
    plain_saturated: float
    """The same without weights."""
    dispersion: float
    """Pearson's estimate: the sum of `Family.pearson` over the residual degrees of freedom."""
    over_weights: Callable[[Callable[[Array], Array]], float]
    """Given a smooth function of a row's weight, its plain sum over the rows."""
    over_summarised: Callable[[Callable[[Array], Array]], float]
    """Given a smooth function of the numbers of `Family.summarised`, its sum."""


@dataclass(frozen=True)
class Family(abc.ABC):
    """A convex loss of one row as a function of its linear predictor `eta` and its target `y`.

    Every result is finite for any finite `eta` and any valid target. A family with settings is a frozen
    dataclass that declares them with `setting`, and checks them in `__post_init__`.
    """

    name: ClassVar[str]
    link: ClassVar[Link] = IDENTITY
    target_rule: ClassVar[str] = "a number"
    """Completes the sentence "The target must be ..."."""
    target_range: ClassVar[tuple[float, float]] = (-math.inf, math.inf)
    """The least and the greatest valid target."""
    two_labels: ClassVar[bool] = False
    """Whether the target is any two labels, of which the setting `event` names the one that counts as 1."""
    many_labels: ClassVar[bool] = False
    """Whether the target is any number of labels, each with a predictor. Such a family is `joint`."""
    quadratic: ClassVar[bool] = False
    counts: ClassVar[bool] = False
    """Whether targets are events: a term can then be separated, as by a level that has none."""
    scaled: ClassVar[bool] = False
    """Whether the loss has a scale in the target's units, which the method estimates and sets with `at`."""
    kinked: ClassVar[bool] = False
    """Whether the curvature sits in a narrow band, so that no quadratic can stand in for a single row."""
    dispersed: ClassVar[bool] = False
    """Whether the likelihood has a dispersion, which is estimated by the mean of `pearson`."""

    @classmethod
    def settings(cls) -> tuple[Setting, ...]:
        declared = (field for field in dataclasses.fields(cls) if "setting" in field.metadata)
        return tuple(
            Setting._make((f.metadata["name"] or f.name, f.default, *f.metadata["setting"], f.name))
            for f in declared
        )

    @classmethod
    def of(cls, **settings: Any) -> Family:
        """The family that has these settings. A setting may pick another class."""
        return cls(**settings)

    @abc.abstractmethod
    def value(self, eta: Array, y: Array) -> Array:
        """The loss of each row, up to a term free of `eta`."""

    @abc.abstractmethod
    def derivatives(self, eta: Array, y: Array) -> tuple[Array, Array]:
        """The first and second derivative in `eta`, for each row."""

    @staticmethod
    @abc.abstractmethod
    def scalar(eta: float, y: float, shape: float, scale: float) -> tuple[float, float]:
        """`derivatives` for one row, given `parameters`. The compiled loops call it, unless
        `_loops/_losses.c` has its twin."""

    @property
    def joint(self) -> JointLoss | None:
        """The loss to minimise, if a row has several predictors. Only the default method fits such a loss."""
        return None

    @property
    def variant(self) -> str | None:
        """What a result must say beside `name` for its coefficients to be understood, such as the link."""
        return None

    def information(self, eta: Array) -> Array | None:
        """The expected second derivative, given `eta`. None if the second derivative is free of `y`."""
        return None

    def mirrored(self) -> Family:
        """For `two_labels`: the same model of the other label, whose predictor is `-eta`."""
        return self

    def variance(self, eta: Array) -> Array:
        """That of a target at each predictor, up to one factor for all."""
        if self.link == IDENTITY:
            return np.ones_like(eta)
        curvature = self.derivatives(eta, np.maximum(self.link.mean(eta), 1e-300))[1]
        return self.link.slope(eta) ** 2 / np.maximum(curvature, 1e-300)

    def why_no_single_interval(self) -> str | None:
        """Why a single target cannot be given an interval, if it cannot."""
        if self.many_labels:
            return "it is a label, and the probabilities say all about it"
        return "it is one of two labels, and the probability says all about it" if self.two_labels else None

    def least(self, y: Array) -> Array | None:
        """`value` where each row's mean equals its target. None if the loss is not a likelihood's.

        A family that gives this has a deviance, and its `value` must be linear in `y`.
        """
        return None

    def deviance(self, eta: Array, y: Array) -> Array | None:
        """Twice each row's loss beyond the least that it could have."""
        least = self.least(y)
        return None if least is None else 2 * (self.value(eta, y) - least)

    def saturated(self, y: Array) -> Array | None:
        """Each row's log likelihood where its mean equals its target, less any part that has a dispersion.

        None if the family reports no log likelihood.
        """
        return None

    def pearson(self, eta: Array, first: Array, second: Array | float) -> tuple[Array, Array]:
        """Each row's squared residual over its variance at a dispersion of 1, and the slope of that in `eta`.

        `first` and `second` are the loss's derivatives. It has a meaning only if the family is `dispersed`.
        """
        return first * first, 2 * first * second

    def summarised(self, y: Array, weights: Array) -> tuple[Array, Array] | None:
        """Numbers, and how much each counts, over which the likelihood sums a function of the fit."""
        return None

    def log_likelihood(self, sums: LikelihoodSums) -> float:
        """That of all rows, as statsmodels defines it. A `dispersed` family overrides this."""
        return sums.saturated - sums.deviance / 2

    @property
    def other_parameters(self) -> int:
        """How many estimated parameters AIC and BIC count beside the coefficients."""
        return 0

    @property
    def parameters(self) -> tuple[float, float]:
        """The last two arguments of `scalar`."""
        return 0.0, 1.0

    @property
    def for_rows(self) -> RowLoss:
        scalar, (shape, scale) = self.scalar, self.parameters
        name = f"{scalar.__module__}.{scalar.__qualname__}"
        return RowLoss(scalar, name, self.quadratic, float(shape), float(scale))

    def at(self, scale: float) -> Family:
        """The same loss with another scale."""
        return self

    @staticmethod
    @abc.abstractmethod
    def simulate(eta: Array, generator: np.random.Generator) -> Array:
        """Random targets whose true predictor, at the default settings, is `eta`: for the tests."""


class SampleLoss(Protocol):
    """A smooth loss of one sample `z` as a function of the whole parameter vector.

    Results have the right shape and are finite; otherwise the call raises `CallableError`.
    """

    def gradient(self, theta: Array, z: Any) -> Array: ...

    def hessian(self, theta: Array, z: Any) -> Array: ...
