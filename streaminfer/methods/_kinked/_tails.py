"""Intervals for a quantile fit where the normal approximation fails, by inverting the score test.

At the true coefficients each row lies above the fit with a known chance, so the summed score has a known
distribution whatever the target's. Tilting the loss by a critical value of that sum and solving again gives
the end of an interval (Parzen, Wei and Ying 1994); if the tilted loss has no minimum, there is no end. For
`y ~ 1` the ends are order statistics.

This is done along directions in which the estimate's errors are independent: for a model of groups, the
groups. A combination's margin is the root of the summed squares of its moves along them.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, field, replace

import numpy as np

from streaminfer._block import Array, quadratic_forms
from streaminfer.inference._inversion import Ends
from streaminfer.methods._kinked._program import Program, minimum

# With more rows than this beyond the fit, the symmetric interval covers as it should.
ENOUGH_BEYOND = 300
# Two programs are solved for each direction, which is too slow for more terms than this: see `_lines`.
MOST_TERMS = 50
# The symmetric interval is doubted if the score at its end is under this share of the critical value.
SHORTFALL = 0.75

UNBOUNDED = (
    "too few rows lie beyond the quantile to bound these terms, so their intervals are open on one side or "
    "both. Wait for more rows, pool rare levels, or take a quantile nearer the middle."
)


@dataclass(frozen=True)
class Directions:
    """Columns `moves` that are one standard error long, and along which the errors are independent."""

    moves: Array
    tilts: Array
    """For each, the slope along it that moves the estimate that far."""
    beyond: Array
    """For each, about how many rows lie beyond the fit among those that inform it."""
    skewness: Array
    """That of the standardised score."""
    jump: Array
    """How much one row's changing sides moves the standardised score."""
    crowding: Array
    """How many terms there are for each row beyond the fit, among the rows that inform it."""

    @staticmethod
    def of(
        program: Program, weights: Array, basis: Array, hessian: Array, filling: Array, design: Array
    ) -> Directions:
        """`basis` spans the free directions; `weights` are the rows' own, and `design` sums `w^2 x x'`."""
        values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
        basis = basis @ vectors / np.sqrt(np.maximum(values, max(1e-14 * values.max(initial=0.0), 1e-200)))
        variances, vectors = np.linalg.eigh(basis.T @ filling @ basis)
        basis, variance = basis @ vectors, program.quantile * (1 - program.quantile)
        plain = np.sqrt(np.maximum(variance * quadratic_forms(basis.T, design), 1e-300))
        thirds, sizes, fourths, crowding = np.zeros((4, basis.shape[1]))
        for start in range(0, len(weights), 2048):
            rows = slice(start, start + 2048)
            scores = (program.x[rows] @ (basis / plain)) * weights[rows, None]
            cubes, count = scores * scores * scores, variance * program.weights[rows] / weights[rows]
            thirds += count @ cubes
            sizes += count @ np.abs(cubes)
            fourths += count @ (cubes * scores)
            crowding += (count * np.vecdot(scores, scores)) @ (scores * scores)
        beyond, errors = 1 / np.maximum(fourths, 1e-300), np.sqrt(np.maximum(variances, 0.0))
        # A covariance made of observed scores sees no noise where no row has yet fallen beyond the fit.
        errors = np.maximum(errors, np.where(beyond < 20, 1.0, 1e-3) * plain)
        skewness = (1 - 2 * program.quantile) * thirds
        return Directions(basis * errors, errors**2, beyond, skewness, sizes, crowding)

    def critical(self, critical: float, sign: float) -> Array:
        """The score's own critical values, with Cornish and Fisher's term for skewness and half a jump."""
        skewed = critical + sign * self.skewness * (critical**2 - 1) / 6 + self.jump / 2
        return np.maximum(skewed, critical / 2)


