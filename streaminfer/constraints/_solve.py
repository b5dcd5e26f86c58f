"""The minimiser of a convex quadratic under any constraints: a Newton step, or a projection."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.constraints._program import Program, Step
from streaminfer.errors import CallableError

_MOST_ITERATIONS = 150
_MOST_RESCALINGS = 40
_MOST_STALLS = 4
_SCATTERED_STARTS = 4


@dataclass(frozen=True)
class Solution:
    """If no point was found that meets the constraints, `theta` is the minimiser without them.

    `multipliers` are in the quadratic's units. Of constraints that repeat each other, the first alone is
    `active` and has a multiplier.
    """

    theta: Array
    multipliers: Array
    active: Array
    feasible: bool


def minimise_quadratic(
    hessian: Array, gradient: Array, theta: Array, constraints: BoundConstraints, used: Array | None = None
) -> Solution:
    """Minimise `gradient'd + d'hessian d/2` over the `theta + d` that meet the constraints marked `used`.

    `hessian` is positive definite, in any units. Curved constraints take sequential quadratic steps from
    `theta`, and from other starts too unless the Lagrangian shows the first minimum to be the least.
    A user's function that raises is taken to be outside its domain there: this function never raises.
    """
    used = ~constraints.waiting if used is None else used & ~constraints.waiting
    none = np.zeros(len(used))
    with np.errstate(all="ignore"):
        for ridge in (0.0, 1e-12, 1e-6):
            with contextlib.suppress(np.linalg.LinAlgError):
                ridged = hessian + np.diag(ridge * np.diagonal(hessian)) if ridge else hessian
                return _Search(ridged, gradient, theta, constraints, used).run()
    return Solution(theta, none, none > 0, False)


def convexified(matrix: Array, diagonal: Array | float = 0.0) -> Array:
    """A symmetric matrix made positive definite. Its diagonal, or `diagonal` if larger, sets the units."""
    diagonal = np.maximum(diagonal, np.abs(np.diagonal(matrix)))
    scale = np.sqrt(np.where(diagonal > 1e-200, diagonal, 1.0))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    vectors *= scale[:, None]
    return (vectors * np.maximum(np.abs(values), 1e-10)) @ vectors.T


def violation(value: Array, equality: Array) -> Array:
    return np.where(equality, np.abs(value), np.maximum(value, 0.0))


class _Search:
    def __init__(
        self, hessian: Array, gradient: Array, theta: Array, constraints: BoundConstraints, used: Array
    ) -> None:
        self.hessian, self.gradient, self.theta = hessian, gradient, theta
        self.constraints, self.used = constraints, used
        self.equality = constraints.equality & used
        self.curved = used & ~constraints.linear
        self.scale = np.sqrt(np.maximum(np.diagonal(hessian), 1e-300))
        unit = hessian / self.scale / self.scale[:, None]
        self.free = theta - np.linalg.solve(unit, gradient / self.scale) / self.scale

    def run(self) -> Solution:
        best = None
        for turn, start in enumerate(self._starts()):
            found = self._descend(start)
            if found is not None and self._is_least(found):
                return found
            if found is not None and (best is None or self._lower(found.theta, best.theta)):
                best = found
            if turn and not self.curved.any():
                break
        none = np.zeros(len(self.used))
        return best or Solution(
            self.free if np.isfinite(self.free).all() else self.theta, none, none > 0, False
        )

    def _starts(self) -> Iterator[Array]:
        yield from (self.theta, self.free)
        directions = np.random.default_rng(0).standard_normal((_SCATTERED_STARTS, len(self.theta)))
        if self.curved.any():
            yield from self._along_the_constraints([np.abs(directions[0]), *directions])
        # At the centre of a sphere the constraint has no slope; outside its domain, no value.
        yield -self.theta
        yield np.abs(self.free) + np.abs(directions[0]) / self.scale
        yield np.abs(directions[0]) / len(self.theta)
        for k, direction in enumerate(directions):
            shift = direction * (np.abs(self.free) + 1 / self.scale)
            yield from (self.free + shift, self.free - shift) if k % 2 else (direction, -direction)

    def _along_the_constraints(self, points: list[Array]) -> Iterator[Array]:
        """The minimiser on the tangent at some point that meets the constraints, found without the loss.

        Where terms differ much in scale, the loss drags a search into a pole, as of `a/b = 2` at `b = 0`.
        The tangent of such a ratio is the constraint itself, and passes through the pole.
        """
        width = len(self.theta)
        for point in points:
            plain = _Search(np.eye(width), np.zeros(width), point, self.constraints, self.used)
            met = self._rescaled(point)
            if met is None and (found := plain._descend(point)) is not None:
                met = found.theta
            program = None if met is None else self._linearised(met, self._value(met))
            if program and (step := self._step(program, np.flatnonzero(self.equality), None)):
                yield met + step.step

    def _rescaled(self, point: Array) -> Array | None:
        """`point` with its signs kept and its sizes changed to meet the curved constraints, by Newton steps
        in the logarithms. These cross no pole, and reach `a/b = 1e9` as readily as `a/b = 2`."""
        for _ in range(_MOST_RESCALINGS):
            value = self._value(point)
            if (program := self._linearised(point, value)) is None:
                return None
            rows = self.curved & (self.equality | (value > 0))
            size = program.size[rows] + 1e-300
            if (np.abs(value[rows]) <= 1e-12 * size).all():
                return point
            step = np.linalg.lstsq(program.jacobian[rows] * point / size[:, None], -value[rows] / size)[0]
            point = point * np.exp(step / max(1.0, np.abs(step).max()))
        return None

    def _lower(self, point: Array, than: Array) -> bool:
        return self._rise(than, point - than) < -1e-9 * self._length(than - self.free) ** 2

    def _slope(self, point: Array) -> Array:
        return self.gradient + self.hessian @ (point - self.theta)

    def _rise(self, point: Array, step: Array) -> float:
        return float(step @ (self._slope(point) + self.hessian @ step / 2))

    def _length(self, step: Array) -> float:
        return float(np.sqrt(abs(step @ self.hessian @ step)))

    def _is_least(self, found: Solution) -> bool:
        if not found.multipliers[self.curved].any():
            return not found.active[self.curved].any()
        try:
            curved = self.hessian + self._curvature(found.theta, found.multipliers)
            flat = found.active & self.equality & ~self.curved
            jacobian = self.constraints.jacobian(found.theta)[flat]
            zeros = np.zeros(len(jacobian))
            Program(curved, self.gradient, jacobian, zeros, flat[flat], zeros, self.scale).solve()
        except (np.linalg.LinAlgError, CallableError):
            return False
        return True

    def _value(self, point: Array) -> Array:
        try:
            return np.where(self.used, self.constraints.value(point), 0.0)
        except CallableError:
            return np.full(len(self.used), np.nan)

    def _curvature(self, point: Array, multipliers: Array) -> Array:
        try:
            curvature = self.constraints.hessian(point, multipliers)
        except CallableError:
            return np.zeros_like(self.hessian)
        return curvature if np.isfinite(curvature).all() else np.zeros_like(self.hessian)

    def _linearised(self, point: Array, value: Array) -> Program | None:
        try:
            jacobian = np.where(self.used[:, None], self.constraints.jacobian(point), 0.0)
        except CallableError:
            return None
        if not (np.isfinite(jacobian).all() and np.isfinite(value).all()):
            return None
        size = np.abs(jacobian) @ np.abs(point) + np.abs(value)
        return Program(self.hessian, self._slope(point), jacobian, value, self.equality, size, self.scale)

    def _descend(self, point: Array) -> Solution | None:
        """A local minimum, by Newton steps on the Lagrangian.

        A step is shortened until it lowers the objective plus a penalty on absolute violations (l1 merit).
        """
        value = self._value(point)
        program = self._linearised(point, value)
        if program is None:
            return None
        guess = np.flatnonzero(self.used & (value >= -1e-9 * program.size))
        last = self._step(program, guess, None)
        if last is not None and not self.curved.any():
            return self._solution(point + last.step, last)
        penalties, stalls = np.zeros(len(value)), 0
        for _ in range(_MOST_ITERATIONS):
            if last is None:
                return None
            curvature = self._curvature(point, last.multipliers)
            last = self._step(program, last.active, curvature)
            if last is None:
                return None
            size = program.size + 1e-4 * np.abs(program.jacobian) @ np.abs(self.free)
            lengths = self._length(point - self.free), float(np.linalg.norm(point * self.scale))
            small = 1e-8 * min(lengths) + 1e-13 * max(lengths)
            met = (violation(value, self.equality) <= 1e-9 * size).all()
            if met and self._length(last.step) <= small:
                return self._solution(point + last.step, last)
            wanted = 1.5 * np.abs(last.multipliers)
            penalties = np.maximum(wanted, (penalties + wanted) / 2)
            moved = self._line_search(point, program, last, penalties)
            if moved is None:
                break
            # Next to the least violation of constraints that cannot hold, it no longer falls.
            before, after = violation(value, self.equality), violation(moved[1], self.equality)
            stalls += not met and bool((np.abs(after - before) <= 0.01 * before).all())
            if stalls > _MOST_STALLS:
                return None
            point, value = moved
            if (program := self._linearised(point, value)) is None:
                return None
        # Rounding, as of finite differences, may stop the search a little short.
        if met and last is not None and self._length(last.step) <= 1e4 * small:
            return self._solution(point, last)
        return None

    def _step(self, program: Program, guess: Array, curvature: Array | None) -> Step | None:
        """The step of `program` with as much of the curvature as leaves it convex.

        Far from a curved constraint its tangent may miss the others; it is then met only in part.
        """
        hessians = (
            [] if curvature is None else [self.hessian + share * curvature for share in (1, 0.9, 0.5, 0.1)]
        )
        values = [program.value]
        if self.curved.any():
            unmet = self.curved & (self.equality | (program.value > 0))
            values += [np.where(unmet, share, 1.0) * program.value for share in (0.3, 0.03)]
        for value in values:
            for hessian in (*hessians, self.hessian):
                try:
                    step = replace(program, hessian=hessian, value=value).solve(guess)
                except np.linalg.LinAlgError:
                    if hessian is self.hessian:
                        raise
                    continue
                if step is not None and np.isfinite(step.step).all():
                    return step
                break
        return None

    def _line_search(
        self, point: Array, program: Program, last: Step, penalties: Array
    ) -> tuple[Array, Array] | None:
        before = penalties @ violation(program.value, self.equality)
        predicted = penalties @ violation(program.value + program.jacobian @ last.step, self.equality)
        descent = min(program.gradient @ last.step + predicted - before, 0.0)
        allowance = 1e-14 * penalties @ program.size

        def accepted(step: Array, value: Array, length: float) -> bool:
            change = self._rise(point, step) + penalties @ violation(value, self.equality) - before
            return bool(np.isfinite(value).all() and change <= 1e-4 * length * descent + allowance)

        # A second-order correction bends the path along the constraints, where a straight one would creep.
        bend = None
        for length in 0.5 ** np.arange(60):
            step = length * last.step
            value = self._value(point + step)
            if accepted(step, value, length):
                return point + step, value
            if np.isfinite(value).all():
                if bend is None:
                    bend = self._corrector(program, last.active)
                step = step - bend @ (value - program.value - program.jacobian @ step)[last.active]
                value = self._value(point + step)
                if accepted(step, value, length):
                    return point + step, value
        return None

    def _corrector(self, program: Program, rows: Array) -> Array:
        return np.linalg.pinv(program.jacobian[rows] / self.scale) / self.scale[:, None]

    def _solution(self, point: Array, last: Step) -> Solution:
        active = np.zeros(len(self.used), dtype=bool)
        active[last.active] = True
        return Solution(point, last.multipliers, active, True)
