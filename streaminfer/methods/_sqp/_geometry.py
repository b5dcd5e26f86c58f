"""Equality constraints near a point: tangent and normal directions, and the way back to feasibility."""

from __future__ import annotations

import math

import numpy as np
from scipy.linalg import lapack

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.errors import CallableError
from streaminfer.methods._base import Problem

_RANK_TOLERANCE = 1e-10
_RESTORATION_STEPS = 200


class _Unconstrained:
    labels: tuple[str, ...] = ()
    equality = linear = waiting = np.zeros(0, dtype=bool)

    def value(self, theta: Array) -> Array:
        return np.zeros(0)

    def jacobian(self, theta: Array) -> Array:
        return np.zeros((0, len(theta)))

    def hessian(self, theta: Array, multipliers: Array) -> Array:
        return np.zeros((len(theta), len(theta)))


def constraints_of(problem: Problem) -> BoundConstraints:
    return _Unconstrained() if problem.constraints is None else problem.constraints


def values_at(constraints: BoundConstraints, trial: Array) -> Array:
    """The constraints at a trial point; NaN if a user's function takes it to be outside its domain."""
    try:
        return constraints.value(trial)
    except CallableError:
        return np.full(len(constraints.labels), np.nan)


def norm(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


def eigen(matrix: Array) -> tuple[Array, Array]:
    """`numpy.linalg.eigh` without its overhead, which at these sizes is most of its cost."""
    if not len(matrix):
        return np.zeros(0), matrix
    return lapack.dsyev(matrix)[:2]


def trust_shift(slopes: Array, curvatures: Array, radius: float) -> float:
    """The least shift that brings `slopes / (curvatures + shift)` within `radius` (Moré and Sorensen)."""
    shift = 0.0
    for _ in range(30):
        step = slopes / (curvatures + shift)
        length = norm(step)
        if not length > 1.001 * radius:
            break
        if radius < 1e-100:
            return math.inf
        unit = step / length
        shift += (length / radius - 1.0) / unit.dot(unit / (curvatures + shift))
    return shift


class Frame:
    """The singular value decomposition of a Jacobian of any rank.

    `tangent` and `normal` have orthonormal columns that span its null space and its row space. With
    `balance`, rows are first scaled to unit length by `weights`, so that their units do not matter.
    """

    def __init__(self, jacobian: Array, balance: bool = True) -> None:
        count, width = jacobian.shape
        self.jacobian = jacobian
        if not count:
            self.weights, self.singular, self.left = np.zeros(0), np.zeros(0), np.zeros((0, 0))
            self.normal, self.tangent = np.zeros((width, 0)), np.eye(width)
            return
        lengths = np.sqrt((jacobian * jacobian).sum(axis=1))
        if not lengths.sum() < math.inf:  # LAPACK must not see these; the step that follows is dropped.
            jacobian, lengths = np.zeros((count, width)), np.ones(count)
        elif not balance:
            lengths = np.ones(count)
        lengths[lengths < 1e-100] = 1.0
        self.weights = 1.0 / lengths
        left, singular, right, _ = lapack.dgesvd(jacobian * self.weights[:, None])
        rank = np.count_nonzero(singular > _RANK_TOLERANCE * singular[0])
        self.singular, self.left = singular[:rank], left[:, :rank] * self.weights[:, None]
        self.normal, self.tangent = right[:rank].T, right[rank:].T

    def normal_step(self, values: Array, radius: float = math.inf) -> Array:
        """The shortest `v` that minimises `|values + J v|` within `radius`."""
        slopes, squares = values.dot(self.left) * self.singular, self.singular**2
        return -self.normal.dot(slopes / (squares + trust_shift(slopes, squares, radius)))

    def multipliers(self, gradient: Array) -> Array:
        """The least-squares solution of `gradient + J' multipliers = 0`."""
        return -self.left.dot(gradient.dot(self.normal) / self.singular)


def restore(constraints: BoundConstraints, theta: Array, scale: Array | None = None) -> Array:
    """A feasible point near `theta` in units of `1 / scale`, or else a stationary point of the violation."""
    scale = np.ones(len(theta)) if scale is None else scale
    values = constraints.value(theta)
    radius = math.inf if constraints.linear.all() else max(1.0, norm(theta * scale))
    for _ in range(_RESTORATION_STEPS):
        jacobian = constraints.jacobian(theta) / scale
        if not values.any() or not np.isfinite(jacobian).all():
            break
        frame = Frame(jacobian)
        violation = norm(frame.weights * values)
        while True:
            step = frame.normal_step(values, radius)
            length = norm(step)
            promised = violation - norm(frame.weights * (values + jacobian @ step))
            if not (length > 1e-15 * norm(theta * scale) and promised > 1e-12 * violation):
                return theta
            trial = theta + step / scale
            reached = values_at(constraints, trial)
            share = (violation - norm(frame.weights * reached)) / promised
            if share > 0.1:
                break
            radius = length / 4
        theta, values, radius = trial, reached, max(radius, 2 * length) if share > 0.7 else length
    return theta
