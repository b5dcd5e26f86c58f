"""The covariance of a constrained estimate and of its multipliers.

With Z a basis of the active constraints' tangent space, L the Hessian of the Lagrangian and S the scores'
covariance, the estimate has the covariance `R S R`, where `R = Z (Z'LZ)^-1 Z'`.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Protocol

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.constraints._bound import Bound
from streaminfer.constraints._face import eliminate, exact_product
from streaminfer.constraints._feasibility import quoted
from streaminfer.constraints._point import Point
from streaminfer.inference._diagnostics import variances
from streaminfer.inference._fit import ConstraintFit, Finding, Fit
from streaminfer.inference._rank import estimable

# An inequality counts as an equality once its multiplier is this many standard errors above zero. A truth
# just inside the bound is then mistaken for one on it in at most 0.13% of streams.
_FIRM = 3.0
# An inactive one is near within this many, which a truth two standard errors inside is in 98% of streams.
_NEAR = 4.0


class ConstrainedProblem(Protocol):
    @property
    def constraints(self) -> BoundConstraints | None: ...

    @property
    def transform(self) -> Array: ...


def constrained_fit(
    theta: Array,
    hessian: Array,
    score_moment: Array,
    gradient: Array,
    count: float,
    problem: ConstrainedProblem,
    *,
    null: Array | None = None,
    scale: Array | None = None,
    centred: bool = False,
    active: Array | None = None,
) -> Fit:
    """The fit at `theta`, from the loss's Hessian, `g g'` and `g`, each summed over `count` rows there.

    The Hessian need be positive only with the constraints' curvature, along their tangent space. `null` and
    `scale` are directions that the data do not identify beyond what it shows; the result's `null` is what
    the constraints leave of all such, and the caller names those terms. `centred` says that `score_moment`
    is already about the scores' mean. `active` marks the active inequalities, if the method knows them.
    An inequality that may or may not be active is left out of the covariance, with a `boundary` warning.
    """
    constraints = problem.constraints
    assert constraints is not None
    with np.errstate(all="ignore"):
        point = Point.at(theta, hessian, gradient, constraints, null, scale)
        mean_square = np.outer(gradient, gradient / count)
        noise = score_moment if centred else score_moment - mean_square
        rows, multipliers, findings = point.identify(active, noise)
        if rows is None:
            return Fit(theta, None, constraints=point.unsolved(), findings=findings)

        local = point.local(rows, multipliers)
        multipliers, errors = local.multipliers(gradient), local.errors(noise)
        # The error under "the multiplier is zero" keeps a handful of like rows from settling the matter.
        threshold = _FIRM * local.errors(noise + mean_square) + point.rounding(noise)
        firm = constraints.equality | (multipliers > threshold)
        released = local.rows[~firm[local.rows]]
        wide = point.local(local.rows[firm[local.rows]], firm * multipliers) if len(released) else local
        covariance = wide.basis @ (wide.basis.T @ noise @ wide.basis) @ wide.basis.T

        touching = np.abs(point.value) <= 1e-9 * point.size
        is_active = ~constraints.waiting & (constraints.equality | touching & ~local.moves(point.jacobian))
        is_active[local.rows] = True
        spread = np.sqrt(np.maximum(variances(point.jacobian, covariance), 0.0))
        near = wide.moves(point.jacobian) & (-point.value < _NEAR * spread) & ~constraints.equality
        near &= estimable(point.jacobian, wide.null, point.scale)
        near[released] = True
        # What the multiplier's error would be, had the estimate fallen on the other side of the bound.
        would_be = spread / np.square(point.jacobian @ wide.basis).sum(axis=1)
        errors = np.where(np.isnan(errors) & ~is_active, np.where(near, would_be, 0.0), errors)
        multipliers_shown = np.where(constraints.waiting, np.nan, multipliers / count)

        if near.any():
            findings += (_boundary(constraints, np.flatnonzero(near)),)
        if wide.saddle:
            message = "The estimate is not a minimum: the loss curves downwards along the constraints."
            findings += (Finding("not-converged", message),)
        equalities = eliminate(point.jacobian, np.flatnonzero(constraints.equality), point.scale)
        unknown = wide.saddle or count <= local.basis.shape[1]
        solved = ConstraintFit(
            labels=constraints.labels,
            multipliers=multipliers_shown,
            std_errors=np.where(constraints.waiting | unknown, np.nan, errors / count),
            active=is_active,
            feasibility=point.feasibility,
            stationarity=float(np.abs(gradient + multipliers @ point.jacobian).max() / count),
            fixed=np.count_nonzero(exact_product(problem.transform, equalities.tangent), axis=1) == 0,
            limits=_limits(constraints, problem.transform, theta, wide.tangent),
        )
    unidentified = wide.null if wide.null.shape[1] and not wide.saddle else None
    return Fit(
        theta,
        None if wide.saddle else covariance,
        null=unidentified,
        scale=None if unidentified is None else point.scale,
        constraints=solved,
        findings=findings,
    )


def _boundary(constraints: BoundConstraints, rows: Iterable[int]) -> Finding:
    return Finding(
        "boundary",
        f"The truth may be on or near the boundary of {quoted(constraints, rows)}. "
        "Intervals are widened to allow for both, so they and the p-values err on the safe side.",
    )


def _limits(
    constraints: BoundConstraints, transform: Array, theta: Array, tangent: Array
) -> tuple[Array, Array]:
    """The bounds on single terms, pinched to a point for each term that firm constraints hold still."""
    lower, upper = np.full(len(theta), -np.inf), np.full(len(theta), np.inf)
    if isinstance(constraints, Bound):
        lower, upper = constraints.limits
    beta = transform @ theta
    for limit in (lower, upper):
        beta = np.where(np.abs(beta - limit) <= 1e-12 * np.abs(transform) @ np.abs(theta), limit, beta)
    beta = np.clip(beta, lower, upper)
    still = ~exact_product(transform, tangent).any(axis=1)
    return np.where(still, beta, lower), np.where(still, beta, upper)
