"""One step with the safeguards, which make the three methods converge without tuning.

The start is made feasible. A pilot of a few samples measures the Hessian there. Each direction then
solves the quadratic model in the metric of the Lagrangian's Hessian, where the Lipschitz constants are
known, and the method's own rule gives the step size. A step is shortened until the models of the loss and
of the constraints hold along it, and is bent back to the constraints. The clock of beta_t all but stands
while steps are shortened or keep pointing one way. Near the solution, as beta_t falls, none of the limits
binds and the recursion is the published one.
"""

from __future__ import annotations

import dataclasses

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.methods._sqp._draws import next_draw, uniform
from streaminfer.methods._sqp._geometry import Frame, eigen, norm, restore, trust_shift, values_at
from streaminfer.methods._sqp._iterate import Direction, Iterate
from streaminfer.methods._sqp._rule import SQPRule
from streaminfer.methods._sqp._sketch import sketched

_FLATTEST = 1e-12  # Curvature below this share of the largest is rounding error.
_SLOW_TICK = 0.05
_SHORTEST_PILOT = 8
_CALM, _RESTLESS = 0.01, 0.25
_SAMPLES_A_PARAMETER = 20  # How many restless Hessians are averaged before their mean is trusted.


def start(iterate: Iterate, constraints: BoundConstraints) -> Iterate:
    theta = iterate.theta
    noise = np.random.default_rng(iterate.draw).uniform(0.5, 1.0, len(theta))
    nudged = theta + 1e-3 * np.maximum(np.abs(theta), 1.0) * noise
    with np.errstate(all="ignore"):
        # From a singular point, such as the centre of a sphere, no first-order step leads away.
        if is_singular(constraints, theta):
            theta = max(theta, nudged, key=lambda point: _rank(constraints, point))
        return dataclasses.replace(iterate, theta=restore(constraints, theta), piloting=True)


def is_singular(constraints: BoundConstraints, theta: Array) -> bool:
    return _rank(constraints, theta) < min(len(theta), len(constraints.labels))


def _rank(constraints: BoundConstraints, theta: Array) -> int:
    jacobian = constraints.jacobian(theta)
    return len(Frame(jacobian).singular) if np.isfinite(jacobian).all() else -1


def advance(
    method: SQPRule,
    old: Iterate,
    n: int,
    gradient: Array,
    hessian: Array,
    constraints: BoundConstraints,
) -> Iterate:
    if old.piloting:
        return _pilot(old, n, gradient, hessian, constraints)
    theta, scale, curved = old.theta, old.scale, not constraints.linear.all()
    beta = min(method._beta(old.clock), 1.0)
    fresh = min(max(2.0 / (old.clock + 1.0), beta * (1.0 - old.unrest)), 1.0)
    mean = old.hessian + fresh * (hessian - old.hessian)
    model = mean + constraints.hessian(theta, old.multipliers) if curved else mean

    # From here on, vectors are in units of 1 / scale.
    units = np.multiply.outer(scale, scale)
    model, slope = model / units, gradient / scale
    values, frame = constraints.value(theta), Frame(constraints.jacobian(theta) / scale)
    radius = max(1.0, norm(theta * scale))
    normal = frame.normal_step(values, radius)
    signed, axes = eigen(frame.tangent.T.dot(model).dot(frame.tangent))
    axes = frame.tangent.dot(axes)
    along = (slope + model.dot(normal)).dot(axes)
    stiffness = max(-signed[0], signed[-1], 1e-50) if len(signed) else 1.0
    curvatures = np.maximum(np.abs(signed), _FLATTEST * stiffness)
    shift = trust_shift(along, curvatures, radius / beta)
    curvatures, limited = curvatures + shift, shift > 0
    tangential = -axes.dot(along / curvatures)
    length = along.dot(along / curvatures)
    primal = tangential + normal
    dual = frame.multipliers(slope + model.dot(primal)) - old.multipliers

    draw, error = next_draw(old.draw), old.sketch_error
    distance = stiffness**0.5 * norm(normal)
    direction = Direction(length, distance**2, slope.dot(normal), distance, distance)
    alpha, merit = method._step_size(beta, uniform(draw), direction, old.merit)
    alpha = min(alpha, 1.0)
    if method._sketch_steps:
        # The paper's system, with the constraints recombined into orthogonal rows of the model's size.
        rows, definite = stiffness * frame.normal.T, model + (axes * (curvatures - signed)).dot(axes.T)
        dual = dual.dot(frame.jacobian).dot(frame.normal) / stiffness
        primal, dual, draw, miss = sketched(definite, rows, primal, dual, method._sketch_steps, draw)
        dual, error = -frame.multipliers(dual.dot(rows)), error + (miss - error) * 2 / (n + 2)

    move = tangential / scale
    excess = move.dot(hessian - mean).dot(move)
    if alpha * (length + excess) > length:  # Never past the minimum of this sample's own model.
        alpha = length / (length + excess)
    step = normal + alpha * (primal - normal)  # The constraints are known exactly: no noise to average there.
    if curved:
        after, share = _bent_step(constraints, frame, values, theta, scale, step)
        limited = limited or share < 1.0
    else:
        after = theta + step / scale

    rate = min(3.0 * beta, 0.3)
    momentum = old.momentum + rate * (tangential - old.momentum)
    energy = old.energy + rate * (length - old.energy)
    travelling = (momentum.dot(axes) ** 2).dot(curvatures) > 1.5 * rate * energy
    clock = old.clock + (_SLOW_TICK if limited or travelling else 1.0)
    unrest, recent = old.unrest, old.recent_unrest
    if unrest > _RESTLESS and n < 100 + _SAMPLES_A_PARAMETER * len(theta):
        # Where the start has no curvature, the slightest noise looks large. If so, begin again from here.
        recent += 0.2 * (_spread(hessian - old.hessian, axes / scale[:, None], curvatures) - recent)
        if recent < _CALM and not limited:
            unrest, clock = recent, 1.0
    dual = old.multipliers + alpha * dual
    return Iterate(
        after, dual, mean, merit, draw, clock, error, old.diagonal, scale, unrest, momentum, energy, recent
    )


