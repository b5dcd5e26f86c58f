"""A quadratic programme, by the dual active-set method of Goldfarb and Idnani.

Packaged solvers take absolute tolerances, which raw columns defeat. Every test here is relative.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._face import eliminate, exact_product

_ROUNDING = 1e-13


@dataclass(frozen=True)
class Step:
    """`active` are independent rows. A row that they imply is not among them, and has no multiplier."""

    step: Array
    multipliers: Array
    active: Array


@dataclass(frozen=True)
class Program:
    """Minimise `gradient'd + d'hessian d/2` where `value + jacobian d` is zero (`equality`) or below.

    `size` is that of the numbers which `value` was summed from, and `scale` that of each column.
    """

    hessian: Array
    gradient: Array
    jacobian: Array
    value: Array
    equality: Array
    size: Array
    scale: Array

    def solve(self, guess: Iterable[int] = ()) -> Step | None:
        """The minimiser, or None if the constraints contradict each other. `guess` are rows thought active.

        Raises `LinAlgError` if the Hessian is not positive definite on a face that is tried.
        """
        excused = np.zeros(len(self.value))
        system, step, multipliers = self._settle([*np.flatnonzero(self.equality), *guess])
        for turn in range(20 + 5 * len(self.value)):
            residual = self.value + self.jacobian @ step
            size = self.size + np.abs(self.jacobian) @ np.abs(step)
            excess = np.where(self.equality, np.abs(residual), residual)
            excess[system.rows] = 0.0
            violated = np.flatnonzero(excess > _ROUNDING * size + excused)
            if not len(violated):
                full = np.zeros(len(self.value))
                full[system.rows] = multipliers
                return Step(step, full, system.rows)
            if turn < 3:
                # Taking all at once is no sure progress, but it usually finds the answer.
                system, step, multipliers = self._settle([*system.rows, *violated])
                continue
            row = violated[np.argmax(excess[violated] / size[violated])]
            normal = np.sign(residual[row]) * self.jacobian[row]
            if system.implies(normal):
                inherited = np.abs(normal @ system.face.inverse) @ size[system.rows]
                if excess[row] <= 100 * _ROUNDING * (size[row] + inherited):
                    excused[row] = 2 * excess[row]
                    continue
            rows = self._make_room(system, multipliers, normal, excess[row])
            if rows is None:
                return None
            system, step, multipliers = self._settle([*rows, row])
        return None

    def _settle(self, rows: Iterable[int]) -> tuple[_System, Array, Array]:
        """The minimiser on the face of `rows`, less the inequalities that pull the wrong way."""
        while True:
            system = _System(self, rows)
            onto = -system.face.inverse @ self.value[system.rows]
            along, multipliers = system.respond(self.gradient + self.hessian @ onto)
            kept = self.equality[system.rows] | (multipliers >= 0)
            if kept.all():
                return system, onto + along, multipliers
            rows = system.rows[kept]

    def _make_room(self, system: _System, multipliers: Array, normal: Array, excess: float) -> Array | None:
        """The rows still active once a violated one's multiplier has grown enough to satisfy it."""
        while True:
            if system.implies(normal):
                rate, change = 0.0, -exact_product(normal, system.face.inverse)
            else:
                direction, change = system.respond(normal)
                rate = float(-normal @ direction)
            falling = np.flatnonzero(~self.equality[system.rows] & (change < 0))
            lengths = multipliers[falling] / -change[falling]
            if rate > 0 and excess <= rate * lengths.min(initial=np.inf):
                return system.rows
            if not len(falling):
                return None
            excess -= rate * lengths.min()
            full = np.zeros(len(self.value))
            full[system.rows] = multipliers + lengths.min() * change
            system = _System(self, np.delete(system.rows, falling[lengths.argmin()]))
            multipliers = full[system.rows]


class _System:
    """The KKT equations of one face."""

    def __init__(self, program: Program, rows: Iterable[int]) -> None:
        self.hessian = program.hessian
        self.face = eliminate(program.jacobian, dict.fromkeys(rows), program.scale)
        self.rows, tangent = self.face.rows, self.face.tangent
        factor = np.linalg.cholesky(tangent.T @ self.hessian @ tangent)
        diagonal = np.diagonal(factor)
        self.basis = tangent @ (np.linalg.inv(factor / diagonal[:, None]) / diagonal).T

    def implies(self, normal: Array) -> bool:
        return not exact_product(normal, self.face.tangent).any()

    def respond(self, force: Array) -> tuple[Array, Array]:
        """The move along the face, and the multipliers, that balance `force`."""
        move = -self.basis @ (force @ self.basis)
        return move, -(force + self.hessian @ move) @ self.face.inverse
