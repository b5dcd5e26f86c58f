"""The sums over all rows, brought to the reported estimate."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array, gram
from streaminfer.covariance._base import Covariance
from streaminfer.covariance._batch_means import BatchMeans
from streaminfer.covariance._expansion import Expansion
from streaminfer.inference._rank import Whitening, whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._newton._estimate import Estimate
from streaminfer.methods._newton._state import covariance_of, with_accumulators
from streaminfer.methods._newton._sums import Totals


@dataclass(frozen=True)
class Moments:
    """FoldedSums over all rows at the estimate, and the derivatives of the estimate's own rows."""

    hessian: Array
    gradient: Array
    score_moment: Array
    totals: Totals
    batches: BatchMeans
    covariance: Covariance
    first: Array
    second: Array
    whitening: Whitening
    """Of the Hessian."""


def moments_at(result: Estimate, problem: Problem) -> Moments:
    sums, objective, theta = result.state.sums, result.objective, result.solution.theta
    rows, kept, old = objective.rows, objective.kept, objective.sampled
    first, second = result.derivatives(theta)
    if not result.loss.quadratic:
        # A row that is left out lies at infinity, with no score.
        first, second = first * (objective.counted > 0), second * (objective.counted > 0)

    # How much of each row's squared score the sums lack: all of a new row's, a change for a sampled one.
    weights, lacking = rows.weights, first**2
    pearson = result.loss.pearson(rows.predictor(theta), first, 0.0)[0]
    if kept is not None:
        lacking[:old] -= kept.first**2
        pearson[:old] -= result.loss.pearson(kept.eta, kept.first, 0.0)[0]
    pearson *= objective.stands_for * weights
    lacking *= objective.stands_for * weights
    new, own = weights[old:], rows.own_weights
    totals = Totals(
        *map(float, (new.sum(), new @ own[old:], new @ second[old:], pearson.sum(), lacking @ own))
    )
    tail, state = result.tail, result.state
    if len(tail):
        newest = Expansion(
            tail, tail.predictor(theta), first[-len(tail) :], second[-len(tail) :], result.loss
        )
        state = with_accumulators(state, lambda kept: kept.add(newest))
    of_rows = objective.hessian_of_rows(second)
    hessian = objective.quadratic.hessian + of_rows
    # What the sums still hold along a separated direction is rounding error; scaling must not revive it.
    alive = of_rows.diagonal() > 0
    whitening = whiten(hessian if result.separated is None else hessian * np.outer(alive, alive))
    return Moments(
        hessian,
        objective.quadratic.slope(theta) + rows.x.T @ (weights * objective.counted * first),
        sums.score_moment + gram(rows.x, lacking * own, None if kept is None else whitening.single_scale),
        sums.totals + totals,
        state.batches,
        covariance_of(state, problem),
        first,
        second,
        whitening,
    )
