"""Which constraints are active at an estimate, and how the estimate responds to noise.

Both follow from the Karush-Kuhn-Tucker (KKT) conditions: at a constrained minimum, the loss's gradient is
balanced by those of the active constraints, each times its Lagrange multiplier.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.constraints._face import eliminate, exact_product
from streaminfer.constraints._feasibility import contradiction, quoted
from streaminfer.constraints._program import Program
from streaminfer.constraints._solve import convexified, minimise_quadratic, violation
from streaminfer.inference._diagnostics import variances
from streaminfer.inference._fit import ConstraintFit, Finding
from streaminfer.inference._rank import whiten

# An estimate this many standard errors from the constraints has not converged.
_FAR = 3.0


@dataclass(frozen=True)
class Local:
    """The problem near the estimate, with the constraints `rows` held as equalities.

    `basis basis'` is the inverse of the Lagrangian's Hessian along the directions that they leave free.
    `null` spans the free directions that have no curvature, and so are not identified.
    """

    count: int
    rows: Array
    tangent: Array
    basis: Array
    null: Array
    influence: Array
    saddle: bool

    def moves(self, normals: Array) -> Array:
        return np.count_nonzero(exact_product(normals, self.tangent), axis=1) > 0

    def multipliers(self, gradient: Array) -> Array:
        values = np.zeros(self.count)
        values[self.rows] = self.influence @ gradient
        return values

    def errors(self, moment: Array) -> Array:
        """The multipliers' standard errors for scores of this second moment; NaN outside `rows`."""
        errors = np.full(self.count, np.nan)
        errors[self.rows] = np.sqrt(np.maximum(variances(self.influence, moment), 0.0))
        return errors


@dataclass(frozen=True)
class Point:
    """The loss and the constraints at the estimate."""

    theta: Array
    hessian: Array
    gradient: Array
    constraints: BoundConstraints
    value: Array
    jacobian: Array
    size: Array
    diagonal: Array
    scale: Array

    @classmethod
    def at(
        cls,
        theta: Array,
        hessian: Array,
        gradient: Array,
        constraints: BoundConstraints,
        null: Array | None,
        scale: Array | None,
    ) -> Point:
        diagonal = np.abs(np.diagonal(hessian))
        if scale is None:
            scale = np.sqrt(np.where(diagonal > 1e-200, diagonal, 1.0))
        if null is not None and null.shape[1]:
            unit = np.linalg.qr(null * scale[:, None])[0]
            away = np.eye(len(theta)) - (unit / scale[:, None]) @ (unit.T * scale)
            diagonal = np.maximum(diagonal, diagonal @ away**2)
            hessian = away.T @ hessian @ away
        value, jacobian = constraints.value(theta), constraints.jacobian(theta)
        size = np.abs(jacobian) @ np.abs(theta) + np.abs(value)
        return cls(theta, hessian, gradient, constraints, value, jacobian, size, diagonal, scale)

    @property
    def feasibility(self) -> float:
        return float(violation(self.value, self.constraints.equality).max(initial=0.0))

    def rounding(self, noise: Array) -> Array:
        """The size below which a multiplier may be rounding error, or the pull of a method's weak ridge."""
        normals = np.linalg.norm(self.jacobian / self.scale, axis=1)
        return 1e-6 * np.sqrt(np.abs(np.diagonal(noise) / self.scale**2).max()) / normals

    def unsolved(self) -> ConstraintFit:
        unknown = np.full(len(self.value), np.nan)
        nothing = np.zeros(len(self.theta), dtype=bool)
        return ConstraintFit(
            self.constraints.labels, unknown, unknown, unknown > 0, self.feasibility, np.nan, nothing
        )

    def curvature(self, multipliers: Array) -> Array:
        return np.nan_to_num(self.constraints.hessian(self.theta, multipliers), posinf=0.0, neginf=0.0)

    def metric(self, multipliers: Array) -> Array:
        """The Lagrangian's Hessian made positive definite."""
        return convexified(self.hessian + self.curvature(multipliers), self.diagonal)

    def identify(self, active: Array | None, noise: Array) -> tuple[Array | None, Array, tuple[Finding, ...]]:
        """The active rows, or None if there can be no intervals; their multipliers; and any warning."""
        constraints, equality = self.constraints, self.constraints.equality
        multipliers = np.zeros(len(equality))
        findings: tuple[Finding, ...] = ()
        broken = np.flatnonzero(~(violation(self.value, equality) <= 1e-9 * self.size))
        if len(broken):
            metric = self.metric(multipliers)
            nearest = minimise_quadratic(metric, 0 * self.theta, self.theta, constraints)
            if not nearest.feasible:
                return None, multipliers, (contradiction(constraints, metric, self.theta),)
            gap = nearest.theta - self.theta
            far = (gap @ metric @ gap) ** 2 > _FAR**2 * abs(gap @ noise @ gap)
            if far and not (np.abs(self.value) <= 1e-6 * np.maximum(self.size, 1.0))[broken].all():
                message = f"The estimate is still far from meeting {quoted(constraints, broken)}."
                findings = (Finding("not-converged", message),)
        if not np.isfinite(self.size).all():
            rows = np.flatnonzero(~np.isfinite(self.size))
            message = (
                f"{quoted(constraints, rows)} has no derivative at the estimate, so there are no intervals."
            )
            return None, multipliers, (Finding("not-converged", message),)

        rows = np.flatnonzero(equality)
        curved = not constraints.linear.all()
        if active is not None:
            rows = np.append(rows, np.flatnonzero(active & ~equality))
        elif not equality.all():
            guess = np.flatnonzero(self.value >= -1e-9 * self.size)
            # What is broken is taken as just met, so that the linearised constraints can always hold.
            value = np.where(equality, 0.0, np.minimum(self.value, 0.0))
            for _ in range(2 if curved else 1):
                program = Program(
                    self.metric(multipliers),
                    self.gradient,
                    self.jacobian,
                    value,
                    equality,
                    self.size,
                    self.scale,
                )
                if (step := program.solve(guess)) is not None:
                    rows, multipliers = step.active, step.multipliers
        if curved:
            face = eliminate(self.jacobian, rows, self.scale)
            if not multipliers.any():
                multipliers[face.rows] = -self.gradient @ face.inverse
            multipliers = self.local(rows, multipliers).multipliers(self.gradient)
        return rows, multipliers, findings

    def local(self, rows: Array, multipliers: Array) -> Local:
        curvature = self.curvature(multipliers)
        lagrangian = self.hessian + curvature
        face = eliminate(self.jacobian, rows, self.scale)
        # Curvature is judged against that of the columns which a tangent is made of.
        parts = (self.diagonal + np.abs(np.diagonal(curvature))) @ face.tangent**2
        reduced = face.tangent.T @ lagrangian @ face.tangent
        split = whiten(reduced, np.sqrt(np.where(parts > 1e-200, parts, 1.0)))
        basis = face.tangent @ split.basis
        influence = (face.inverse.T @ lagrangian @ basis) @ basis.T - face.inverse.T
        saddle = bool((np.diagonal(split.null.T @ reduced @ split.null) < -1e-8).any())
        return Local(
            len(self.value), face.rows, face.tangent, basis, face.tangent @ split.null, influence, saddle
        )
