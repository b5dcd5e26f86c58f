"""From the estimate to a fit: the sandwich, and every reason to doubt it."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import partial

import numpy as np

from streaminfer._block import Array, Block, gram
from streaminfer.covariance._base import Solved
from streaminfer.covariance._remainders import Remainders
from streaminfer.inference import _diagnostics as checks
from streaminfer.inference._cluster_checks import with_clusters
from streaminfer.inference._fit import Finding, Fit
from streaminfer.inference._rank import Whitening, estimable, whiten
from streaminfer.inference._statistics._goodness import Goodness
from streaminfer.methods._base import Problem
from streaminfer.methods._forgetting import effective_rows
from streaminfer.methods._joint._estimate import Estimate, estimate
from streaminfer.methods._joint._review import Moments, batch_gap, review
from streaminfer.methods._joint._rows import added, sample_of, score_rows
from streaminfer.methods._joint._state import JointState, parts_of, unpacked, with_labels
from streaminfer.methods._joint._update import sums_of, with_plain_dispersion
from streaminfer.methods._newton._goodness import sampled_total
from streaminfer.methods._newton._result import NOT_CONVERGED
from streaminfer.methods._newton._sandwich import guarded
from streaminfer.methods._newton._state import covariance_of, observations

_AT_ZERO = (
    "the counts vary no more than Poisson's, so the estimate is at its bound of zero, and its interval is "
    "rough. The other terms are those of a Poisson regression."
)


def fit(state: JointState, tail: Block, problem: Problem) -> Fit:
    n, setup, transform = state.newton.n + len(tail), problem.setup, problem.transform
    result = estimate(state, tail, problem)
    shape, theta, objective = result.state.shape, result.solution.theta, result.objective
    moments = _moments(result)
    at_zero = shape.dispersion and theta[-1] <= 0
    hessian = moments.hessian
    if at_zero:
        hessian = with_plain_dispersion(hessian, moments.score_moment[-1, -1] / moments.totals.mean_weight)
    counted = observations(result.state.newton, n)
    if shape.dispersion and counted < result.design.basis.shape[1]:
        hessian = with_plain_dispersion(hessian, 0.0)  # No row is left over to measure it by.
    whitening = _whitening(hessian, result.informed)
    solved = Solved(
        problem.family,
        counted * effective_rows(n, problem) / n,
        result.finite,
        hessian,
        whitening.basis,
        moments.score_moment,
        sampled=objective.kept is not None,
        sample=sample_of(shape, objective.rows, result.local, objective.stands_for),
        transform=transform,
        remainders=moments.remainders,
    )
    kind = covariance_of(moments.state, problem).settled(solved)
    _, middle, freedom = kind.result(solved)
    covariance = whitening.inverse @ middle @ whitening.inverse

    known = estimable(transform, whitening.null, whitening.scale)
    findings, unbounded, gap = _lost_terms(result, known, counted, problem), np.zeros_like(known), None
    if known.any():
        more, unbounded = review(result, moments, whitening.inverse, known, n, problem)
        gap = batch_gap(result, moments, whitening.inverse, covariance, transform)
        findings, gap = findings + more, np.where(known & ~unbounded, gap, 0.0)
    if at_zero and known[-1]:
        findings.append(Finding("boundary", _AT_ZERO, (len(known) - 1,)))
    if not result.solution.converged:
        findings.append(NOT_CONVERGED)
    if not result.solution.converged or (freedom is not None and freedom < 1):
        unbounded = known
    answer = Fit(
        theta,
        covariance,
        whitening.null,
        whitening.scale,
        unbounded=tuple(np.flatnonzero(unbounded).tolist()),
        pivot="normal" if freedom is None else "t",
        degrees_of_freedom=None if freedom is None else max(freedom, 1.0),
        running_mean=setup.half_life is None,
        anytime_covariance=partial(guarded, kind, solved, any(f.code == "perfect-fit" for f in findings)),
        anytime_units=counted,
        effective_n=None if setup.half_life is None else effective_rows(n, problem),
        findings=tuple(findings),
        batch_gap=gap,
        goodness=partial(_goodness, result, 0.0 if gap is None else float(np.nanmax(gap))),
    )
    return with_clusters(answer, kind, setup.clusters, known, None if setup.copies else moments.state.batches)


def _moments(result: Estimate) -> Moments:
    state, shape, objective = result.state.newton, result.state.shape, result.objective
    rows, kept, local, theta = objective.rows, objective.kept, result.local, result.solution.theta
    scores, new = score_rows(shape, rows, local.first), slice(objective.sampled, None)
    part = sums_of(shape, result.tail, scores[new], theta, local.at(new))
    score_moment, before, remainders = state.sums.score_moment + part.score_moment, None, None
    if kept is not None:
        old, then = slice(len(kept)), unpacked(kept)
        before, stands_for = score_rows(shape, kept.rows, kept.first), objective.stands_for[old]
        squares = stands_for * kept.rows.weights * kept.rows.own_weights
        score_moment = score_moment + gram(scores.x[old], squares) - gram(before.x, squares)
        missed = local.first[old] - then.first - then.bent(shape.at(kept.rows, result.finite) - kept.eta)
        remainders = Remainders(score_rows(shape, kept.rows, missed), kept.rows.weights, stands_for)
    if len(result.tail):
        state = added(state, shape, scores[new], result.tail, result.finite, local.at(new))
    hessian = objective.quadratic.hessian + shape.hessian(rows.x, local, objective.exact.weights)
    return Moments(state, hessian, score_moment, state.sums.totals + part.totals, scores, before, remainders)


def _goodness(result: Estimate, gap: float, theta: Array) -> Goodness:
    """At the estimate, which the reservoir may have put `gap` standard errors from the batch fit."""
    state, objective, finite = result.state, result.objective, result.finite
    shape, kept, sums = state.shape, objective.kept, state.newton.sums.moved(finite)
    values, new = objective.rows.weights * result.local.value, slice(objective.sampled, None)
    loss = state.constant + (sums.gradient - sums.lag_slope) @ finite + sums.lag / 2 + values[new].sum()
    error = math.inf if result.sample_only.size else gap**2 / 2
    if kept is not None:
        then, step, weights = unpacked(kept), shape.at(kept.rows, finite) - kept.eta, kept.rows.weights
        lags = weights * np.vecdot(step, then.bent(step))
        missed = values[: len(kept)] - weights * (then.value + np.vecdot(step, then.first)) - lags / 2
        more, slack = sampled_total(missed, objective.stands_for[: len(kept)], lags, sums.lag)
        loss, error = loss + more, error + slack
    labels = with_labels(state, result.tail)
    labels = labels[labels > 0]
    return Goodness(
        float(loss),
        result.design.basis.shape[1] - shape.dispersion,
        error,
        predictors=shape.linear,
        null_loss=float(-labels @ np.log(labels / labels.sum())) if len(labels) else None,
    )


def _whitening(hessian: Array, informed: Whitening) -> Whitening:
    """Within the directions that are informed. What the sums hold along the others is rounding error."""
    basis = informed.basis
    inner = whiten(basis.T @ hessian @ basis)
    return replace(informed, basis=basis @ inner.basis, null=np.hstack([informed.null, basis @ inner.null]))


def _lost_terms(result: Estimate, known: Array, n: float, problem: Problem) -> list[Finding]:
    transform, design, informed = problem.transform, result.design, result.informed
    separated = estimable(transform, design.null, design.scale) & ~estimable(
        transform, informed.null, informed.scale
    )
    message = checks.TOO_FEW if n < parts_of(problem)[1].width else checks.UNIDENTIFIED
    return checks.finding("separation", checks.SEPARATED, separated) + checks.finding(
        "unidentified", message, ~known & ~separated
    )
