"""Losses of several predictors a row: one for each label, or a mean's and a dispersion."""

from __future__ import annotations

import abc
import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from streaminfer.families._numpy import Array, np


class Local(NamedTuple):
    """Each row's loss to second order. Matrices are rows by predictors.

    A row's second derivative is the matrix `diag(diagonal) + coupling * outer(direction, direction)`.
    """

    value: Array
    first: Array
    diagonal: Array
    coupling: Array
    direction: Array

    def bent(self, change: Array) -> Array:
        """Each row's second derivative times its `change`."""
        along = self.coupling * np.einsum("ij,ij->i", self.direction, change)
        return self.diagonal * change + along[:, None] * self.direction

    @property
    def curvature(self) -> Array:
        """The second derivative in each predictor alone."""
        return self.diagonal + self.coupling[:, None] * self.direction**2

    def at(self, rows: slice | Array) -> Local:
        return Local(*(part[rows] for part in self))


class JointLoss(abc.ABC):
    """A negative log likelihood, less any term that is free of the predictors `eta`."""

    dispersion: ClassVar[str | None] = None
    """The name of a last predictor that is the same in all rows and never negative, if there is one. The
    loss is convex in all the others."""

    @abc.abstractmethod
    def local(self, eta: Array, y: Array) -> Local:
        """The loss and its derivatives, which are finite for any finite `eta`."""

    @abc.abstractmethod
    def pattern(self, eta: Array, y: Array, spent: float) -> Local:
        """Second derivatives of about 1 along the directions that each row informs, and of 0 along the rest.

        An outcome whose probability is below `spent` informs nothing: it is on its way to being impossible.
        """

    def null_loss(
        self, weight: float, total: float, over: Callable[[Callable[[Array], Array]], float]
    ) -> float:
        """Minus the greatest log likelihood with an intercept alone; NaN if these sums do not give it.

        They are of the rows' weights, of their targets, and `over` the numbers of `Family.summarised`.
        """
        return math.nan
