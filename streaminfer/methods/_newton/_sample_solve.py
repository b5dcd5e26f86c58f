"""Damped Newton steps on a loss that offers its derivatives but not its value."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record
from streaminfer.constraints._base import BoundConstraints
from streaminfer.errors import CallableError
from streaminfer.families._base import SampleLoss
from streaminfer.inference._rank import whiten

_ITERATIONS = 40
_DAMPINGS = (1.0, *(2.0 * 4.0**k for k in range(25)))
_TOLERANCE = 1e-7  # In standard errors.
_FLAT = 1e-12  # In the correlation form of the Hessian, as is the next.
_FLAT_CURVATURE = 1e-4


@record("sample-sums")
class SampleSums:
    """The quadratic model of a sum of losses around `theta`, and the spread of its samples."""

    theta: Array
    gradient: Array
    hessian: Array
    score_moment: Array
    weight: float
    square_weight: float
    powers: Array
    """For each parameter, the sums of `|H_jj|`, `H_jj^2` and `g_j^4`, which count its samples."""

    @staticmethod
    def empty(theta: Array) -> SampleSums:
        p = len(theta)
        return SampleSums(theta, np.zeros(p), np.zeros((p, p)), np.zeros((p, p)), 0.0, 0.0, np.zeros((3, p)))

    def added(self, gradient: Array, hessian: Array) -> SampleSums:
        """With one more sample, evaluated at `theta`."""
        curvature, square = hessian.diagonal(), gradient * gradient
        return SampleSums(
            self.theta,
            self.gradient + gradient,
            self.hessian + hessian,
            self.score_moment + gradient[:, None] * gradient,
            self.weight + 1.0,
            self.square_weight + 1.0,
            self.powers + (np.abs(curvature), curvature * curvature, square * square),  # noqa: RUF005
        )

    def __add__(self, other: SampleSums) -> SampleSums:
        return SampleSums(
            self.theta,
            self.gradient + other.gradient_at(self.theta),
            self.hessian + other.hessian,
            self.score_moment + other.score_moment,
            self.weight + other.weight,
            self.square_weight + other.square_weight,
            self.powers + other.powers,
        )

    def faded(self, factor: float) -> SampleSums:
        if factor == 1.0:
            return self
        return SampleSums(
            self.theta,
            factor * self.gradient,
            factor * self.hessian,
            factor**2 * self.score_moment,
            factor * self.weight,
            factor**2 * self.square_weight,
            self.powers * [[factor], [factor**2], [factor**4]],
        )

    def gradient_at(self, theta: Array) -> Array:
        return self.gradient + self.hessian @ (theta - self.theta)

    def at(self, theta: Array) -> SampleSums:
        """The same model, written around another point."""
        rest = (self.hessian, self.score_moment, self.weight, self.square_weight, self.powers)
        return SampleSums(theta, self.gradient_at(theta), *rest)

    @property
    def score_variance(self) -> Array:
        """The variance of `gradient`."""
        mean = self.gradient / self.weight
        return self.score_moment - self.square_weight * np.outer(mean, mean)


@dataclass(frozen=True)
class SampleObjective:
    """The quadratic model of earlier samples plus the exact loss of `samples`, each `fade` times the next."""

    loss: SampleLoss
    prior: SampleSums
    samples: Sequence[Any]
    fade: float = 1.0
    constraints: BoundConstraints | None = None
    random: bool = False

    @property
    def weights(self) -> Array:
        return self.fade ** np.arange(len(self.samples) - 1.0, -1.0, -1.0)

    def gradients(self, theta: Array) -> Array:
        return np.array([self.loss.gradient(theta, z) for z in self.samples])

    def slope(self, theta: Array, gradients: Array, step: Array) -> float:
        return float((self.weights @ gradients + self.prior.gradient_at(theta)) @ step)

    def sums(self, theta: Array, gradients: Array) -> SampleSums:
        weights = self.weights
        hessian, curvatures = np.zeros((len(theta), len(theta))), np.empty_like(gradients)
        for index, z in enumerate(self.samples):
            own = weights[index] * self.loss.hessian(theta, z)
            hessian += own
            curvatures[index] = own.diagonal()
        scores = gradients * weights[:, None]
        powers = np.array([np.abs(curvatures), curvatures**2, scores**4]).sum(axis=1)
        total, squares = float(weights.sum()), float(weights @ weights)
        return (
            SampleSums(theta, scores.sum(axis=0), hessian, scores.T @ scores, total, squares, powers)
            + self.prior
        )


@np.errstate(all="ignore")  # Trial points may leave the domain of the user's function.
def solve(objective: SampleObjective, theta: Array) -> tuple[SampleSums, bool]:
    """The sums at the minimiser, or at the last point reached, and whether it is the minimiser."""
    sums = objective.sums(theta, objective.gradients(theta))
    if objective.constraints is not None:
        feasible = _proximal_point(_convex(sums), np.zeros(len(theta)), theta, objective.constraints)
        if not np.array_equal(feasible, theta):
            try:
                sums = objective.sums(feasible, objective.gradients(feasible))
            except CallableError:
                return sums, False
    rank = _rank(sums)
    for _ in range(_ITERATIONS):
        target = minimum(sums, objective.constraints)
        step = target - sums.theta
        noise = np.sqrt(max(step @ sums.score_variance @ step, 0.0))
        tolerance = 2.0 + np.sqrt(len(theta)) if objective.random else _TOLERANCE
        gain = abs(sums.gradient @ step)
        if objective.constraints is not None:
            # The gradient across the constraints is large, so the rounding of their values shows as a gain.
            gain -= 1e-11 * np.abs(sums.gradient) @ np.abs(sums.theta)
        if gain <= tolerance * noise or _negligible(step, sums.theta):
            # On the way to infinity the derivatives round to zero, which looks like arrival but for the rank.
            return sums, _rank(sums) >= rank or objective.constraints is not None
        better = _descend(objective, sums, target)
        if better is None:
            return sums, bool(gain <= 1e-3 * noise)
        sums = better
    return sums, False


def minimum(sums: SampleSums, constraints: BoundConstraints | None) -> Array:
    """The minimiser of the quadratic model; where it has none, a point downhill."""
    convex = _convex(sums)
    theta = _proximal_point(convex, sums.gradient, sums.theta, constraints)
    if constraints is None or convex is sums.hessian:
        return theta
    # The constraints may supply the curvature that the loss lacks: minimise convex upper bounds in turn.
    first, move = theta, theta - sums.theta
    size = move @ convex @ move
    for _ in range(100):
        following = _proximal_point(convex, sums.gradient_at(theta), theta, constraints)
        move, theta = following - theta, following
        if move @ convex @ move > 4 * size:
            return first
        if move @ convex @ move <= 1e-8 * size or _negligible(move, theta):
            break
    return theta


def _descend(objective: SampleObjective, sums: SampleSums, target: Array) -> SampleSums | None:
    for theta in _candidates(sums, target, objective.constraints):
        step = theta - sums.theta
        if _negligible(step, theta):
            break
        slack = 3.0 * np.sqrt(max(step @ sums.score_variance @ step, 0.0)) if objective.random else 0.0
        try:
            gradients = objective.gradients(theta)
            slope = objective.slope(theta, gradients, step)
            if slope > slack:
                # Along a convex path, the slopes at the middle and at the end bound the change in the loss.
                middle = theta - step / 2
                slope += objective.slope(middle, objective.gradients(middle), step)
            if slope <= slack:
                return objective.sums(theta, gradients)
        except CallableError:
            continue  # The step left the loss's domain.
    return None


def _candidates(sums: SampleSums, target: Array, constraints: BoundConstraints | None) -> Iterator[Array]:
    yield target
    convex = _convex(sums)
    for damping in _DAMPINGS[constraints is None :]:
        yield _proximal_point(damping * convex, sums.gradient, sums.theta, constraints)


def _proximal_point(
    metric: Array, gradient: Array, theta: Array, constraints: BoundConstraints | None
) -> Array:
    if constraints is None:
        scale = np.sqrt(metric.diagonal())
        return theta - np.linalg.solve(metric / scale / scale[:, None], gradient / scale) / scale
    from streaminfer.constraints._solve import minimise_quadratic

    return minimise_quadratic(metric, gradient, theta, constraints).theta


def _convex(sums: SampleSums) -> Array:
    """The Hessian itself if it is positive definite, and else an upper bound on it that is."""
    diagonal = np.abs(sums.hessian.diagonal())
    # With no curvature to go by, a step is given the length of the parameter.
    pull = np.sqrt(sums.weight * sums.score_moment.diagonal()) / (1.0 + np.abs(sums.theta))
    scale = np.sqrt(np.where(diagonal > 1e-200, diagonal, np.where(pull > 1e-200, pull, 1.0)))
    values, vectors = np.linalg.eigh(sums.hessian / scale / scale[:, None])
    flat = _FLAT * max(np.abs(values).max(), 1.0)
    if values[0] > flat:
        return sums.hessian
    vectors *= scale[:, None]
    return (
        vectors * np.where(np.abs(values) > flat, np.abs(values), flat / _FLAT * _FLAT_CURVATURE)
    ) @ vectors.T


def _rank(sums: SampleSums) -> int:
    return whiten(sums.hessian).basis.shape[1]


def _negligible(step: Array, theta: Array) -> bool:
    return bool((np.abs(step) <= 1e-13 * np.abs(theta) + 1e-15 * np.abs(theta).max() + 1e-300).all())
