"""Predictions between solves: an implicit step for each row, in the metric of the last solution."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, Block, dense
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._kinked._kink import Kink
from streaminfer.methods._kinked._state import KinkedState
from streaminfer.methods._newton._tracker import tangent

_PIECE = 1024


class KinkedTracker:
    """The estimate after `state` and the rows since. It is a cache, and so is changed in place."""

    def __init__(
        self, kink: Kink, state: KinkedState, rows: Block, problem: Problem, lead: int, origin: Array
    ) -> None:
        """Single rows will come as doubles for the columns from `lead` on, with `origin` yet to subtract."""
        known, half_life = state.precision, problem.setup.half_life
        self.theta, self._step, self._scale = state.theta.copy(), kink.step, state.scale
        self._x, self._lead, self._origin = np.ones(problem.width), lead, origin
        hessian = np.zeros_like(state.design) if known is None else known.hessian / known.weight
        # The inverse Hessian of a unit of weight. Steps divide it by all the weight so far.
        self._metric = tangent(whiten(hessian).inverse, state.theta, problem)
        self._weight, self._fading = state.weight, 1.0 if half_life is None else 0.5 ** (1 / half_life)
        # Columns that the last solution knew nothing of are learned one by one, each from its own rows.
        self._blind = (
            np.flatnonzero(hessian.diagonal() == 0) if problem.constraints is None else np.zeros(0, int)
        )
        self._squares = np.zeros(len(self._blind))
        self._gain = float(np.sum(self._metric * state.design)) / max(
            state.squared_weight * problem.width, 1e-300
        )
        for start in range(0, len(rows), _PIECE):
            piece = rows[start : start + _PIECE]
            targets, weights = (piece.y - piece.offsets).tolist(), piece.weights.tolist()
            for x, y, weight in zip(np.ascontiguousarray(dense(piece.x)), targets, weights, strict=True):
                self._learn(x, y, weight)

    def _row(self, data: bytes | bytearray, start: int) -> Array:
        self._x[self._lead :] = np.frombuffer(data, count=len(self._x) - self._lead, offset=start)
        return self._x - self._origin

    def at(self, data: bytes | bytearray, start: int, /) -> float:
        return float(self._row(data, start).dot(self.theta))

    def add(self, data: bytes | bytearray, start: int, y: float, weight: float, offset: float) -> bool:
        self._learn(self._row(data, start), y - offset, weight)
        return True

    def _learn(self, x: Array, y: float, weight: float) -> None:
        self._weight = self._weight * self._fading + weight
        if not weight:
            return
        direction, residual = self._metric.dot(x), y - float(x.dot(self.theta))
        if len(self._blind) and (values := x[self._blind]).any():
            first = values * (self._squares == 0)
            self._squares += weight * values**2
            if first.any():
                self.theta[self._blind] += first * (residual / first.dot(first))
                return
            direction[self._blind] = self._gain * self._weight * values / np.maximum(self._squares, 1e-300)
        share = weight / self._weight
        if (reach := share * float(x.dot(direction))) > 0:
            self.theta += direction * (share * self._step(residual, reach, self._scale))
