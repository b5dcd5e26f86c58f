"""From the estimate to a fit: the sandwich, and every reason to doubt it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block, gram
from streaminfer.inference import _diagnostics as checks
from streaminfer.inference._fit import Finding, Fit
from streaminfer.inference._rank import Whitening, estimable, whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._newton import _doubts as doubts
from streaminfer.methods._newton._estimate import Estimate, estimate
from streaminfer.methods._newton._moments import Moments, moments_at
from streaminfer.methods._newton._solver import restricted
from streaminfer.methods._newton._state import State, effective_rows


def fit(state: State, tail: Block, problem: Problem) -> Fit:
    n, setup, transform = state.n + len(tail), problem.setup, problem.transform
    result = estimate(state, tail, problem)
    moments = moments_at(result)
    whitening = _whitening(result, moments)
    hessian, middle, freedom = _sandwich(result, moments, whitening, n, problem)
    if problem.constraints is None:
        inverse = whitening.inverse if hessian is moments.hessian else whiten(hessian).inverse
        covariance = inverse @ middle @ inverse
        answer = Fit(result.solution.theta, covariance, whitening.null, whitening.scale)
    else:
        from streaminfer.constraints._inference import constrained_fit

        count = n if setup.half_life is None else moments.totals.weight / moments.totals.mean_weight
        if middle is not moments.score_moment:
            middle = middle + np.outer(moments.gradient, moments.gradient) / count
        theta, null, scale = result.solution.theta, whitening.null, whitening.scale
        answer = constrained_fit(
            theta, hessian, middle, moments.gradient, count, problem, null=null, scale=scale
        )

    known = estimable(transform, answer.null, answer.scale)
    findings = [*answer.findings, *_lost_terms(result, known, n, problem)]
    free = known if answer.constraints is None else known & ~answer.constraints.fixed
    unbounded = np.zeros(len(known), dtype=bool)
    if answer.covariance is not None and free.any():
        inverse = whitening.inverse
        if (bound := problem.constraints) is not None:
            # A term that an equality ties to a doubtful one shares the doubt.
            inverse = restricted(inverse, bound.jacobian(answer.estimate)[bound.equality])
        more, unbounded = doubts.review(result, moments, inverse, free, n, problem)
        findings += more
        if setup.covariance != "robust" and freedom is not None and freedom < 1:
            unbounded = free
    if not result.solution.converged:
        findings.append(Finding("not-converged", "The solver did not settle, so no interval can be given."))
        unbounded = free
    return replace(
        answer,
        unbounded=tuple(np.flatnonzero(unbounded).tolist()),
        pivot="normal" if freedom is None else "t",
        degrees_of_freedom=None if freedom is None else max(freedom, 1.0),
        running_mean=setup.half_life is None,
        effective_n=None if setup.half_life is None else effective_rows(n, setup.half_life),
        findings=tuple(findings),
    )


def _whitening(result: Estimate, moments: Moments) -> Whitening:
    if result.separated is None:
        return whiten(moments.hessian)
    # What the sums still hold along a separated direction is rounding error; scaling must not revive it.
    own = result.objective.hessian_of_rows(moments.second).diagonal()
    return whiten(moments.hessian * np.outer(own > 0, own > 0))


def _sandwich(
    result: Estimate, moments: Moments, whitening: Whitening, n: int, problem: Problem
) -> tuple[Array, Array, float | None]:
    """The bread, the filling, and the degrees of freedom if the pivot is Student's t."""
    kind, loss, totals = problem.setup.covariance, result.loss, moments.totals
    if kind == "hac":
        deviations = moments.batches.deviations()
        return moments.hessian, deviations.T @ deviations, moments.batches.degrees_of_freedom
    if kind == "robust":
        filling = moments.score_moment
        if result.objective.kept is not None:
            # A sampled correction can overshoot below zero.
            values, vectors = np.linalg.eigh(whitening.basis.T @ filling @ whitening.basis)
            back = moments.hessian @ whitening.basis @ vectors[:, values < 0]
            filling = filling - 2 * (back * values[values < 0]) @ back.T if back.size else filling
        return moments.hessian, filling, None
    if loss.counts:
        return moments.hessian, moments.hessian, None

    sums, freedom = result.state.sums, n - whitening.basis.shape[1]
    new = slice(result.objective.sampled, None)
    rows = result.objective.rows[new]
    if loss.quadratic:
        squares = sums.moved(result.solution.theta).residual_squares + rows.weights @ moments.first[new] ** 2
        return moments.hessian, moments.hessian * max(squares, 0.0) / max(freedom, 1), float(freedom)
    design = sums.design + gram(rows.x, rows.weight)
    return design, design * max(totals.pearson, 0.0) / max(freedom, 1), None if freedom > 0 else 0.0


def _lost_terms(result: Estimate, known: Array, n: int, problem: Problem) -> list[Finding]:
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
