"""Whether an iterate has converged, and what interval it then has.

Each function is given the `gap` from the minimiser of the samples' quadratic expansions to the reported
iterate, and a fit with that minimiser's sandwich covariance over `count` samples.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.inference._diagnostics import variances
from streaminfer.inference._fit import Finding, Fit
from streaminfer.methods._convergence import without_interval
from streaminfer.methods._sqp._geometry import Frame
from streaminfer.methods._sqp._rule import SQPRule

_AVERAGE_LIMIT = 3.0  # In the minimiser's standard errors.
_LAST_LIMIT = 4.5  # In the last iterate's own.
_SKETCH_LIMIT = 0.3
_USUAL_REACH = 1.96


def not_converged(advice: str, terms: tuple[int, ...] = ()) -> Finding:
    subject = "the" if terms else "The"
    return Finding(
        "not-converged",
        f"{subject} iterate has not settled at a minimum, so there is no interval. {advice}",
        terms,
    )


def withheld(fit: Fit, far: Array, advice: str) -> Fit:
    """`fit` with no interval for the terms marked `far`, and a warning that names them."""
    terms = tuple(np.flatnonzero(far).tolist())
    if not terms:
        return fit
    findings = (*fit.findings, not_converged(advice, terms))
    return replace(fit, unbounded=tuple(sorted({*fit.unbounded, *terms})), findings=findings)


def unconverged(method: SQPRule, fit: Fit, gap: Array, count: int, clock: float, transform: Array) -> Array:
    """For each reported term, whether the gap is more than the method's steps leave at a solution."""
    assert fit.covariance is not None
    errors = np.sqrt(np.maximum(variances(transform, fit.covariance), 0.0))
    spread = count * method._variance_rate(clock)
    if method.output != "average":
        limit = _LAST_LIMIT * max(spread, 1.0) ** 0.5
    else:
        # Steps that stay long leave a bias of their own order.
        limit = max(_AVERAGE_LIMIT, 0.0 if method._no_interval() is None else spread**0.5)
    # Without noise there is no standard error to judge by.
    negligible = (
        1e-6 * np.maximum(np.abs(transform @ fit.estimate), 1e-3 * np.abs(fit.estimate).max()) + 1e-12
    )
    far = ~(np.abs(transform @ gap) <= limit * errors + negligible)
    return far if fit.constraints is None else far & ~fit.constraints.fixed


def with_interval(
    method: SQPRule,
    fit: Fit,
    gap: Array,
    count: int,
    clock: float,
    sketch_error: float,
    dual: Array | None = None,
) -> Fit:
    """`dual` is the last iterate of the multipliers, if one is kept."""
    sandwich = fit.covariance
    assert sandwich is not None
    if reason := method._no_interval():
        return without_interval(fit, Finding("no-interval", reason))
    if method.output == "average":
        # The gap vanishes faster than the standard error. Until it has, the interval must allow for it.
        return replace(fit, covariance=sandwich + np.outer(gap, gap))
    if sketch_error > _SKETCH_LIMIT**2:
        message = (
            f"The sketched solutions are off by {sketch_error**0.5:.0%} of their length, which the last "
            "iterate's covariance ignores. Raise sketch_steps, or average the iterates."
        )
        fit = replace(fit, findings=(*fit.findings, Finding("sketch", message)))
    factor = count * method._variance_rate(clock)
    solved = fit.constraints
    if solved is not None and dual is not None:
        errors = solved.std_errors * factor**0.5
        # The dual iterate may lag, or be shared among redundant constraints. Then the sandwich's stand.
        apart = np.abs(dual - solved.multipliers)
        if (apart <= _LAST_LIMIT * errors).all():
            if method.safeguards:
                # The sandwich's multipliers are the more precise, and show when this iterate is far out.
                # Its 95% interval is widened, if need be, to hold theirs.
                errors = np.maximum(errors, apart / _USUAL_REACH + solved.std_errors)
            solved = replace(solved, multipliers=dual, std_errors=errors)
    covariance = sandwich * factor
    if (gap**2 > _LAST_LIMIT**2 * covariance.diagonal()).any():
        covariance = covariance + np.outer(gap, gap)
    return replace(fit, covariance=covariance, constraints=solved)


def residuals(constraints: BoundConstraints, theta: Array, gradient: Array) -> dict[str, Any]:
    """The KKT residuals at `theta`, with least-squares multipliers, as fields of a `ConstraintFit`."""
    jacobian = constraints.jacobian(theta)
    stationarity = np.nan
    if np.isfinite(jacobian).all():
        tangent = Frame(jacobian).tangent
        stationarity = float(np.abs(tangent @ (gradient @ tangent)).max())
    return {
        "feasibility": float(np.abs(constraints.value(theta)).max(initial=0.0)),
        "stationarity": stationarity,
    }
