"""The sandwiches of MacKinnon and White (1985), which make up for residuals being smaller than errors.

A fit leans towards each row by that row's *leverage* h, between 0 and 1, so the plain sandwich is too small
where rows are few or some stand out. For a likelihood, h is the diagonal of the weighted hat matrix.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np

from streaminfer._block import gram
from streaminfer.covariance._base import Sandwich, Solved
from streaminfer.covariance._robust import Robust
from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family

# A row with less than this left of its leverage is fitted exactly, and its residual is rounding error.
_ROUNDING = 1e-10


class _Corrected(Robust):
    plug_in = False
    needs_rows = True
    needs_leverage = True

    @classmethod
    def check(cls, family: Family) -> None:
        if family.scaled:
            raise ConfigurationError(
                f"The {cls.name} covariance corrects the residuals of least squares or of a likelihood, and "
                f'the {family.name} loss is neither: use "robust".'
            )


class HC1(_Corrected):
    """The plain sandwich times `n / (n - p)`, for n rows and p free coefficients."""

    name = "hc1"

    def result(self, solved: Solved) -> Sandwich:
        bread, filling, _ = super().result(solved)
        spare = solved.n - solved.free_basis.shape[1]
        return Sandwich(bread, filling * (solved.n / spare)) if spare > 0 else Sandwich(bread, filling, 0.0)


class HC2(_Corrected):
    """Each squared residual over `1 - h`, which is unbiased if all rows have the same noise."""

    name = "hc2"
    power: ClassVar[int] = 1

    @classmethod
    def check(cls, family: Family) -> None:
        super().check(family)
        if family.joint:
            raise ConfigurationError(
                f"The {cls.name} covariance needs one leverage a row, and this {family.name} model has "
                'several predictors a row: use "hc1".'
            )

    def result(self, solved: Solved) -> Sandwich:
        bread, filling, _ = super().result(solved)
        rows = solved.sample
        assert rows is not None
        # The sums hold every row's own square, so only the excess comes from the sample, in which the rows
        # of high leverage all are.
        left = 1.0 - rows.leverage(solved.free_inverse)
        excess = np.where(left > _ROUNDING, left, 1.0) ** -self.power - 1.0
        squares = rows.stands_for * (rows.weights * rows.first) ** 2
        return Sandwich(bread, filling + gram(rows.x, squares * excess))


class HC3(HC2):
    """Each squared residual over `(1 - h)**2`, which is close to the jackknife."""

    name = "hc3"
    power = 2
