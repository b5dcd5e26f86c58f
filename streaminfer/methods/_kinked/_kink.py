"""What differs between the check loss and Huber's."""

from __future__ import annotations

import abc
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from streaminfer._block import Array, Matrix, gram
from streaminfer.constraints._base import BoundConstraints
from streaminfer.inference._rank import Whitening, whiten
from streaminfer.methods._kinked._state import Folded, KinkedState, Precision


@dataclass(frozen=True)
class Solution:
    """An estimate, with each kept row's residual and the derivative of its loss in the predictor."""

    state: KinkedState
    """Its `theta` and `scale` are the estimate."""
    residuals: Array
    first: Array
    folded: Folded
    """The folded rows' loss as the solver took it."""
    converged: bool = True
    sample_only: bool = False
    """Whether the sums left the loss without a minimum, so that the sample alone was fitted."""

    @property
    def gradient(self) -> Array:
        state, folded = self.state, self.folded
        own = state.sample.rows.x.T @ (state.sample.mass * self.first)
        return own + state.scale * folded.slope + folded.pull + folded.hessian @ state.theta

    @cached_property
    def rank(self) -> Whitening:
        """The directions that the kept rows identify."""
        sample = self.state.sample
        return whiten(gram(sample.rows.x, sample.mass))

    @cached_property
    def score_moment(self) -> Array:
        sample = self.state.sample
        return self.state.noise + gram(sample.rows.x, sample.mass * sample.rows.weights * self.first**2)

    def identified(self, move: Array) -> Array:
        """`move` less its part that no row identifies, which is a solver's rounding. Few rows leave one."""
        sample = self.state.sample
        if len(sample) > 4 * len(move) or not self.rank.null.size:
            return move
        return self.rank.inverse @ (sample.rows.x.T @ (sample.mass * (sample.rows.x @ move)))

    def inverse(self, matrix: Array) -> Array:
        """The inverse of `matrix` in the identified directions, however unlike its sizes along them."""
        basis = self.rank.basis
        values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
        root = basis @ vectors / np.sqrt(np.maximum(values, max(1e-14 * values.max(initial=0.0), 1e-200)))
        return root @ root.T


class Kink(abc.ABC):
    """A loss that is linear or quadratic between its kinks.

    A draw that drops some rows and makes the others stand for more is exact while no row changes sides. Each
    survivor adds the draw's variance to the `marks` of the side it was on, so that any later estimate can
    tell the error from the rows that have moved.
    """

    marks: ClassVar[int]

    @abc.abstractmethod
    def at(self, state: KinkedState) -> Solution:
        """The rows at the state's own estimate."""

    @abc.abstractmethod
    def solve(
        self, state: KinkedState, constraints: BoundConstraints | None, rough: bool = False
    ) -> Solution:
        """The minimum. If `rough`, a small part of a standard error away from it will do."""

    @abc.abstractmethod
    def filling(self, solution: Solution) -> Array:
        """The covariance of the summed scores of independent rows."""

    @abc.abstractmethod
    def precision(self, solution: Solution) -> Precision:
        """The Hessian of the expected loss, and the covariance that follows from it."""

    @abc.abstractmethod
    def second(self, solution: Solution, precision: Precision, rows: slice) -> Array:
        """For each of the kept `rows`, its part in the Hessian for a unit of weight."""

    @abc.abstractmethod
    def distances(self, solution: Solution, precision: Precision) -> Array:
        """How many standard errors each kept row is from a kink."""

    @abc.abstractmethod
    def fold(self, solution: Solution, weights: Array) -> Folded:
        """The loss of the kept rows with these weights, each staying on its side."""

    @abc.abstractmethod
    def sides(self, solution: Solution) -> Array:
        """What a unit of variance adds to each row's marks."""

    @abc.abstractmethod
    def doubt(self, solution: Solution) -> Array:
        """The covariance that the draws have added to the gradient."""

    @abc.abstractmethod
    def step_rule(self, scale: float) -> tuple[float, float, float]:
        """The implicit step on one row is the `s` that is minus the slope once the fit moves by `s * reach`.

        It is `residual / (give + reach)`, clipped. These are `give` and the bounds.
        """

    @abc.abstractmethod
    def smoothing(self, state: KinkedState) -> float:
        """The scale of the family's own smooth loss, for a method that takes gradient steps."""


def positive_part(matrix: Array, metric: Array) -> Array:
    """`matrix` without its negative directions, which are taken to be orthogonal in `metric`."""
    basis = whiten(metric).basis
    values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
    back = metric @ basis @ vectors
    return (back * np.maximum(values, 0.0)) @ back.T


def some_gram(x: Matrix, weights: Array) -> Array:
    """`gram`, for weights that are mostly zero."""
    used = np.flatnonzero(weights)
    return gram(x[used], weights[used])


def weighted_quantile(values: Array, weights: Array, below: Array | float) -> Array:
    """The value with the weight `below` under it. For equal weights and half their sum, the usual median."""
    order = np.argsort(values)
    weights = weights[order]
    return np.asarray(np.interp(below, np.cumsum(weights) - weights / 2, values[order]))


def typical(sizes: Array) -> float:
    """The median of those `sizes` that are not zero, or zero."""
    sizes = sizes[sizes > 0]
    return float(np.median(sizes[:: 1 + len(sizes) // 2000])) if len(sizes) else 0.0
