"""Root finders for the implicit equation of a step, which the paper takes as solved."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import CallableError
from streaminfer.families._base import RowLoss, SampleLoss

_TOLERANCE = 1e-12
_MOST_TRIALS = 200


def implicit_slope(
    loss: RowLoss, eta: float, y: float, reach: float, slope: float, curvature: float
) -> float:
    """The loss's slope where the implicit step lands: the root `s` of `s = loss'(eta - reach * s)`.

    `slope` and `curvature` are the derivatives at `eta`. The move in the predictor lies between 0 and
    the explicit step's, and is found by Newton's method, with bisection wherever that is slow.
    """
    explicit = -reach * slope
    if not abs(explicit) > 1e-290:
        return slope
    low, high = min(explicit, 0.0), max(explicit, 0.0)
    move, last = explicit / (1.0 + reach * curvature), math.inf
    for _ in range(200):
        slope, curvature = loss.derivatives(eta + move, y)
        excess = move + reach * slope
        if excess > 0.0:
            high = move
        else:
            low = move
        change = excess / (1.0 + reach * curvature)
        if abs(change) <= 1e-9 * min(abs(move), loss.scale) + 4e-16 * (abs(eta) + abs(move)):
            move -= change
            break
        if low < move - change < high and abs(change) < 0.5 * last:
            move, last = move - change, abs(change)
        else:
            # A bracket can span hundreds of orders of magnitude; halve those first.
            middle = 0.5 * (low + high)
            if high - low > 4.0 * (min(abs(low), abs(high)) + 1.0):
                middle = math.sinh(0.5 * (math.asinh(low) + math.asinh(high)))
            if not low < middle < high:
                break
            move, last = middle, abs(middle - move)
    return -move / reach


@np.errstate(all="ignore")  # Trial points may leave the domain of the user's function.
def damped_newton(
    equation: Callable[[Array, Array], Array],
    derivative: Callable[[Array], Array],
    loss: SampleLoss,
    z: object,
    start: Array,
    basis: Array | None,
    random: bool,
) -> tuple[Array, Array, Array, Array]:
    """Solve `equation(move, gradient after the move) = 0`, in the coordinates of `basis` if there is one.

    `derivative` gives the eigenvalues of the equation's Jacobian from those of the loss's Hessian. A `random`
    loss is another function at each call, so the equation is solved on its quadratic model instead.

    Returns the point reached, the gradient and the Hessian at `start`, and the gradient at that point.
    """
    gradient, hessian = loss.gradient(start, z), loss.hessian(start, z)
    basis = np.eye(len(start)) if basis is None else basis
    inverse = _jacobian_inverse(hessian, basis, derivative)
    move = np.zeros(basis.shape[1])
    residual = equation(move, gradient @ basis)
    if random:
        change = basis @ -(inverse @ residual)
        return start + change, gradient, hessian, gradient + hessian @ change

    end, landed, fresh, length = start, gradient, True, 1.0
    newton, error = inverse @ residual, residual @ residual
    for _ in range(_MOST_TRIALS):
        if newton @ newton * length**2 <= _TOLERANCE**2 * (move @ move):
            break
        trial = move - length * newton
        point = start + basis @ trial
        if np.array_equal(point, end):
            break
        try:
            slope = loss.gradient(point, z)
        except CallableError:
            length /= 4  # The step left the loss's domain.
            continue
        remaining = equation(trial, slope @ basis)
        ratio = remaining @ remaining / error
        if ratio < 1.0:
            move, end, landed, residual, error, fresh = trial, point, slope, remaining, ratio * error, False
        elif fresh:
            length /= 2
            continue
        # Hessians are dear: the last one serves while it gains two digits a step.
        if ratio > 1e-4:
            inverse, fresh = _jacobian_inverse(loss.hessian(end, z), basis, derivative), True
        newton, length = inverse @ residual, 1.0
    return end, gradient, hessian, landed


def _jacobian_inverse(hessian: Array, basis: Array, derivative: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(basis.T @ hessian @ basis)
    values = derivative(values)
    # Where the loss curves down by about as much as the proximal term curves up, Newton's step is no guide.
    return (vectors / np.where(values > 0.25, values, 1.0 - values)) @ vectors.T
