"""The reasons why an interval may not be the batch fit's, or may not cover."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array, Block
from streaminfer.covariance._remainders import Remainders
from streaminfer.families._links import bounded_exp
from streaminfer.inference import _diagnostics as checks
from streaminfer.inference._fit import Finding
from streaminfer.inference._influence import Influence
from streaminfer.methods._base import Problem
from streaminfer.methods._joint._estimate import Estimate
from streaminfer.methods._newton import _accuracy, _warnings
from streaminfer.methods._newton._state import NewtonState
from streaminfer.methods._newton._sums import Totals

# A term is sparse if its variance comes from fewer events than this, or thrice as many rows of normal noise.
_FEWEST_EVENTS = 7
_AT_ONCE = 2**20


@dataclass(frozen=True)
class Moments:
    """Sums over all rows at the estimate. The `x` of a block here holds each row's score."""

    state: NewtonState
    """With the newest rows in its batch means and its covariance."""
    hessian: Array
    score_moment: Array
    totals: Totals
    scores: Block
    """Of the reservoir's rows and the newest, at the estimate."""
    before: Block | None
    """Of the reservoir's, where they were folded in."""
    remainders: Remainders | None


def batch_gap(
    result: Estimate, moments: Moments, inverse: Array, covariance: Array, transform: Array
) -> Array:
    """For each reported term, a bound on its distance from the batch fit, in standard errors."""
    if (missed := moments.remainders) is None:
        return np.zeros(len(transform))
    directions, ones = transform @ inverse, np.ones(len(missed.rows))
    with np.errstate(all="ignore"):
        noise = _accuracy.sampling_variances(missed.rows, missed.stands_for, ones, directions)
        if (alone := _accuracy.by_sample_alone(result.sample_only, directions, transform)).any():
            noise[alone] += _accuracy.sampling_variances(
                moments.scores, missed.stands_for, ones, directions[alone]
            )
        return _accuracy.DEVIATIONS * np.sqrt(np.abs(noise) / checks.variances(transform, covariance))


def review(
    result: Estimate, moments: Moments, inverse: Array, terms: Array, n: int, problem: Problem
) -> tuple[list[Finding], Array]:
    """The findings on the reported terms marked in `terms`, and which of those can have no interval."""
    transform, shape, rows = problem.transform, result.state.shape, result.objective.rows
    directions = transform @ inverse
    variances = checks.variances(directions, moments.score_moment)
    few, rough = _by_influence(result, moments, directions.T / np.sqrt(np.maximum(np.abs(variances), 1e-300)))
    rough |= (variances < 0) | _accuracy.by_sample_alone(result.sample_only, directions, transform)
    unbounded = np.zeros_like(terms)
    # Scores hide what rests on one row or one event: the fit passes through it, and leaves it no influence.
    for place, curvature, own_inverse, own_transform in _comparisons(result, inverse, transform):
        thin, unbounded[place] = checks.support(
            Influence(rows.x, own_inverse, own_transform),
            rows.own_weights * curvature,
            result.objective.stands_for * rows.copies,
            moments.totals.mean_weight,
        )
        few[place] = thin | (few[place] & (shape.linear > 1))
    findings, few, unbounded = _warnings.support_review(
        few & terms, unbounded & terms, terms, variances, inverse, moments.totals, problem
    )
    terms = terms & ~unbounded
    if shape.dispersion and terms.any() and _fits_exactly(result):
        return [*findings, Finding("perfect-fit", _warnings.PERFECT)], unbounded
    findings += checks.finding("sparse", _warnings.ROUGH, terms & rough & ~few)
    apart = result.informed.null if result.informed.null.shape[1] > result.design.null.shape[1] else None
    order = _warnings.Order(
        result.state.newton, result.finite, apart, moments.score_moment, moments.state.batches
    )
    return findings + order.findings(inverse, variances, terms & ~few, n, problem), unbounded


def _fits_exactly(result: Estimate) -> bool:
    rows = result.objective.rows
    means = bounded_exp(result.state.shape.at(rows, result.solution.theta)[:, 0])
    return bool(np.abs(means - rows.y).max() <= 1e-7 * rows.y.max())


def _comparisons(
    result: Estimate, inverse: Array, transform: Array
) -> Iterator[tuple[slice, Array, Array, Array]]:
    """Each reported predictor as a model of its own: for a label, the logistic one against the reference.

    It comes as its place among the terms, the rows' curvature, its inverse Hessian and its transform.
    """
    shape, local = result.state.shape, result.local
    if shape.linear == 1:
        ((k, own),) = shape.places
        place = slice(len(transform) - shape.dispersion)
        yield place, local.curvature[:, k], inverse[own, own], transform[place, own]
        return
    size = len(transform) // shape.linear
    for start in range(0, len(transform), size):
        place = slice(start, start + size)
        # Its coefficients are one working predictor's less another's, unless one of the two is held at zero.
        used = [(k, own) for k, own in shape.places if transform[place, own].any()]
        (k, own), (j, other) = used[0], used[-1]
        variance = inverse[own, own]
        if len(used) == 2:
            variance = variance + inverse[other, other] - inverse[own, other] - inverse[other, own]
        first, second = local.diagonal[:, k], local.diagonal[:, j if len(used) == 2 else 0]
        yield place, first * second / (first + second), variance, transform[place, own]


def _by_influence(result: Estimate, moments: Moments, directions: Array) -> tuple[Array, Array]:
    """Which terms rest on few rows, and which have a variance that another sample would visibly change.

    A row's influence on each term is its weighted score times `directions`; the squares add up to 1.
    """
    scores, before, share = moments.scores, moments.before, result.objective.stands_for
    own, copies, old = scores.own_weights, scores.copies, result.objective.sampled
    fourths, noise = np.zeros((2, directions.shape[1]))
    step = max(_AT_ONCE // len(directions), 256)
    with np.errstate(over="ignore", invalid="ignore"):
        for start in range(0, len(scores), step):
            rows = slice(start, start + step)
            squares = (own[rows, None] * (scores.x[rows] @ directions)) ** 2
            fourths += (share * copies)[rows] @ squares**2
            if before is not None and start < old:
                rows = slice(start, min(start + step, old))
                change = squares[: old - start] - (own[rows, None] * (before.x[rows] @ directions)) ** 2
                noise += (share * (share - 1) * copies**2)[rows] @ change**2
    return ~(fourths * _FEWEST_EVENTS <= 1), ~(noise < _accuracy.VARIANCE_NOISE**2)