def _spread(deviation: Array, axes: Array, curvatures: Array) -> float:
    """The squared size of a Hessian's `deviation` from the mean, beside the curvatures along `axes`."""
    axes = axes / np.sqrt(curvatures)
    return float(np.fmin(np.sum((axes.T @ deviation @ axes) ** 2) / max(len(curvatures), 1), 2.0))


def _bent_step(
    constraints: BoundConstraints, frame: Frame, values: Array, theta: Array, scale: Array, step: Array
) -> tuple[Array, float]:
    """Take the share of `step` that needs only a small second-order correction, and make the correction."""
    change, length = frame.jacobian.dot(step), norm(step)
    share, rounding = 1.0, 1e-12 * norm(theta * scale)
    for _ in range(40):
        trial = theta + share * step / scale
        correction = frame.normal_step(values_at(constraints, trial) - values - share * change)
        bend, allowed = norm(correction), 0.25 * share * length + rounding
        if bend <= allowed:
            return trial + correction / scale, share
        share *= max(0.8 * allowed / bend, 0.1) if np.isfinite(bend) else 0.25
    return theta, 0.0


def _pilot(old: Iterate, n: int, gradient: Array, hessian: Array, constraints: BoundConstraints) -> Iterate:
    """Average derivatives at the start, for longer the less one sample's Hessian can stand for their mean."""
    frame, width = Frame(constraints.jacobian(old.theta)), len(gradient)
    multipliers = old.multipliers + (frame.multipliers(gradient) - old.multipliers) / (n + 1)
    diagonal = old.diagonal + (np.abs(hessian.diagonal()) - old.diagonal) / (n + 1)
    sizes, unrest = np.sqrt(np.where(diagonal > 1e-200, diagonal, 1.0)), 0.0
    if n:
        tangent = Frame(frame.jacobian / sizes).tangent / sizes[:, None]
        lagrangian = old.hessian + constraints.hessian(old.theta, multipliers)
        curvatures, axes = eigen(tangent.T @ lagrangian @ tangent)
        curvatures = np.abs(curvatures)
        curvatures = np.maximum(curvatures, 1e-8 * curvatures.max(initial=1e-100))
        spread = _spread(hessian - old.hessian, tangent @ axes, curvatures)
        unrest = old.unrest + (spread - old.unrest) * 2 / (n + 1)
    mean = old.hessian + (hessian - old.hessian) / (n + 1)
    new = dataclasses.replace(old, multipliers=multipliers, hessian=mean, diagonal=diagonal, unrest=unrest)
    unrest = min(unrest, 1.0)
    if n + 1 < _SHORTEST_PILOT + 4 * width * unrest:
        return new
    clock, scale = 1.0 + _SAMPLES_A_PARAMETER * width * unrest, sizes if unrest > _RESTLESS else old.scale
    return dataclasses.replace(new, piloting=False, scale=scale, unrest=unrest, clock=clock)
