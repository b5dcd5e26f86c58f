"""The reasons why a prox-newton interval may not be the batch fit's, or may not cover."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array
from streaminfer.families._links import IDENTITY
from streaminfer.inference import _diagnostics as checks
from streaminfer.inference._dependence import dependence_findings
from streaminfer.inference._fit import Finding
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._newton._accuracy import has_rough_variance
from streaminfer.methods._newton._estimate import Estimate
from streaminfer.methods._newton._moments import Moments

# Chance alone passes the drift limit in fewer than exp(-6) of streams.
DRIFT_EXPONENT = 6.0
# The ridge leaves a separated direction a curvature of about one, and its estimate moves by a few units.
_SEPARATED_LAG = 10.0

DRIFT = (
    "The estimate moved along the stream by more than chance allows: the rows are sorted, the process "
    "changes, or merged shards differ. To follow a change, set half_life (--half-life)."
)
_ROUGH = (
    "many rows were learned while these terms were still uncertain, so their standard errors are rough. "
    "On a file, a second pass (--passes 2) gives the batch fit's."
)
PERFECT = (
    "The model fits every row exactly, so the intervals and p-values measure rounding error. "
    "Is the target constant, or among the terms?"
)
STALE = "the rows that inform these terms have faded away, so there is no current interval for them."


def review(
    result: Estimate, moments: Moments, inverse: Array, terms: Array, n: int, problem: Problem
) -> tuple[list[Finding], Array]:
    """The findings on the reported terms marked in `terms`, and which of those can have no interval."""
    setup, transform, rows, totals = problem.setup, problem.transform, result.objective.rows, moments.totals
    directions = transform @ inverse
    variances = checks.variances(directions, moments.score_moment)

    event_size = totals.dispersion if result.loss.dispersed else totals.mean_weight
    event_weight = event_size if result.loss.counts else None
    few, unbounded = checks.support(
        rows.x, rows.weights * moments.second, result.objective.stands_for, inverse, transform, event_weight
    )
    few, unbounded = few & terms, unbounded & terms
    if setup.covariance.model_based:
        # It pools the noise of all rows, so only too few events can mislead it.
        few, unbounded = (few | unbounded) & (result.loss.link != IDENTITY), np.zeros_like(terms)
    findings = []
    if setup.half_life is not None:
        # The ratio of the sandwich to the inverse Hessian is the mean weight of the rows behind a term.
        stale = terms & (variances < 1e-3 * totals.dispersion * checks.variances(transform, inverse))
        findings += checks.finding("stale", STALE, stale)
        terms = terms & ~stale
        few, unbounded = few & terms, unbounded | stale
    findings += checks.support_findings(few, unbounded & terms)
    terms = terms & ~unbounded

    if terms.any() and _fits_exactly(result):
        return [*findings, Finding("perfect-fit", PERFECT)], unbounded
    rough = has_rough_variance(result, moments.first, directions, variances, transform)
    findings += checks.finding("sparse", _ROUGH, terms & rough & ~few)
    if setup.half_life is None and _has_drifted(result, moments, inverse, n, problem):
        findings.append(Finding("drift", DRIFT))
    folded = checks.variances(directions, result.state.sums.score_moment)
    findings += dependence_findings(
        moments.batches, setup.covariance, directions, variances, folded, terms & ~few
    )
    return findings, unbounded


def _fits_exactly(result: Estimate) -> bool:
    rows, loss = result.objective.rows, result.loss
    residuals = rows.y - loss.link.mean(rows.predictor(result.solution.theta))
    return bool(np.abs(residuals).max() <= (1e-12 if loss.link == IDENTITY else 1e-7) * np.abs(rows.y).max())


def _has_drifted(result: Estimate, moments: Moments, inverse: Array, n: int, problem: Problem) -> bool:
    """Whether the rows were folded in farther from the final estimate than on a steady stream.

    On a steady stream the lag is a weighted sum of chi-squares, bounded as by Laurent and Massart.
    """
    state = result.state
    if not state.n:
        return False
    sums = state.sums.moved(result.solution.theta)
    lag = sums.lag
    if (away := result.separated) is not None:
        # Along a separated direction the estimate keeps moving on any stream. So the lag is taken where it
        # is least along those directions, and what is left of their share is allowed for.
        basis = away @ whiten(away.T @ sums.hessian @ away).basis
        lag -= (
            np.sum((sums.lag_slope @ basis) ** 2) + _SEPARATED_LAG * basis.shape[1] * sums.totals.mean_weight
        )
    noise = inverse @ moments.score_moment
    if problem.setup.covariance.allows_dependence:
        deviations = moments.batches.deviations()
        noise = inverse @ deviations.T @ deviations
    exposure = max(state.exposure - state.n / n, 1.0)
    mean = exposure * abs(float(np.trace(noise)))
    # The fourth root of the trace of the fourth power bounds the largest eigenvalue closely.
    unit = noise / max(mean, 1e-300)
    square = unit @ unit
    largest = (
        min(exposure, 4.0 + state.shared_exposure) * mean * abs(float(np.sum(square * square.T))) ** 0.25
    )
    return bool(lag > mean + 2 * np.sqrt(DRIFT_EXPONENT * largest * mean) + 2 * DRIFT_EXPONENT * largest)
