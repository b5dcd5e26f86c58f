"""The iterates of both methods, and our preconditioned steps: on a run of rows or samples, in any metric.

The paper keeps `z`, the weighted sum of the gradients, and takes `x = argmin <z, x> + |x|^2 / 2`. Kept here
instead are `x` and `force = -z - x`, the part of the sum that the constraints bear. The iterates are the
same, and the metric can change without moving them.
"""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record
from streaminfer.constraints._base import BoundConstraints
from streaminfer.constraints._bound import Bound, Group
from streaminfer.constraints._face import Face, eliminate
from streaminfer.constraints._solve import convexified, minimise_quadratic


@record("projected-dual")
class Dual:
    """The dual-averaging iterate. `active` marks the constraints that it lies on."""

    theta: Array
    force: Array
    active: Array


@record("projected-guard")
class Guard:
    """Sums over dual-averaging steps, of size alpha, that say where the Riemannian iterate may go."""

    total: Array
    """Of `alpha * theta`."""
    steps: float = 0.0
    squared_steps: float = 0.0
    squared_pulls: float = 0.0
    """Of the squared length of `alpha * gradient`."""

    def added(self, theta: Array, steps: float, squared_steps: float, squared_pull: float) -> Guard:
        return Guard(
            self.total + steps * theta,
            self.steps + steps,
            self.squared_steps + squared_steps,
            self.squared_pulls + squared_pull,
        )


@record("projected-iterates")
class Iterates:
    dual: Dual
    theta: Array
    """The iterate that is averaged: the Riemannian one, or else `dual.theta`."""
    guard: Guard
    manifold: Array
    """The constraints that the last Riemannian step held as equalities."""

    @staticmethod
    def at(theta: Array, constraints: BoundConstraints) -> Iterates:
        active, zeros = touching(constraints, theta, theta), np.zeros(len(theta))
        return Iterates(Dual(theta, zeros, active), theta, Guard(zeros), active)


class Run(Protocol):
    """Rows or samples, each with its step size alpha. `steps` and `squared_steps` sum over them."""

    @property
    def steps(self) -> float: ...

    @property
    def squared_steps(self) -> float: ...

    def descend(
        self, theta: Array, force: Array, metric: Array, constraints: BoundConstraints
    ) -> tuple[Array, Array]:
        """The feasible minimiser over `theta + d` of the run's loss `- force'd + d'metric d/2`, and the
        run's gradient there. Each row's loss counts alpha times."""


@dataclass(frozen=True)
class Expansion:
    """A run given by its gradient and Hessian at the point that it steps from."""

    steps: float
    squared_steps: float
    gradient: Array
    hessian: Array

    def descend(
        self, theta: Array, force: Array, metric: Array, constraints: BoundConstraints
    ) -> tuple[Array, Array]:
        stiffer = convexified(metric + self.hessian, np.diagonal(metric))
        landed = minimise_quadratic(stiffer, self.gradient - force, theta, constraints).theta
        return landed, self.gradient + (stiffer - metric) @ (landed - theta)


def touching(constraints: BoundConstraints, theta: Array, before: Array) -> Array:
    size = np.abs(constraints.jacobian(theta)) @ (np.abs(theta) + np.abs(before))
    return ~constraints.waiting & (constraints.equality | (constraints.value(theta) >= -1e-9 * size))


def face_of(constraints: BoundConstraints, theta: Array, active: Array, metric: Array) -> Face:
    rows = [*np.flatnonzero(constraints.equality), *np.flatnonzero(active & ~constraints.equality)]
    return eliminate(constraints.jacobian(theta), rows, np.sqrt(np.diagonal(metric)))


def pinned(constraints: BoundConstraints, active: Array) -> BoundConstraints:
    """The feasible part of the manifold on which the `active` constraints hold as equalities."""
    manifold = copy.copy(constraints)
    manifold.equality = constraints.equality | active
    return manifold


def tangent_space(constraints: BoundConstraints, theta: Array, active: Array) -> BoundConstraints:
    normals = constraints.jacobian(theta)[active]
    plane = Group([""] * len(normals), [True] * len(normals), (normals, -normals @ theta))
    return Bound([plane], np.eye(len(theta)))


def nearest(theta: Array, metric: Array, constraints: BoundConstraints) -> Array:
    return minimise_quadratic(metric, np.zeros(len(theta)), theta, constraints).theta


def relieved(dual: Dual, metric: Array, constraints: BoundConstraints) -> Dual:
    """Our safeguard: drop the force against curved equalities, which could carry `x` through their centre."""
    if not (constraints.equality & ~constraints.linear).any():
        return dual
    face = face_of(constraints, dual.theta, dual.active, metric)
    borne = (dual.force @ face.inverse) * ~constraints.equality[face.rows]
    return replace(dual, force=borne @ constraints.jacobian(dual.theta)[face.rows])


def dual_step(old: Iterates, run: Run, metric: Array, constraints: BoundConstraints) -> Iterates:
    """The preconditioned form of the paper's update (17)."""
    theta, pull = run.descend(old.dual.theta, old.dual.force, metric, constraints)
    force = old.dual.force - pull - metric @ (theta - old.dual.theta)
    dual = relieved(Dual(theta, force, touching(constraints, theta, old.dual.theta)), metric, constraints)
    scale = np.sqrt(np.diagonal(metric))
    length = float(pull / scale @ np.linalg.solve(metric / scale / scale[:, None], pull / scale))
    return replace(old, dual=dual, guard=old.guard.added(theta, run.steps, run.squared_steps, length))


def manifold_step(
    old: Iterates, run: Run, metric: Array, constraints: BoundConstraints, q: float
) -> Iterates:
    """The preconditioned form of the paper's Algorithm 1, with a ball in units of the gradients' size."""
    active, guard = old.dual.active, old.guard
    manifold, theta = pinned(constraints, active), old.dual.theta
    if np.array_equal(active, old.manifold):
        tangent = tangent_space(constraints, old.theta, active)
        theta = nearest(run.descend(old.theta, np.zeros(len(theta)), metric, tangent)[0], metric, manifold)
    if guard.steps:
        centre = guard.total / guard.steps
        unit = np.sqrt(guard.squared_pulls / guard.squared_steps)
        if not (theta - centre) @ metric @ (theta - centre) <= (3 * unit * guard.steps**-q) ** 2:
            theta = nearest(centre, metric, manifold)
    return replace(old, theta=theta, manifold=active)
