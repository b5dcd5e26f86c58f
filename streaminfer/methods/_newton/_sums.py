"""The sums that stand in for the rows folded in so far, each row taken at the estimate of its time."""

from __future__ import annotations

import operator
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array, padded
from streaminfer._records import record
from streaminfer.covariance._expansion import Expansion
from streaminfer.methods._newton._solver import Quadratic


@record("newton-totals")
class Totals:
    """Scalar sums over rows with weight w, first derivative g and second derivative h."""

    weight: float = 0.0
    squared_weight: float = 0.0
    curvature: float = 0.0
    """Of w h."""
    pearson: float = 0.0
    """Of w g^2, over the expected h if the family has a dispersion."""
    squared_score: float = 0.0
    """Of w^2 g^2."""

    def __add__(self, other: Totals) -> Totals:
        return Totals(*map(operator.add, vars(self).values(), vars(other).values()))

    def decayed(self, factor: float) -> Totals:
        powers = (1, 2, 1, 1, 2)
        return Totals(
            *(value * factor**power for value, power in zip(vars(self).values(), powers, strict=True))
        )

    @property
    def dispersion(self) -> float:
        """The ratio of the covariance to the inverse Hessian, were the noise the same everywhere."""
        return max(self.squared_score, 1e-300) / max(self.curvature, 1e-200)

    @property
    def mean_weight(self) -> float:
        return self.squared_weight / self.weight if self.weight else 1.0


@record("newton-sums")
class FoldedSums:
    """With row i folded in at t_i, its loss is replaced by its second-order expansion there.

    `gradient` is that of the summed expansions at `centre`, which keeps it small and so exact. `lag` is
    the sum of `(centre - t_i)' H_i (centre - t_i)`: how far the rows were folded in from where the
    estimate ended up. `lag_slope` is half its gradient.
    """

    centre: Array
    hessian: Array
    """The sum of the rows' Hessians."""
    gradient: Array
    score_moment: Array
    """The sum of each row's score times its transpose."""
    lag_slope: Array
    totals: Totals
    lag: float = 0.0
    residual_squares: float = 0.0
    """For least squares, the weighted sum of squared residuals at `centre`."""

    @staticmethod
    def empty(width: int) -> FoldedSums:
        vector, matrix = np.zeros(width), np.zeros((width, width))
        return FoldedSums(vector, matrix, vector, matrix, vector, Totals())

    @property
    def quadratic(self) -> Quadratic:
        return Quadratic(self.centre, self.hessian, self.gradient)

    def widened(self, width: int) -> FoldedSums:
        if width == len(self.centre):
            return self
        grown: dict[str, Any] = {
            k: padded(v, width) for k, v in vars(self).items() if isinstance(v, np.ndarray)
        }
        return replace(self, **grown)

    def moved(self, centre: Array) -> FoldedSums:
        step = centre - self.centre
        pull = self.hessian @ step
        return FoldedSums(
            centre,
            self.hessian,
            self.gradient + pull,
            self.score_moment,
            self.lag_slope + pull,
            self.totals,
            self.lag + float(step @ (2 * self.lag_slope + pull)),
            self.residual_squares + float(step @ (2 * self.gradient + pull)),
        )

    def of_rows(self, expanded: Expansion) -> FoldedSums:
        """The sums of rows that were expanded at `centre`, on their own."""
        rows, score, first, curvature = expanded.rows, expanded.score, expanded.first, expanded.curvature
        count, weight, squared_score = len(rows), rows.weight, float(expanded.squared_score.sum())
        pearson = squared_score if weight is None else float(score @ first)
        if expanded.family is not None and expanded.family.dispersed:
            pearson = float(rows.weights @ expanded.family.pearson(expanded.eta, first, 0.0)[0])
        totals = Totals(
            count if weight is None else float(weight.sum()),
            count if weight is None else float(weight @ rows.own_weights),
            count if curvature is None else float(curvature.sum()),
            pearson,
            squared_score,
        )
        hessian, score_moment, gradient = expanded.sums
        expanded.gradient = gradient
        return FoldedSums(
            self.centre,
            hessian,
            gradient,
            score_moment,
            np.zeros(len(self.centre)),
            totals,
            residual_squares=totals.pearson,
        )

    def __add__(self, other: FoldedSums) -> FoldedSums:
        """Both sets of rows; the two must have the same centre."""
        return FoldedSums(
            self.centre,
            self.hessian + other.hessian,
            self.gradient + other.gradient,
            self.score_moment + other.score_moment,
            self.lag_slope + other.lag_slope,
            self.totals + other.totals,
            self.lag + other.lag,
            self.residual_squares + other.residual_squares,
        )

    def decayed(self, factor: float) -> FoldedSums:
        """With every row's weight times `factor`."""
        return FoldedSums(
            self.centre,
            self.hessian * factor,
            self.gradient * factor,
            self.score_moment * factor**2,
            self.lag_slope * factor,
            self.totals.decayed(factor),
            self.lag * factor,
            self.residual_squares * factor,
        )

    def mapped(self, forward: Array, backward: Array) -> FoldedSums:
        """For the columns `x @ forward`, in which coefficients `theta` are `backward @ theta`."""
        return replace(
            self,
            centre=backward @ self.centre,
            hessian=forward.T @ self.hessian @ forward,
            gradient=self.gradient @ forward,
            score_moment=forward.T @ self.score_moment @ forward,
            lag_slope=self.lag_slope @ forward,
        )
