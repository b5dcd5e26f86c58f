"""Random scaling: a covariance from how far the running mean of the iterates has wandered."""

from __future__ import annotations

from dataclasses import replace

from streaminfer._block import Array
from streaminfer.inference._diagnostics import variances
from streaminfer.inference._fit import Fit
from streaminfer.methods._convergence import not_converged, open_terms
from streaminfer.methods._proximal._path import Path

# Random scaling's variance is the sandwich times the integral of a squared Brownian bridge, which falls
# below this in one stream in 100,000.
_LEAST_BRIDGE = 0.01


def randomly_scaled(fit: Fit, path: Path, rows: int, transform: Array) -> Fit:
    """`fit` with the covariance of Lee, Liao, Seo and Shin in place of the sandwich over `rows` rows."""
    assert path.bridge is not None and fit.covariance is not None
    covariance = path.bridge.square / path.count**2 / rows
    frozen = variances(transform, covariance) < _LEAST_BRIDGE * variances(transform, fit.covariance)
    frozen &= open_terms(fit, transform)
    findings = tuple(found for found in fit.findings if found.code != "dependence")
    fit = replace(fit, covariance=covariance, pivot="random-scaling", running_mean=False, findings=findings)
    message = "the iterates have moved too little for random scaling to measure their noise."
    return not_converged(fit, message, frozen, unbounded=frozen)
