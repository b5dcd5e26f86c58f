"""The score test's intervals for a quantile fit of many terms, with no program to solve.

Each direction of `_tails` is searched with the others held still, which takes one sort. For a model of groups
that gives the same ends. Elsewhere it is an approximation, so no margin is less than the symmetric one.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._inversion import Ends
from streaminfer.methods._kinked._program import Program
from streaminfer.methods._kinked._tails import ENOUGH_BEYOND, SHORTFALL, UNBOUNDED, Directions, ends_at

# A row that moves by under this share of a typical row's move belongs to another direction.
_FAINT = 0.01
# Fewer terms than this for each row beyond the fit need no allowance.
_ROOMY = 0.02


@dataclass(frozen=True)
class LineInversion:
    program: Program
    """It begins at the estimate."""
    first: Array
    """The derivatives of the rows' losses there."""
    directions: Directions
    _solved: dict[float, Array] = field(default_factory=dict)

    why_unbounded = UNBOUNDED

    def ends(self, row: Array, estimate: float, std_error: float, critical: float) -> Ends | None:
        margins = self.margins(row[None], critical)
        return None if margins is None else ends_at(estimate, margins[:, 0], std_error, critical)

    def margins(self, rows: Array, critical: float) -> Array | None:
        if critical not in self._solved:
            count = len(self.directions.tilts)
            self._solved[critical] = np.array([self._lengths(k, critical) for k in range(count)]).T
        if ((lengths := self._solved[critical]) == critical).all():
            return None
        along = rows @ self.directions.moves
        along /= np.maximum(np.linalg.norm(along, axis=1, keepdims=True), 1e-150)
        endless, squares = np.isinf(lengths), np.where(np.isinf(lengths), 0.0, lengths**2)
        margins = np.zeros((2, len(rows)))
        # A combination that falls along a direction takes its lower margin from that direction's upper one.
        for part, sides in ((np.maximum(along, 0.0), [0, 1]), (np.maximum(-along, 0.0), [1, 0])):
            margins += squares[sides] @ (part**2).T
            margins[endless[sides] @ (part > _FAINT).T] = np.inf
        return np.maximum(np.sqrt(margins), critical)

    def _lengths(self, k: int, critical: float) -> list[float]:
        """How many standard errors the interval reaches down and up direction `k`."""
        directions, move = self.directions, self.directions.moves[:, k]
        shifts, weights = self.program.x @ move, self.program.weights
        sizes = np.abs(shifts)
        few = directions.beyond[k] < ENOUGH_BEYOND
        usual = (weights * sizes) @ sizes**2 / max(weights @ sizes**2, 1e-300)
        rows = np.flatnonzero(sizes > _FAINT * usual * few)
        # The fit passes through a row for each term, which leaves that many fewer to hold it in place.
        crowding = directions.crowding[k]
        least = critical * (math.sqrt(1 + crowding) if crowding > _ROOMY else 1.0)
        lengths = []
        for sign in (-1.0, 1.0):
            goal = float(directions.critical(critical, sign)[k] * directions.tilts[k])
            length = self._search(rows, sign * shifts[rows], float(move @ self.program.hessian @ move), goal)
            lengths.append(max(length, least) if few or length * SHORTFALL > critical else least)
        return lengths

    def _search(self, rows: Array, shifts: Array, curvature: float, goal: float) -> float:
        """The multiple of the `shifts` of these `rows` at which the score has grown by `goal`."""
        program = self.program
        residuals, weights = program.residuals[rows], program.weights[rows]
        # Of the rows on the fit, the other directions would keep all but one there.
        on = residuals == 0
        held = (weights * shifts * ((shifts > 0) - program.quantile - self.first[rows]))[on]
        goal -= float(held[np.argmax(np.abs(shifts[on]))]) if on.any() else 0.0
        if goal <= 0:
            return 0.0
        ahead = residuals * shifts > 0
        times, gains = residuals[ahead] / shifts[ahead], (weights * np.abs(shifts))[ahead]
        if gains[soon := times < 10].sum() >= goal:
            times, gains = times[soon], gains[soon]
        order = np.argsort(times)
        times, grown = np.append(times[order], np.inf), np.append(0.0, np.cumsum(gains[order]))
        if curvature <= 0:
            return float(times[np.searchsorted(grown[1:], goal)])
        crossed = np.searchsorted(grown[1:] + curvature * times[:-1], goal)
        return float(min(times[crossed], (goal - grown[crossed]) / curvature))
