"""The reasons why an interval of a quantile or Huber fit may not cover."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer.inference import _diagnostics as checks
from streaminfer.inference._dependence import dependence_findings
from streaminfer.inference._fit import Finding, Fit
from streaminfer.inference._influence import Influence
from streaminfer.inference._rank import estimable, whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._kinked._kink import Solution
from streaminfer.methods._kinked._state import KinkedState
from streaminfer.methods._newton._warnings import DRIFT, DRIFT_EXPONENT, PERFECT, STALE

_TIES = (
    "Many targets tie at this quantile. The estimate moves in steps between their values, so its standard "
    "error is only a guide: go by the interval."
)


def review(
    solution: Solution, directions: Array, filling: Array, inflation: float, terms: Array, problem: Problem
) -> tuple[list[Finding], Array]:
    """The findings on the reported terms marked in `terms`, and which of those can have no interval.

    `filling` is that of independent rows, and the model's own is `inflation` times as large.
    """
    state, setup, transform = solution.state, problem.setup, problem.transform
    rows, inverse = state.sample.rows, solution.rank.inverse
    if state.folded:
        # The sums may know of rows that the sample does not stand for.
        inverse = solution.inverse(state.design) * state.mean_weight if setup.half_life is None else inverse
    few, unbounded = checks.support(
        Influence(rows.x, inverse, transform), rows.weights, state.sample.stands_for, None
    )
    few, unbounded = few & terms, unbounded & terms
    findings, terms = checks.support_findings(few, unbounded), terms & ~unbounded
    if terms.any() and np.abs(solution.residuals).max() <= 1e-12 * np.abs(rows.y).max():
        return [*findings, Finding("perfect-fit", PERFECT)], unbounded
    # A chi-square passes this limit by chance in under exp(-DRIFT_EXPONENT) of streams (Laurent and Massart).
    limit = state.freedom + 2 * math.sqrt(DRIFT_EXPONENT * state.freedom) + 2 * DRIFT_EXPONENT
    if state.surprise > limit * max(inflation, 1.0):
        findings.append(Finding("drift", DRIFT))
    variances = checks.variances(directions, filling)
    findings += dependence_findings(state.batches, setup.covariance, directions, variances, terms & ~few)
    return findings, unbounded


def ties(solution: Solution) -> list[Finding]:
    """The finding that the fit passes through far more rows than it has terms, if it does."""
    on, state = solution.residuals == 0, solution.state
    count = float(state.sample.stands_for @ on) - solution.rank.basis.shape[1]
    score = math.sqrt(abs(float(state.sample.stands_for @ solution.first**2)))
    return [Finding("ties", _TIES)] if count >= max(2.0, score / 2) else []


def with_lost_terms(answer: Fit, state: KinkedState, transform: Array) -> Fit:
    """`answer` with the findings on terms that no row identifies, or none that is still remembered."""
    lost = ~estimable(transform, answer.null, answer.scale)
    if lost.any() and state.seen is not None and answer.constraints is None:
        ever = whiten(state.seen)
        stale = lost & estimable(transform, ever.null, ever.scale)
        lost &= ~stale
        answer = replace(
            answer,
            null=ever.null,
            scale=ever.scale,
            unbounded=tuple(sorted({*answer.unbounded, *np.flatnonzero(stale).tolist()})),
            findings=(*answer.findings, *checks.finding("stale", STALE, stale)),
        )
    message = checks.TOO_FEW if state.n - state.weightless < len(transform) else checks.UNIDENTIFIED
    return replace(answer, findings=(*checks.finding("unidentified", message, lost), *answer.findings))
