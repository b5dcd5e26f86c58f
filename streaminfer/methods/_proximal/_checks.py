"""Whether an iterate is near enough to stationary for its interval to mean anything."""

from __future__ import annotations

from dataclasses import replace
from statistics import NormalDist

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._diagnostics import finding, variances
from streaminfer.inference._fit import Finding, Fit
from streaminfer.inference._rank import estimable
from streaminfer.methods._proximal._path import Path

_FALSE_ALARMS = 0.002
# Random scaling's variance is the sandwich times the integral of a squared Brownian bridge, which falls
# below this in one stream in 100,000.
_LEAST_BRIDGE = 0.01


def open_terms(fit: Fit, transform: Array) -> Array:
    """The reported terms that have an interval."""
    terms = estimable(transform, fit.null, fit.scale)
    terms[list(fit.unbounded)] = False
    return terms


def with_doubt(fit: Fit, message: str, terms: Array, *, unbounded: Array | None = None) -> Fit:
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


def randomly_scaled(fit: Fit, path: Path, rows: int, transform: Array) -> Fit:
    """`fit` with the covariance of Lee, Liao, Seo and Shin in place of the sandwich over `rows` rows."""
    assert path.bridge is not None and fit.covariance is not None
    covariance = path.bridge.square / path.count**2 / rows
    frozen = variances(transform, covariance) < _LEAST_BRIDGE * variances(transform, fit.covariance)
    frozen &= open_terms(fit, transform)
    findings = tuple(found for found in fit.findings if found.code != "dependence")
    fit = replace(fit, covariance=covariance, pivot="random-scaling", running_mean=False, findings=findings)
    message = "the iterates have moved too little for random scaling to measure their noise."
    return with_doubt(fit, message, frozen, unbounded=frozen)


def burning(estimate: Array, burn_in: int | None) -> Fit:
    message = f"There is no interval until the burn-in of {burn_in:,} rows is over."
    return Fit(estimate, None, findings=(Finding("not-converged", message),))
