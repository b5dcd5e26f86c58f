"""What a method may ask of a covariance.

A row's *score* is the gradient of its loss in the coefficients. An estimate's covariance is the sandwich
`bread^-1 filling bread^-1`, in which the filling is the covariance of the summed scores. The kinds of
covariance differ in what they assume of the rows, and so in what they must keep to estimate the filling.
"""

from __future__ import annotations

import abc
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from streaminfer._block import Array
from streaminfer.covariance._expansion import Expansion
from streaminfer.covariance._guard import unseen_filling
from streaminfer.covariance._remainders import Remainders
from streaminfer.covariance._sample import Sample
from streaminfer.families._base import Family


@dataclass(frozen=True)
class Solved:
    """What a method knows at its estimate whatever the covariance: sums over all `n` rows."""

    family: Family | None
    """None for a loss given as callables."""
    n: float
    """Rows of zero weight are not counted. Under `half_life` it is what the rows are worth."""
    theta: Array
    hessian: Array
    basis: Array
    """A column for each direction that the rows identify; `basis' hessian basis` is the identity."""
    score_moment: Array
    """The sum of each row's score times its transpose."""
    pearson: float = 0.0
    """The weighted sum of the squared Pearson residuals, if the family has a dispersion."""
    sampled: bool = False
    """Whether `score_moment` was corrected from a sample of the rows, and so may not be positive."""
    sample: Sample | None = None
    """None for a loss given as callables."""
    tangent: Array | None = None
    """Under equality constraints, the like of `basis` for the directions that they leave free."""
    transform: Array | None = None
    """The reported terms are `transform @ theta`; None if they are `theta`."""
    remainders: Remainders | None = None
    """None if the expansions are exact, or if the method does not know what they miss."""
    expanded_at: Array | None = None
    """For the first rows of `sample`, the predictors at which they were added."""

    @property
    def free_basis(self) -> Array:
        return self.basis if self.tangent is None else self.tangent

    @property
    def free_inverse(self) -> Array:
        """The inverse of the Hessian, along the directions in which the estimate can move."""
        return self.free_basis @ self.free_basis.T


def term_directions(solved: Solved) -> Array:
    """A column d for each reported term, whose error is proportional to the summed scores times d.

    `d' hessian d` is 1, or 0 for a term that cannot move.
    """
    basis = solved.free_basis
    whitened = basis.T if solved.transform is None else basis.T @ solved.transform.T
    lengths = np.linalg.norm(whitened, axis=0)
    return basis @ (whitened / np.where(lengths > 0, lengths, 1.0))


class Sandwich(NamedTuple):
    bread: Array
    filling: Array
    degrees_of_freedom: float | None = None
    """Those of Student's t, or None for normal intervals."""


class Covariance(abc.ABC):
    """An immutable accumulator. The class says what the kind allows, and an instance is a record of sums.

    The Hessian and the scores' second moment are not among those sums: a method needs them for its own
    steps and checks, so it keeps them and hands them to `result`. A kind that needs nothing else leaves the
    other operations as they are here.
    """

    name: ClassVar[str]
    plug_in: ClassVar[bool] = False
    """Whether it is the plain sandwich, which the papers' own recursions estimate too."""
    model_based: ClassVar[bool] = False
    """Whether it takes the noise from the family's likelihood, pooled over all rows."""
    allows_dependence: ClassVar[bool] = False
    """Whether it holds for rows that depend on one another. Its whole filling then rests on its degrees of
    freedom, and not just a scale."""
    allows_forgetting: ClassVar[bool] = False
    """Whether it holds under `half_life`."""
    from_iterates: ClassVar[bool] = False
    """Whether it comes from the path of an averaged iterate, and not from the rows' scores."""
    clustered: ClassVar[bool] = False
    """Whether the dependence that it allows is within named clusters, and not between nearby rows."""
    needs_rows: ClassVar[bool] = True
    """Whether it needs a regression's rows, and not just each sample's score."""
    takes_codes: ClassVar[bool] = False
    """Whether the rows that it adds may be `Coded`, because it only takes their products."""
    needs_leverage: ClassVar[bool] = False
    """Whether the method must look at every row's leverage, so that its sample misses no influential row."""

    @classmethod
    def check(cls, family: Family) -> None:
        """Raise `ConfigurationError`, with the reason, if the kind does not suit `family`."""
        return

    @classmethod
    def start(cls, family: Family, width: int) -> Self | None:
        """The sums of no rows in `width` columns; None if there is nothing to keep, and `cls()` will do."""
        return None

    def add(self, expansion: Expansion) -> Self:
        """With the next rows of the stream, whose roles (such as weights) are on `expansion.rows`."""
        return self

    def merge(self, other: Self) -> Self:
        """With the rows of another stream, which has the same columns."""
        return self

    def map(self, forward: Array, backward: Array) -> Self:
        """For the columns `x @ forward`, in which coefficients `theta` are `backward @ theta`.

        This is also how columns are appended: `forward` is then the identity, padded with zeros.
        """
        return self

    def decay(self, factor: float) -> Self:
        """With every row's weight times `factor`."""
        return self

    def settled(self, solved: Solved) -> Covariance:
        """For a kind whose sums are slow to read: a stand-in that has read them, at this estimate only."""
        return self

    @abc.abstractmethod
    def result(self, solved: Solved) -> Sandwich:
        """The sandwich of all rows added."""

    def guard(self, solved: Solved) -> Array:
        """What anytime intervals add to the filling, for large residuals that have not come yet."""
        assert solved.sample is not None
        return unseen_filling(solved.sample, solved.free_inverse)
