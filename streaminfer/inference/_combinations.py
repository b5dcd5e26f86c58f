"""Linear combinations of a fit's coefficients: their values, standard errors and joint tests.

All of it happens in the method's working coordinates, where the columns are centred. A combination of the
reported terms would lose its digits beside a column such as a Unix timestamp.
"""

from __future__ import annotations

import math

import numpy as np

from streaminfer._block import Array, Matrix
from streaminfer.errors import ConstraintError
from streaminfer.inference._fit import Fit
from streaminfer.inference._rank import estimable

# Past this many columns, skipping a transform's zeros row by row beats one matrix product.
_DENSE_WIDTH = 300
_ROUNDING = 1e-12


def working_rows(weights: Array, transform: Array) -> Array:
    """Weights on the reported terms, as weights on the working columns.

    What cancels is made exactly zero: the least weight on an unidentified column would make the result NaN.
    """
    rows = weights @ transform
    return np.where(
        np.abs(rows) > 16 * np.finfo(float).eps * (np.abs(weights) @ np.abs(transform)), rows, 0.0
    )


def combine(fit: Fit, rows: Array) -> tuple[Array, Array]:
    """The estimate and standard error of each `row @ theta`; NaN where the data do not identify it."""
    estimate = rows @ fit.estimate
    if fit.covariance is None:
        std_error = np.full(len(rows), np.nan)
    else:
        std_error = np.sqrt(np.maximum(_variances(rows, fit.covariance), 0.0))
        if fit.constraints is not None:
            std_error[std_error**2 < _ROUNDING * (np.abs(rows) @ _spreads(fit.covariance)) ** 2] = 0.0
    if fit.null is not None:
        unknown = ~estimable(rows, fit.null, fit.scale)
        estimate[unknown] = std_error[unknown] = np.nan
    return estimate, std_error


def leans_on_unbounded(fit: Fit, transform: Array, rows: Array) -> bool:
    """Whether any `row @ theta` has weight on a reported term that has no finite interval."""
    directions = unbounded_directions(fit, transform)
    return directions is not None and bool(on_unbounded(np.atleast_2d(rows), directions).any())


def unbounded_directions(fit: Fit, transform: Array) -> Array | None:
    """A column for each reported term with no finite interval: how `theta` moves with it. None if none."""
    if not fit.unbounded:
        return None
    square = len(transform) == transform.shape[1]
    if not square and len(fit.unbounded) == len(transform):
        return np.eye(transform.shape[1])
    return (np.linalg.inv(transform) if square else np.linalg.pinv(transform))[:, list(fit.unbounded)]


def on_unbounded(rows: Matrix, directions: Array) -> Array:
    """For each of `rows`, whether it has weight on any of the `unbounded_directions`."""
    return (np.abs(rows @ directions) > 1e-9 * (abs(rows) @ np.abs(directions))).any(axis=1)


def _variances(rows: Array, covariance: Array) -> Array:
    if len(covariance) <= _DENSE_WIDTH:
        return np.vecdot(rows @ covariance, rows)
    variances = np.empty(len(rows))
    for k, (row, filled) in enumerate(zip(rows, rows != 0, strict=True)):
        used = filled.nonzero()[0]
        variances[k] = row[used] @ covariance[used[:, None], used] @ row[used]
    return variances


def _spreads(covariance: Array) -> Array:
    return np.sqrt(np.maximum(np.diagonal(covariance), 0.0))


def wald_statistic(fit: Fit, rows: Array, constants: Array) -> tuple[float, int]:
    """The statistic for `rows @ theta + constants = 0`, and the number of independent hypotheses."""
    if fit.covariance is None or not estimable(rows, fit.null, fit.scale).all():
        return math.nan, len(rows)
    spreads = _spreads(fit.covariance)
    spreads[spreads == 0] = 1.0
    correlation = fit.covariance / spreads / spreads[:, None]
    norms = np.linalg.norm(rows * spreads, axis=1)
    gaps = (rows @ fit.estimate + constants) / norms
    noise = 1e-8 * np.linalg.norm((np.abs(rows) @ np.abs(fit.estimate) + np.abs(constants)) / norms)

    # Orthonormal hypotheses first: the covariance of nearly parallel ones would square their conditioning.
    left, sizes, right = np.linalg.svd(rows * spreads / norms[:, None], full_matrices=False)
    kept = sizes > _ROUNDING * sizes[0]
    left, sizes, right = left[:, kept], sizes[kept], right[kept]
    if np.linalg.norm(gaps - left @ (left.T @ gaps)) > noise:
        raise ConstraintError("The hypotheses contradict one another.")

    values, vectors = np.linalg.eigh(right @ correlation @ right.T)
    gaps = vectors.T @ (left.T @ gaps / sizes)
    free = values > (_ROUNDING if fit.constraints is not None else _ROUNDING / 1000)
    if not free.all():
        if fit.constraints is None:
            return math.nan, len(values)
        if np.linalg.norm(gaps[~free]) > noise + 1e-6:
            raise ConstraintError("The hypotheses contradict the constraints that are active.")
    return (float(np.sum(gaps[free] ** 2 / values[free])) if free.any() else math.nan), int(free.sum())
