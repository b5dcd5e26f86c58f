"""What prox-newton tells a covariance about its estimate, and how it guards anytime intervals."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array
from streaminfer.covariance._base import Covariance, Solved
from streaminfer.covariance._remainders import Remainders
from streaminfer.covariance._sample import Sample
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._forgetting import effective_rows
from streaminfer.methods._newton._estimate import Estimate
from streaminfer.methods._newton._moments import Moments
from streaminfer.methods._newton._state import observations


def solved_at(result: Estimate, moments: Moments, n: int, problem: Problem) -> Solved:
    """`n` counts all rows, whatever their weights."""
    objective, theta, pearson = result.objective, result.solution.theta, moments.totals.pearson
    rows = objective.rows
    if result.loss.quadratic:
        # The residuals' squares follow exactly from the sums, with no need of the reservoir.
        new = slice(objective.sampled, None)
        pearson = result.state.sums.moved(theta).residual_squares
        pearson += rows.weights[new] @ moments.first[new] ** 2
    return Solved(
        result.loss,
        effective_rows(n, problem) * observations(result.state, n) / max(n, 1),
        theta,
        moments.hessian,
        moments.whitening.basis,
        moments.score_moment,
        pearson,
        sampled=objective.kept is not None,
        sample=Sample(
            rows.x,
            rows.own_weights,
            moments.first,
            moments.second,
            objective.stands_for * rows.copies,
            rows.y,
            rows.predictor(theta),
        ),
        expanded_at=None if objective.kept is None else objective.kept.eta,
        tangent=_tangent(theta, moments.hessian, moments.whitening.scale, problem),
        transform=problem.transform,
        remainders=_remainders(result, moments) if problem.setup.covariance.clustered else None,
    )


def _remainders(result: Estimate, moments: Moments) -> Remainders | None:
    kept = result.objective.kept
    if kept is None or result.loss.quadratic or result.loss.scaled:
        return None
    expanded = kept.first + kept.second * (kept.rows.predictor(result.solution.theta) - kept.eta)
    scores = kept.rows.weights * (moments.first[: len(kept)] - expanded)
    return Remainders(kept.rows, scores, result.objective.stands_for[: len(kept)])


def _tangent(theta: Array, hessian: Array, scale: Array, problem: Problem) -> Array | None:
    bound = problem.constraints
    if bound is None or not bound.equality.any():
        return None
    normals = bound.jacobian(theta)[bound.equality] / scale
    if not np.isfinite(normals).all():
        return None
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-300)
    ones = np.ones(len(scale))
    free = whiten(normals.T @ normals, ones).null / scale[:, None]
    return free @ whiten(free.T @ hessian @ free, ones[: free.shape[1]]).basis


def guarded(kind: Covariance, solved: Solved, noiseless: bool, covariance: Array) -> Array | None:
    """`Fit.anytime_covariance`. A `noiseless` fit has no residual yet to say how large one may be."""
    if noiseless:
        return None
    inverse = solved.free_inverse
    return covariance + inverse @ kind.guard(solved) @ inverse
