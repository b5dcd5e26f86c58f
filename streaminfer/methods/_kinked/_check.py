"""The check loss of quantile regression, whose one kink is the fit itself."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array, gram, quadratic_forms
from streaminfer.constraints._base import BoundConstraints
from streaminfer.inference._rank import whiten
from streaminfer.methods._kinked import _density
from streaminfer.methods._kinked._kink import Kink, Solution, positive_part, some_gram, typical
from streaminfer.methods._kinked._program import Program, minimum
from streaminfer.methods._kinked._state import Folded, KinkedState, Precision
from streaminfer.methods._newton._solver import regular_inverse

# A row whose dual is this far inside its bounds lies on the fit.
_INSIDE = 1e-5


@dataclass(frozen=True)
class Check(Kink):
    quantile: float

    marks = 3

    def at(self, state: KinkedState) -> Solution:
        rows = state.sample.rows
        residuals = rows.y - rows.x @ state.theta
        # Rounding must not decide the side of a row that the fit passes through.
        sizes = np.abs(residuals)
        residuals[sizes <= 1e-15 * np.abs(rows.y) + 1e-9 * typical(sizes)] = 0.0
        first = ((residuals < 0) - self.quantile) * (residuals != 0)
        return Solution(state, residuals, first, state.total)

    def solve(
        self, state: KinkedState, constraints: BoundConstraints | None, rough: bool = False
    ) -> Solution:
        if constraints is None and not state.sample.rows.y.any():
            # Targets that are all zero give no unit by which to tell a small residual from none.
            state = replace(state, theta=np.zeros_like(state.theta))
        start, known = self.at(state), state.precision
        if (
            rough
            and constraints is None
            and known is not None
            and known.n
            and (near := self._stepped(start, known))
        ):
            return near
        reach = None
        if known is not None and constraints is None:
            errors = np.sqrt(np.maximum(quadratic_forms(state.sample.rows.x, known.covariance), 0.0))
            reach = np.where(errors > 0, 2 * errors, np.inf)
        found = minimum(self.program(start, constraints), reach)
        if not (found.bounded and found.converged) and state.folded:
            alone = self.solve(replace(state, folded={}), constraints)
            return replace(alone, state=replace(state, theta=alone.state.theta), sample_only=True)
        rows = state.sample.rows
        theta = state.theta + (start.identified(found.move) if constraints is None else found.move)
        residuals = rows.y - rows.x @ theta
        converged = found.bounded and found.converged
        before, after, size = (typical(np.abs(each)) for each in (start.residuals, residuals, rows.y))
        if converged and 0 < 1e-14 * size < after < 1e-5 * before:
            # The solver's tolerance came from residuals far larger than the noise.
            return self.solve(replace(state, theta=theta), constraints)
        on = (np.minimum(found.share, 1 - found.share) > _INSIDE) & converged
        # Rows that are merely very near the fit look the same to the dual, but do not vanish with the rest.
        on &= np.abs(residuals) <= 1e-4 * (typical(np.abs(residuals) * ~on) or np.inf)
        if constraints is None and on.any():
            x = rows.x[np.flatnonzero(on)]
            exact = theta + whiten(gram(x)).inverse @ (x.T @ residuals[on])
            # What is left of a coefficient that cancels is rounding.
            theta = np.where(np.abs(exact) > 1e-12 * np.abs(theta), exact, 0.0)
            residuals = rows.y - rows.x @ theta
        first = 1 - self.quantile - np.where(on, found.share, residuals > 0)
        return Solution(replace(state, theta=theta), residuals * ~on, first, start.folded, converged)

    def program(self, solution: Solution, constraints: BoundConstraints | None) -> Program:
        """The loss as a function of the move from `solution`."""
        sample, theta, folded = solution.state.sample, solution.state.theta, solution.folded
        slope = folded.slope + folded.pull + folded.hessian @ theta
        return Program(
            sample.rows.x,
            solution.residuals,
            sample.mass,
            self.quantile,
            slope,
            folded.hessian,
            theta,
            constraints,
        )

    def _stepped(self, solution: Solution, known: Precision) -> Solution | None:
        """After Newton steps in the expected Hessian, if they bring the scores' sum near enough to zero."""
        state = solution.state
        inverse = whiten(known.hessian).inverse * (known.weight / state.weight)
        metric = regular_inverse(state.design) / (self.quantile * (1 - self.quantile))
        gradient = solution.gradient
        for _ in range(3):
            solution = self.at(replace(state, theta=solution.state.theta - inverse @ gradient))
            gradient = solution.gradient
            if gradient @ metric @ gradient < 0.01 * len(gradient):
                return solution
        return None

    def filling(self, solution: Solution) -> Array:
        """What it is if the model is right, which holds however few rows lie beyond the fit.

        Where there are enough of those to show that it is larger, it is that.
        """
        state, variance = solution.state, self.quantile * (1 - self.quantile)
        beyond = variance * state.weight / state.mean_weight
        excess = positive_part(solution.score_moment - variance * state.design, state.design)
        return variance * state.design + excess * (beyond / (beyond + 20 * len(state.theta)))

    def precision(self, solution: Solution) -> Precision:
        return _density.precision(solution, self.filling(solution), self.doubt(solution))

    def second(self, solution: Solution, precision: Precision, rows: slice) -> Array:
        variances = quadratic_forms(solution.state.sample.rows.x[rows], precision.covariance)
        widths = np.maximum(2 * np.sqrt(np.maximum(variances, 0.0)), 1e-3 * precision.width)
        return _density.kernel(solution.residuals[rows], widths)

    def distances(self, solution: Solution, precision: Precision) -> Array:
        variances = quadratic_forms(solution.state.sample.rows.x, precision.covariance)
        return np.abs(solution.residuals) / np.sqrt(np.maximum(variances, 1e-200))

    def fold(self, solution: Solution, weights: Array) -> Folded:
        nothing = Folded.total((), len(solution.state.theta))
        return replace(nothing, slope=solution.state.sample.rows.x.T @ (weights * solution.first))

    def sides(self, solution: Solution) -> Array:
        return np.column_stack([np.ones(len(solution.first)), solution.first, solution.first**2])

    def doubt(self, solution: Solution) -> Array:
        sample, first = solution.state.sample, solution.first
        count, total, squares = sample.marks.T
        moved = count * first**2 - 2 * total * first + squares
        # Rows that tie with the fit hold it in place, whatever their weights.
        moved *= (moved > 1e-9 * count) & (solution.residuals != 0)
        return some_gram(sample.rows.x, moved * sample.rows.weights**2)

    def step_rule(self, scale: float) -> tuple[float, float, float]:
        return 0.0, self.quantile - 1, self.quantile

    def smoothing(self, state: KinkedState) -> float:
        return 1.0 if state.precision is None else state.precision.width
