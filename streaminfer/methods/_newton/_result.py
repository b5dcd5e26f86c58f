"""From the estimate to a fit: the sandwich, and every reason to doubt it."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from streaminfer._block import Array, Block, gram
from streaminfer.inference import _diagnostics as checks
from streaminfer.inference._cluster_checks import with_clusters
from streaminfer.inference._fit import Finding, Fit
from streaminfer.inference._rank import estimable, whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._forgetting import effective_rows
from streaminfer.methods._newton import _warnings
from streaminfer.methods._newton._accuracy import batch_gap
from streaminfer.methods._newton._estimate import Estimate, estimate
from streaminfer.methods._newton._goodness import goodness_at
from streaminfer.methods._newton._moments import moments_at
from streaminfer.methods._newton._sandwich import guarded, solved_at
from streaminfer.methods._newton._solver import restricted
from streaminfer.methods._newton._state import NewtonState, observations

NOT_CONVERGED = Finding("not-converged", "The solver did not settle, so no interval can be given.")


def fit(state: NewtonState, tail: Block, problem: Problem) -> Fit:
    n, setup, transform = state.n + len(tail), problem.setup, problem.transform
    result = estimate(state, tail, problem)
    moments = moments_at(result, problem)
    whitening = moments.whitening
    solved, counted = solved_at(result, moments, n, problem), observations(result.state, n)
    kind = moments.covariance.settled(solved)
    hessian, middle, freedom = kind.result(solved)
    if problem.constraints is None:
        inverse = whitening.inverse if hessian is moments.hessian else whiten(hessian).inverse
        covariance = inverse @ middle @ inverse
        answer = Fit(result.solution.theta, covariance, whitening.null, whitening.scale)
    else:
        from streaminfer.constraints._inference import constrained_fit

        count = (
            max(counted, 1) if setup.half_life is None else moments.totals.weight / moments.totals.mean_weight
        )
        if middle is not moments.score_moment:
            middle = middle + np.outer(moments.gradient, moments.gradient) / count
        theta, null, scale = result.solution.theta, whitening.null, whitening.scale
        answer = constrained_fit(
            theta, hessian, middle, moments.gradient, count, problem, null=null, scale=scale
        )

    known = estimable(transform, answer.null, answer.scale)
    findings = [*answer.findings, *_lost_terms(result, known, counted, problem)]
    free = known if answer.constraints is None else known & ~answer.constraints.fixed
    unbounded = np.zeros(len(known), dtype=bool)
    if answer.covariance is not None and free.any():
        inverse = whitening.inverse
        if (bound := problem.constraints) is not None:
            # A term that an equality ties to a doubtful one shares the doubt.
            inverse = restricted(inverse, bound.jacobian(answer.estimate)[bound.equality])
        plain = bound is None and hessian is moments.hessian and middle is moments.score_moment
        robust = answer.covariance if plain else inverse @ moments.score_moment @ inverse
        more, unbounded = _warnings.review(result, moments, inverse, robust, free, n, problem)
        findings += more
        gap = batch_gap(result, moments.first, inverse, answer.covariance, transform)
        answer = replace(answer, batch_gap=np.where(free & ~unbounded, gap, 0.0))
        if freedom is not None and freedom < 1:
            unbounded = free
    if not result.solution.converged:
        findings.append(NOT_CONVERGED)
        unbounded = free
    noiseless = any(found.code == "perfect-fit" for found in findings)
    answer = replace(
        answer,
        unbounded=tuple(np.flatnonzero(unbounded).tolist()),
        pivot="normal" if freedom is None else "t",
        degrees_of_freedom=None if freedom is None else max(freedom, 1.0),
        running_mean=setup.half_life is None,
        anytime_covariance=partial(guarded, kind, solved, noiseless),
        anytime_units=counted,
        effective_n=None if setup.half_life is None else effective_rows(n, problem),
        findings=tuple(findings),
        goodness=None if result.loss.scaled else partial(goodness_at, result, answer, problem),
        sample=(result.objective.rows, result.objective.stands_for * result.objective.rows.copies),
    )
    return with_clusters(answer, kind, setup.clusters, free, None if setup.copies else moments.batches)


def _lost_terms(result: Estimate, known: Array, n: float, problem: Problem) -> list[Finding]:
    lost = ~known
    if not lost.any():
        return []
    separated = np.zeros(len(known), dtype=bool)
    if result.separated is not None:
        design = whiten(gram(result.objective.rows.x, result.objective.rows.weights))
        separated = lost & estimable(problem.transform, design.null, design.scale)
    message = checks.TOO_FEW if n < problem.width else checks.UNIDENTIFIED
    return checks.finding("separation", checks.SEPARATED, separated) + checks.finding(
        "unidentified", message, lost & ~separated
    )
