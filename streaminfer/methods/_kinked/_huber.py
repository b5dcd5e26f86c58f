"""Huber's loss, solved together with its scale.

The scale is the residuals' median size over that of a standard normal, as in statsmodels' `RLM`. A row counts
towards that median only by the side of it that it is on, so the median is a kink like the loss's own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array, gram, quadratic_forms
from streaminfer.constraints._base import BoundConstraints
from streaminfer.families._huber import Huber
from streaminfer.inference._rank import whiten
from streaminfer.methods._kinked._kink import (
    Kink,
    Solution,
    positive_part,
    some_gram,
    typical,
    weighted_quantile,
)
from streaminfer.methods._kinked._state import Folded, KinkedState, Precision
from streaminfer.methods._newton._solver import Quadratic, minimise

NORMAL_MEDIAN_SIZE = 0.6744897501960817
_MOST_ROUNDS = 60


def _least_scale(y: Array) -> float:
    """If most rows can be fitted exactly the scale has no floor but this, and the fit is the median's."""
    middle = np.median(y[:: 1 + len(y) // 2000])
    return max(2e-15 * typical(np.abs(y)), 1e-9 * typical(np.abs(y - middle)), 1e-30)


@dataclass(frozen=True)
class HuberKink(Kink):
    """The marks are for rows below, between and above the kinks, and under and over the median size."""

    threshold: float

    marks = 5

    def at(self, state: KinkedState) -> Solution:
        rows, limit = state.sample.rows, self.threshold * state.scale
        residuals = rows.y - rows.x @ state.theta
        return Solution(state, residuals, np.clip(-residuals, -limit, limit), state.total)

    def solve(
        self, state: KinkedState, constraints: BoundConstraints | None, rough: bool = False
    ) -> Solution:
        folded = state.total
        solution = self._alternated(state, folded, constraints, rough)
        if not state.folded or self._is_sound(solution):
            return solution
        # So many rows have changed sides that the error in the folded curvature outweighs the sample's own.
        alone = self._alternated(state, folded * 0.0, constraints, True)
        hessian = positive_part(folded.hessian, state.design)
        convex = replace(
            folded, hessian=hessian, pull=folded.pull + (folded.hessian - hessian) @ alone.state.theta
        )
        solution = self._alternated(alone.state, convex, constraints, rough)
        return replace(solution if solution.converged else alone, sample_only=True)

    def has_no_scale(self, solution: Solution) -> bool:
        """Whether the scale has fallen to its floor, or as near to it as the solver can tell."""
        return solution.state.scale <= 10 * _least_scale(solution.state.sample.rows.y)

    def through_ties(self, solution: Solution) -> Array:
        """The limit of a fit that has no scale: the plane through the rows between the kinks."""
        x, inside = solution.state.sample.rows.x, self._inside(solution) * 1.0
        return solution.state.theta + whiten(gram(x, inside)).inverse @ (x.T @ (inside * solution.residuals))

    def _is_sound(self, solution: Solution) -> bool:
        basis = solution.rank.basis
        return (
            solution.converged
            and np.linalg.eigvalsh(basis.T @ self._hessian(solution) @ basis).min(initial=0) > -1e-6
        )

    def _alternated(
        self, state: KinkedState, folded: Folded, constraints: BoundConstraints | None, rough: bool
    ) -> Solution:
        """The coefficients at a scale and the scale at those coefficients, in turn until they agree."""
        rows, theta = replace(state.sample.rows, weight=state.sample.mass), state.theta
        tolerance = 0.02 * math.sqrt(state.mean_weight / state.weight) if rough else 1e-8
        sizes = np.abs(rows.y - rows.x @ theta)
        least = _least_scale(rows.y)
        scale, last = max(self._scale(sizes, rows.weights, folded.balance), least), None
        if scale == least:
            scale = max(typical(sizes), least)
        for _ in range(_MOST_ROUNDS):
            quadratic = Quadratic(
                theta, folded.hessian, scale * folded.slope + folded.pull + folded.hessian @ theta
            )
            found = minimise(
                Huber(self.threshold, scale), rows, quadratic, theta, constraints, tolerance=tolerance
            )
            sizes = np.abs(rows.y - rows.x @ found.theta)
            if not sizes.max() < 1e6 * (np.abs(rows.y).max() + scale):
                return replace(self.at(state), converged=False)
            theta = found.theta
            change = math.log(max(self._scale(sizes, rows.weights, folded.balance), least) / scale)
            if abs(change) <= tolerance:
                break
            # Turns that shrink by a steady ratio are summed at once (Aitken's rule).
            ratio = 0.0 if last is None else min(max((change - last[0]) / last[1] + 1, -1.0), 0.8)
            step = min(max(change / (1 - ratio), -3.0), 3.0 + max(change, 0.0))
            last = change, step
            scale = max(scale * math.exp(step), least)
        if constraints is None:
            theta = state.theta + self.at(state).identified(theta - state.theta)
        solution = self.at(replace(state, theta=theta, scale=scale))
        return replace(solution, folded=folded, converged=found.converged and abs(change) < 1e-2)

    @staticmethod
    def _scale(sizes: Array, mass: Array, balance: float) -> float:
        return float(weighted_quantile(sizes, mass, mass.sum() / 2 + balance)) / NORMAL_MEDIAN_SIZE

    def _inside(self, solution: Solution) -> Array:
        return np.abs(solution.residuals) <= self.threshold * solution.state.scale

    def _hessian(self, solution: Solution) -> Array:
        sample = solution.state.sample
        return solution.folded.hessian + gram(
            sample.rows.x, sample.mass * np.maximum(self._inside(solution), 1e-6)
        )

    def _scale_slope(self, solution: Solution) -> float:
        """How far the scale moves for each unit of weight that crosses the median size."""
        state, mass = solution.state, solution.state.sample.mass
        step = max(math.sqrt(state.squared_weight), 5 * float(np.median(mass)))
        below = mass.sum() / 2 + solution.folded.balance + np.array([-step, step])
        low, high = weighted_quantile(np.abs(solution.residuals), mass, below)
        return float(high - low) / (2 * step * NORMAL_MEDIAN_SIZE)

    def filling(self, solution: Solution) -> Array:
        return positive_part(solution.score_moment, solution.state.design)

    def precision(self, solution: Solution) -> Precision:
        state, filling, hessian = solution.state, self.filling(solution), self._hessian(solution)
        sample, widths = state.sample, np.zeros(len(state.sample))
        for _ in range(_MOST_ROUNDS):
            inverse = solution.inverse(hessian)
            covariance = inverse @ filling @ inverse
            last, widths = widths, self._bandwidths(solution, covariance, slice(None))
            if np.allclose(widths, last, rtol=0.02, atol=0.02 * state.scale):
                break
            inside = self._chance_inside(solution, widths, slice(None))
            hessian = solution.folded.hessian + gram(sample.rows.x, sample.mass * inside)
        error = self._scale_slope(solution) * math.sqrt(state.squared_weight) / 2
        return Precision(hessian, covariance, error, state.n, state.weight)

    def second(self, solution: Solution, precision: Precision, rows: slice) -> Array:
        return self._chance_inside(solution, self._bandwidths(solution, precision.covariance, rows), rows)

    def _bandwidths(self, solution: Solution, covariance: Array, rows: slice) -> Array:
        """What each row needs to widen the span between the kinks to two standard errors of the fit each way.

        Mostly that is zero. But a group much noisier than the scale has only a few rows between the kinks,
        and their count is too rough a Hessian. Its fit is like a median's, and needs a density too.
        """
        variances = quadratic_forms(solution.state.sample.rows.x[rows], covariance)
        if self.has_no_scale(solution):
            return np.zeros(len(variances))
        widths = np.sqrt(np.maximum(4 * variances - (self.threshold * solution.state.scale) ** 2, 0.0))
        return np.minimum(widths, np.abs(solution.residuals).max())

    def _chance_inside(self, solution: Solution, widths: Array, rows: slice) -> Array:
        """Each row's chance to lie between the kinks, if normal noise of these `widths` moved it."""
        from scipy.special import ndtr

        limit, sizes = self.threshold * solution.state.scale, np.abs(solution.residuals[rows])
        chances, wide = (sizes <= limit).astype(float), widths > 0
        sizes, widths = sizes[wide], widths[wide]
        chances[wide] = ndtr((limit - sizes) / widths) - ndtr((-limit - sizes) / widths)
        return chances

    def distances(self, solution: Solution, precision: Precision) -> Array:
        sizes, scale = np.abs(solution.residuals), solution.state.scale
        variances = np.maximum(quadratic_forms(solution.state.sample.rows.x, precision.covariance), 1e-200)
        return np.minimum(
            *(
                np.abs(sizes - kink * scale) / np.sqrt(variances + (kink * precision.width) ** 2)
                for kink in (self.threshold, NORMAL_MEDIAN_SIZE)
            )
        )

    def fold(self, solution: Solution, weights: Array) -> Folded:
        rows, (below, inside, above, under, over) = solution.state.sample.rows, self.sides(solution).T
        return Folded(
            rows.x.T @ (weights * (below - above)) * self.threshold,
            -(rows.x.T @ (weights * inside * rows.y)),
            some_gram(rows.x, weights * inside),
            float(weights @ (over - under)) / 2,
        )

    def sides(self, solution: Solution) -> Array:
        residuals, inside = solution.residuals, self._inside(solution)
        over = np.abs(residuals) > NORMAL_MEDIAN_SIZE * solution.state.scale
        sides = [~inside & (residuals < 0), inside, ~inside & (residuals > 0), ~over, over]
        return np.array(sides, dtype=float).T

    def doubt(self, solution: Solution) -> Array:
        sample, first, limit = solution.state.sample, solution.first, self.threshold * solution.state.scale
        if not sample.marks.any():
            return np.zeros_like(solution.state.design)
        squares, (below, inside, above, under, over) = sample.rows.weights**2, sample.marks.T
        moved = (
            below * (first - limit) ** 2
            + inside * (first + solution.residuals) ** 2
            + above * (first + limit) ** 2
        )
        sides = self.sides(solution).T
        crossed = float(squares @ (under * sides[4] + over * sides[3]))
        # An error in the scale acts through the rows beyond the kinks.
        lever = solution.folded.slope + self.threshold * (
            sample.rows.x.T @ (sample.mass * (sides[0] - sides[2]))
        )
        return some_gram(sample.rows.x, moved * squares) + np.outer(lever, lever) * (
            crossed * self._scale_slope(solution) ** 2
        )

    def step_rule(self, scale: float) -> tuple[float, float, float]:
        return 1.0, -self.threshold * scale, self.threshold * scale

    def smoothing(self, state: KinkedState) -> float:
        return state.scale