def ends_at(estimate: float, margins: Array, std_error: float, critical: float) -> Ends:
    """The interval that reaches `margins` standard errors down and up."""
    below, above = (std_error * margins).tolist()
    # The statistic is taken to grow evenly from the estimate to the end that faces zero.
    deviate = critical * estimate / max(below if estimate > 0 else above, 1e-9 * std_error)
    return Ends(estimate - below, estimate + above, deviate)


@dataclass(frozen=True)
class ScoreInversion:
    program: Program
    """In units of the directions' moves."""
    first: Array
    directions: Directions
    covariance: Array
    tied: bool
    """Whether the target has ties at the fit. No margin is then less than the symmetric one."""
    _solved: dict[float, tuple[Array, Array] | None] = field(default_factory=dict)

    why_unbounded = UNBOUNDED

    @staticmethod
    def of(
        program: Program, first: Array, directions: Directions, covariance: Array, tied: bool
    ) -> ScoreInversion:
        """`first` holds the derivatives of the rows' losses at the estimate, where `program` begins."""
        moves = directions.moves
        x = program.x @ moves
        # Whatever slope the constraints leave at the estimate is taken out, so that the tests centre on it.
        slope, hessian = -(program.weights * first) @ x, moves.T @ program.hessian @ moves
        reduced = replace(program, x=x, slope=slope, hessian=hessian, origin=np.zeros(len(slope)))
        return ScoreInversion(reduced, first, directions, covariance, tied)

    def ends(self, row: Array, estimate: float, std_error: float, critical: float) -> Ends | None:
        margins = self.margins(row[None], critical)
        if margins is None or not row @ self.covariance @ row > 0:
            return None
        return ends_at(estimate, margins[:, 0], std_error, critical)

    def margins(self, rows: Array, critical: float) -> Array | None:
        if critical not in self._solved:
            self._solved[critical] = self._moves(critical)
        if (solved := self._solved[critical]) is None:
            return None
        moves, rays = solved
        own = np.sqrt(np.maximum(quadratic_forms(rows, self.covariance), 1e-300))
        along = moves @ ((rows @ self.directions.moves).T / own)
        if rays.any():
            along[rays] = np.where(np.abs(along[rays]) > 1e-4, np.copysign(np.inf, along[rays]), 0.0)
        margins = [np.linalg.norm(np.maximum(sign * along, 0.0).max(axis=0), axis=0) for sign in (-1, 1)]
        return np.maximum(margins, critical * self.tied)

    def _moves(self, critical: float) -> tuple[Array, Array] | None:
        """By sign and direction, the move to the tilted minimum, and whether it is a ray that has no end.

        None if the symmetric intervals will do.
        """
        directions, program = self.directions, self.program
        doubted = [
            k
            for k, beyond in enumerate(directions.beyond)
            if beyond < ENOUGH_BEYOND or not self._is_straight(k, critical)
        ]
        if not doubted:
            return None
        axes, errors = np.eye(len(directions.tilts)), np.linalg.norm(program.x, axis=1)
        moves, rays = critical * np.array([-axes, axes]), np.zeros((2, len(axes)), dtype=bool)
        for k, (side, sign) in itertools.product(doubted, enumerate((-1.0, 1.0))):
            size = float(directions.critical(critical, sign)[k])
            tilted = replace(program, slope=program.slope - sign * size * directions.tilts[k] * axes[k])
            found = minimum(tilted, 2 * size * np.abs(program.x[:, k]) + 0.5 * errors)
            if not found.bounded:
                moves[side, k], rays[side, k] = found.move / np.linalg.norm(found.move), True
            elif found.converged:
                moves[side, k] = found.move
        return moves, rays

    def _is_straight(self, k: int, critical: float) -> bool:
        """Whether the score grows as the Hessian says. It does not across a gap in the target's values."""
        program, shifts = self.program, self.program.x[:, k]
        for size in (-critical, critical):
            change = (program.residuals < size * shifts) - program.quantile - self.first
            grown = (program.weights * change) @ shifts / size + program.hessian[k, k]
            if grown < SHORTFALL * self.directions.tilts[k]:
                return False
        return True
