"""Whether an iterate is near enough to stationary for its interval to mean anything."""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._diagnostics import finding, variances
from streaminfer.inference._fit import Finding, Fit
from streaminfer.inference._rank import estimable

_FALSE_ALARMS = 0.002


def open_terms(fit: Fit, transform: Array) -> Array:
    """The reported terms that have an interval."""
    terms = estimable(transform, fit.null, fit.scale)
    terms[list(fit.unbounded)] = False
    return terms


def not_converged(fit: Fit, message: str, terms: Array, *, unbounded: Array | None = None) -> Fit:
    lost = () if unbounded is None else np.flatnonzero(unbounded).tolist()
    findings = (*fit.findings, *finding("not-converged", message, terms))
    return replace(fit, findings=findings, unbounded=tuple(sorted({*fit.unbounded, *lost})))


def far_terms(fit: Fit, stationary: Array, share: float, transform: Array) -> Array:
    """The terms that are farther from where the scores sum to zero than chance explains.

    `share` is the variance of that distance in a sound run, as a share of the estimate's own.
    """
    assert fit.covariance is not None
    limit = max(NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / len(transform)) ** 2 * share, 1.0)
    gaps = transform @ (fit.estimate - stationary)
    scale = np.ones(len(stationary)) if fit.scale is None else fit.scale
    rounding = 1e-9 * np.abs(stationary * scale).max() * (np.abs(transform) @ (1 / scale))
    return open_terms(fit, transform) & ~(
        gaps**2 <= limit * variances(transform, fit.covariance) + rounding**2
    )


def without_interval(fit: Fit, *findings: Finding) -> Fit:
    constraints = fit.constraints and replace(
        fit.constraints, std_errors=np.full(len(fit.constraints.labels), np.nan)
    )
    return replace(fit, covariance=None, constraints=constraints, findings=(*fit.findings, *findings))
