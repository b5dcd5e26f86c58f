"""The compiled loop of implicit steps over a block. Importing this module imports numba."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types

from streaminfer._block import Array

_SCALAR = types.UniTuple(types.float64, 2)(types.float64, types.float64, types.float64, types.float64)
_VECTOR = types.Array(types.float64, 1, "C", readonly=True)
_MATRIX = types.Array(types.float64, 2, "C", readonly=True)


def cached(compiler: Any, *signature: Any, **options: Any) -> Callable[[Any], Any]:
    def decorate(function: Any) -> Any:
        try:
            return compiler(*signature, cache=True, error_model="numpy", **options)(function)
        except RuntimeError:  # No folder can be written to, or the function has no file.
            return compiler(*signature, error_model="numpy", **options)(function)

    return decorate


@functools.cache
def compiled(scalar: Callable[..., tuple[float, float]]) -> Any:
    """A loss's `scalar` as a function pointer, so that one compiled loop serves every loss."""
    return cached(numba.cfunc, _SCALAR)(scalar)


@cached(numba.njit)
def implicit_slope(
    derivatives: Any,
    eta: float,
    y: float,
    shape: float,
    scale: float,
    reach: float,
    slope: float,
    curvature: float,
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
        slope, curvature = derivatives(eta + move, y, shape, scale)
        excess = move + reach * slope
        if excess > 0.0:
            high = move
        else:
            low = move
        change = excess / (1.0 + reach * curvature)
        if abs(change) <= 1e-9 * min(abs(move), scale) + 4e-16 * (abs(eta) + abs(move)):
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


@cached(
    numba.njit,
    (
        types.FunctionType(_SCALAR),
        types.boolean,
        types.float64,
        types.float64,
        _MATRIX,
        _MATRIX,
        _VECTOR,
        _VECTOR,
        _VECTOR,
        _VECTOR,
    ),
    fastmath={"reassoc", "contract"},
    nogil=True,
)
def sweep(
    derivatives: Any,
    quadratic: bool,
    shape: float,
    scale: float,
    x: Array,
    directions: Array,
    y: Array,
    offsets: Array,
    steps: Array,
    start: Array,
) -> tuple[Array, Array, Array]:
    """One implicit step for each row, along its row of `directions`.

    Returns the last iterate, the mean of the iterates, and five numbers for each row: `x @ theta`, the
    slope and the curvature before its step, the slope after it, and `step * x @ direction`.
    """
    rows, width = x.shape
    theta, total, facts = start.copy(), np.zeros(width), np.empty((5, rows))
    for i in range(rows):
        linear, length = 0.0, 0.0
        for j in range(width):
            linear += x[i, j] * theta[j]
            length += x[i, j] * directions[i, j]
        eta, reach = linear + offsets[i], steps[i] * max(length, 0.0)
        if quadratic:
            slope, curvature = eta - y[i], 1.0
            landed = slope / (1.0 + reach)
        else:
            slope, curvature = derivatives(eta, y[i], shape, scale)
            landed = implicit_slope(derivatives, eta, y[i], shape, scale, reach, slope, curvature)
        stride = steps[i] * landed if reach > 0.0 else 0.0
        for j in range(width):
            theta[j] -= stride * directions[i, j]
            total[j] += theta[j]
        facts[0, i], facts[1, i], facts[2, i] = linear, slope, curvature
        facts[3, i], facts[4, i] = landed, reach
    return theta, total / rows, facts


# Looking up the type of a function pointer at each call costs as much as a thousand rows. This entry
# skips the look-up and checks nothing: every array must be float64 and C-contiguous.
unchecked_sweep = sweep.get_overload(sweep.signatures[0])
