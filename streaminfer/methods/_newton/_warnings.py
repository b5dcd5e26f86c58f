"""The reasons why a prox-newton interval may not be the batch fit's, or may not cover."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array, compact
from streaminfer.covariance._batch_means import BatchMeans
from streaminfer.families._links import IDENTITY
from streaminfer.inference import _diagnostics as checks
from streaminfer.inference._dependence import dependence_findings
from streaminfer.inference._fit import Finding
from streaminfer.inference._influence import Influence
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._newton._accuracy import has_rough_variance
from streaminfer.methods._newton._estimate import Estimate
from streaminfer.methods._newton._moments import Moments
from streaminfer.methods._newton._state import NewtonState
from streaminfer.methods._newton._sums import Totals

# Chance alone passes the drift limit in fewer than exp(-6) of streams.
DRIFT_EXPONENT = 6.0
# The ridge leaves a separated direction a curvature of about one, and its estimate moves by a few units.
_SEPARATED_LAG = 10.0

DRIFT = (
    "The estimate moved along the stream by more than chance allows: the rows are sorted, the process "
    "changes, or merged shards differ. To follow a change, set half_life (--half-life)."
)
ROUGH = (
    "many rows were learned while these terms were still uncertain, so their standard errors are rough. "
    "On a file, a second pass (--passes 2) gives the batch fit's."
)
PERFECT = (
    "The model fits every row exactly, so the intervals and p-values measure rounding error. "
    "Is the target constant, or among the terms?"
)
STALE = "the rows that inform these terms have faded away, so there is no current interval for them."


def review(
    result: Estimate, moments: Moments, inverse: Array, robust: Array, terms: Array, n: int, problem: Problem
) -> tuple[list[Finding], Array]:
    """The findings on the reported terms marked in `terms`, and which of those can have no interval.

    `robust` is the sandwich of `inverse` and the scores' second moment.
    """
    transform, rows, totals = problem.transform, result.objective.rows, moments.totals
    influence = Influence(rows.x, inverse, transform, moments.whitening.single_scale)
    variances = checks.variances(transform, robust)

    event_size = totals.dispersion if result.loss.dispersed else totals.mean_weight
    event_weight = event_size if result.loss.counts else None
    few, unbounded = checks.support(
        influence, rows.own_weights * moments.second, result.objective.stands_for * rows.copies, event_weight
    )
    findings, few, unbounded = support_review(
        few & terms, unbounded & terms, terms, variances, inverse, totals, problem
    )
    terms = terms & ~unbounded

    if terms.any() and _fits_exactly(result):
        return [*findings, Finding("perfect-fit", PERFECT)], unbounded
    rough = has_rough_variance(result, moments.first, influence, variances, transform)
    findings += checks.finding("sparse", ROUGH, terms & rough & ~few)
    order = Order(
        result.state, result.solution.theta, result.separated, moments.score_moment, moments.batches
    )
    return findings + order.findings(inverse, variances, terms & ~few, n, problem), unbounded


def support_review(
    few: Array,
    unbounded: Array,
    terms: Array,
    variances: Array,
    inverse: Array,
    totals: Totals,
    problem: Problem,
) -> tuple[list[Finding], Array, Array]:
    """The findings on terms that rest on `few` rows, on single ones or on faded ones; and both marks anew."""
    if problem.setup.covariance.model_based:
        # It pools the noise of all rows, so only too few events can mislead it.
        few, unbounded = (few | unbounded) & (problem.family.link != IDENTITY), np.zeros_like(terms)
    findings = []
    if problem.setup.half_life is not None:
        # The ratio of the sandwich to the inverse Hessian is the mean weight of the rows behind a term.
        stale = terms & (variances < 1e-3 * totals.dispersion * checks.variances(problem.transform, inverse))
        findings += checks.finding("stale", STALE, stale)
        terms = terms & ~stale
        few, unbounded = few & terms, unbounded | stale
    return findings + checks.support_findings(few, unbounded & terms), few, unbounded


def _fits_exactly(result: Estimate) -> bool:
    rows, loss = result.objective.rows, result.loss
    residuals = rows.y - loss.link.mean(rows.predictor(result.solution.theta))
    return bool(np.abs(residuals).max() <= (1e-12 if loss.link == IDENTITY else 1e-7) * np.abs(rows.y).max())


@dataclass(frozen=True)
class Order:
    """What shows whether the order of the rows matters, at the estimate `theta`."""

    state: NewtonState
    theta: Array
    separated: Array | None
    score_moment: Array
    batches: BatchMeans

    def findings(
        self, inverse: Array, variances: Array, terms: Array, n: int, problem: Problem
    ) -> list[Finding]:
        setup, directions = problem.setup, compact(problem.transform) @ inverse
        if setup.copies:
            return []  # Counting has thrown away the order in which the rows came.
        drifted = setup.half_life is None and self._has_drifted(inverse, n, problem)
        found = dependence_findings(
            self.batches, setup.covariance, directions, variances, terms, self.state.sums.score_moment
        )
        return [Finding("drift", DRIFT)] * drifted + found

    def _has_drifted(self, inverse: Array, n: int, problem: Problem) -> bool:
        """Whether the rows were folded in farther from the final estimate than on a steady stream.

        On a steady stream the lag is a weighted sum of chi-squares, bounded as by Laurent and Massart.
        """
        state = self.state
        if not state.n:
            return False
        sums = state.sums.moved(self.theta)
        lag = sums.lag
        if (away := self.separated) is not None:
            # Along a separated direction the estimate keeps moving on any stream. So the lag is taken where
            # it is least along those directions, and what is left of their share is allowed for.
            basis = away @ whiten(away.T @ sums.hessian @ away).basis
            lag -= (
                np.sum((sums.lag_slope @ basis) ** 2)
                + _SEPARATED_LAG * basis.shape[1] * sums.totals.mean_weight
            )
        filling = self.score_moment
        if problem.setup.covariance.allows_dependence:
            deviations = self.batches.deviations()
            filling = deviations.T @ deviations
        exposure = max(state.exposure - state.n / n, 1.0)
        mean, most = (
            exposure * abs(float(np.vdot(inverse, filling))),
            min(exposure, 4.0 + state.shared_exposure),
        )

        def limit(largest: float) -> float:
            return mean + 2 * (DRIFT_EXPONENT * largest * mean) ** 0.5 + 2 * DRIFT_EXPONENT * largest

        # The limit is lowest if all eigenvalues are equal, and most streams are under even that.
        if lag <= limit(most * mean / exposure * len(inverse) ** -0.75):
            return False
        # The fourth root of the trace of the fourth power bounds the largest eigenvalue closely.
        unit = inverse @ filling / max(mean, 1e-300)
        square = unit @ unit
        return bool(lag > limit(most * mean * abs(float(np.sum(square * square.T))) ** 0.25))
