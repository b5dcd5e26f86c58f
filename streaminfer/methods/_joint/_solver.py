"""Damped Newton on a quadratic plus the exact loss of some rows. A dispersion never goes negative."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, Block
from streaminfer.families._joint import JointLoss, Local
from streaminfer.methods._newton._solver import Quadratic, Solution, newton_step
from streaminfer.methods._predictors import Predictors

_MOST_STEPS, _MOST_CUTS = 150, 60
# A step that changes no predictor by more than this is taken whole.
_SHORT = 0.1
# A dispersion that lets the loss grow in a straight line, where Poisson's grows exponentially.
_TAME = 0.1


def minimise(
    loss: JointLoss, shape: Predictors, rows: Block, quadratic: Quadratic, theta: Array, rough: bool = False
) -> Solution:
    """The minimum, or a point where the loss has stopped falling on its way to one at infinity.

    A `rough` one is within a small part of a standard error.
    """
    if not shape.width:
        return Solution(theta)
    weights, eta = rows.weights, shape.at(rows, theta)
    if shape.dispersion and theta[-1] < _TAME and (eta[:, 0] - np.log1p(rows.y) > 10).any():
        theta = np.r_[theta[:-1], _TAME]
        eta = shape.at(rows, theta)
    local, unit = loss.local(eta, rows.y), rows.mean_weight or 1.0
    negligible = max(1e-10 * unit, 1e-15 * weights.sum())
    for _ in range(_MOST_STEPS):
        slope = quadratic.slope(theta)
        gradient = slope + shape.gradient(rows.x, local.first, weights)
        own = shape.hessian(rows.x, local, weights)
        hessian = quadratic.hessian + own
        with np.errstate(over="ignore", invalid="ignore"):
            step = (
                _bounded_step(hessian, gradient, theta)
                if shape.dispersion
                else newton_step(hessian, gradient)
            )
            gain = -float(step @ gradient)
        if not (np.isfinite(gain) and gain > -100 * negligible):
            return Solution(theta, converged=False)
        change = shape.change(rows.x, step)
        largest = np.abs(change[:, : shape.held + shape.linear]).max(initial=0.0)
        if shape.dispersion and len(rows):
            largest = max(largest, abs(step[-1]) / (theta[-1] + np.exp(-np.clip(eta[:, 0].max(), 0, 100))))
        if largest <= _SHORT and gain <= (len(step) * unit if rough else negligible):
            return Solution(theta + step)
        if gain <= negligible:
            return Solution(theta)

        length = _first_length(change, local, weights, shape)
        for _ in range(_MOST_CUTS):
            moved = loss.local(eta + length * change, rows.y)
            rise = weights @ (moved.value - local.value)
            rise += length * (step @ slope + 0.5 * length * step @ quadratic.hessian @ step)
            if rise <= -0.1 * length * gain or length * largest <= _SHORT / 10:
                break
            length *= 0.4
        theta, eta, local = theta + length * step, eta + length * change, moved
    return Solution(theta, converged=False)


def _first_length(change: Array, local: Local, weights: Array, shape: Predictors) -> float:
    """At most 1, and short enough that the rows with curvature do not move by more than 30 on average."""
    linear = slice(shape.held + shape.linear)
    curvature = np.abs(local.curvature[:, linear]) * weights[:, None]
    typical = float((np.abs(change[:, linear]) * curvature).sum() / (curvature.sum() + 1e-300))
    return min(1.0, 30.0 / max(typical, 1.0))


def _bounded_step(hessian: Array, gradient: Array, theta: Array) -> Array:
    """Newton's step for the dispersion, with the others at their best for it.

    It goes downhill even where the loss is concave in the dispersion, and stops at zero.
    """
    cross = hessian[:-1, -1]
    own, pulled = (newton_step(hessian[:-1, :-1], vector) for vector in (gradient[:-1], cross))
    slope, bend = gradient[-1] + cross @ own, abs(hessian[-1, -1] + cross @ pulled)
    move = float(np.clip(-slope / max(bend, 1e-300), -theta[-1], 10 * theta[-1] + 1))
    return np.r_[own + move * pulled, move]
