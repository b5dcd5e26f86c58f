"""Predictions between solves: an implicit step for each row, in the metric of the last solution."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, Block, packed
from streaminfer._loops import twinned
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem, add_rows, loaded_row
from streaminfer.methods._kinked._kink import Kink
from streaminfer.methods._kinked._state import KinkedState
from streaminfer.methods._newton._tracker import tangent


class KinkedTracker:
    """The estimate after `state` and the rows since. It is a cache, and so is changed in place."""

    def __init__(
        self, kink: Kink, state: KinkedState, rows: Block, problem: Problem, lead: int, origin: Array
    ) -> None:
        """Single rows will come as doubles for the columns from `lead` on, with `origin` yet to subtract."""
        known, half_life = state.precision, problem.setup.half_life
        self.theta = state.theta.copy()
        hessian = np.zeros_like(state.design) if known is None else known.hessian / known.weight
        metric = packed(tangent(whiten(hessian).inverse, state.theta, problem))
        squares = np.where((hessian.diagonal() == 0) & (problem.constraints is None), 0.0, -1.0)
        fading = 1.0 if half_life is None else 0.5 ** (1 / half_life)
        gain = float(np.sum(metric * state.design)) / max(state.squared_weight * problem.width, 1e-300)
        total, rule = np.array([state.weight], dtype=float), kink.step_rule(state.scale)
        shared = metric, self.theta, squares, total, fading, gain, rule

        add_rows(KinkedWalker(0, np.zeros(problem.width), *shared).add, rows)
        walker = KinkedWalker(lead, packed(origin), *shared)
        self.at, self.add = walker.at, walker.add


@twinned
class KinkedWalker:
    """The `at` and `add` of a tracker, which change its arrays in place. Its twin is in `_loops/_kinked.c`.

    `metric` is the inverse Hessian of a unit of weight, and steps divide it by `total[0]`, all the weight so
    far. Columns that the last solution knew nothing of are learned one by one, each from its own rows:
    `squares` holds their weighted sums of squares, and -1 for other columns. `rule` is `Kink.step_rule`.
    """

    def __init__(
        self,
        lead: int,
        origin: Array,
        metric: Array,
        theta: Array,
        squares: Array,
        total: Array,
        fading: float,
        gain: float,
        rule: tuple[float, float, float],
    ) -> None:
        self._lead, self._origin, self._metric, self._theta = lead, origin, metric, theta
        self._squares, self._blind, self._total = squares, np.flatnonzero(squares >= 0), total
        self._fading, self._gain, self._rule = fading, gain, rule

    def at(self, data: bytes | bytearray, start: int, /) -> float:
        return float(loaded_row(data, start, self._lead, self._origin).dot(self._theta))

    def add(self, data: bytes | bytearray, start: int, y: float, weight: float, offset: float, /) -> bool:
        x, blind, squares = loaded_row(data, start, self._lead, self._origin), self._blind, self._squares
        self._total[0] = total = float(self._total[0]) * self._fading + weight
        if not weight:
            return True
        direction, residual = x.dot(self._metric), y - offset - float(x.dot(self._theta))
        if len(blind) and (values := x[blind]).any():
            first = values * (squares[blind] == 0)
            squares[blind] += weight * values**2
            if (novelty := first.dot(first)) > 0:
                self._theta[blind] += first * (residual / novelty)
                return True
            direction[blind] = self._gain * total * values / np.maximum(squares[blind], 1e-300)
        share, (give, lowest, highest) = weight / total, self._rule
        if (reach := share * float(x.dot(direction))) > 0:
            self._theta += direction * (share * min(max(residual / (give + reach), lowest), highest))
        return True
