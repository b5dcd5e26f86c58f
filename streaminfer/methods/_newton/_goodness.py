"""How well coefficients fit all the rows: the sums' expansions, and the reservoir for what they miss."""

from __future__ import annotations

import math

import numpy as np

from streaminfer._block import Array, Block, gram, padded
from streaminfer.inference._fit import Fit
from streaminfer.inference._rank import whiten
from streaminfer.inference._statistics._goodness import Goodness
from streaminfer.methods._base import Problem
from streaminfer.methods._newton._estimate import Estimate
from streaminfer.methods._newton._state import losses_of

# The bound, in standard deviations of the sampling error.
_DEVIATIONS = 3.0


def goodness_at(result: Estimate, fit: Fit, problem: Problem, theta: Array) -> Goodness:
    """At `theta`, which is the estimate of `fit`, or that of a method which `fit` guides."""
    parameters = problem.width - (0 if fit.null is None else fit.null.shape[1])
    if fit.constraints is not None and problem.constraints is not None:
        normals = np.nan_to_num(problem.constraints.jacobian(fit.estimate)[fit.constraints.active])
        normals = normals / np.sqrt(np.maximum(gram(normals).diagonal(), 1e-300))
        parameters -= whiten(gram(normals.T)).basis.shape[1] if len(normals) else 0
    if result.separated is not None:
        # A coefficient that runs to infinity has been spent all the same.
        rows = result.objective.rows
        parameters += result.separated.shape[1] - whiten(gram(rows.x, rows.weights)).null.shape[1]
    with np.errstate(all="ignore"):
        if result.loss.quadratic:
            return _of_squares(result, problem, parameters, theta)
        gap = 0.0 if fit.batch_gap is None else float(np.nanmax(fit.batch_gap, initial=0.0))
        return _of_likelihood(result, parameters, gap, theta)


def _of_squares(result: Estimate, problem: Problem, parameters: int, theta: Array) -> Goodness:
    sums, tail = result.state.sums, result.tail

    def squares(point: Array) -> float:
        return sums.moved(point).residual_squares + float(
            tail.weights @ (tail.predictor(point) - tail.y) ** 2
        )

    flat, ones = np.zeros(len(theta)), _constant(result.objective.rows, problem)
    if ones is not None:
        pull = sums.moved(flat).gradient @ ones + tail.weights @ (tail.offsets - tail.y)
        flat = -ones * pull / (sums.totals.weight + tail.weights.sum())
    total = squares(flat)
    # A constant target leaves rounding error, of which no share can be explained.
    varies = total > 1e-26 * (flat @ flat) * (sums.totals.weight + tail.weights.sum())
    return Goodness(squares(theta) / 2, parameters, total=total if varies else None, centred=ones is not None)


def _constant(rows: Block, problem: Problem) -> Array | None:
    """The coefficients that predict 1 for every row, if there are any: `rows` hold each rare level."""
    if problem.constant is not None:
        return 1.0 * (np.arange(problem.width) == problem.constant)
    inverse, ones = whiten(gram(rows.x, rows.weights)).inverse, np.zeros(problem.width)
    for _ in range(2):  # The second step removes the rounding error of the first.
        ones += inverse @ (rows.x.T @ (rows.weights * (1 - rows.x @ ones)))
    return ones if (np.abs(rows.x @ ones - 1) < 1e-8)[rows.weights > 0].all() else None


def _of_likelihood(result: Estimate, parameters: int, gap: float, theta: Array) -> Goodness:
    """The reservoir may have put the estimate `gap` standard errors from the batch fit."""
    state, objective, family = result.state, result.objective, result.loss
    losses = losses_of(state)
    rows, kept = objective.rows, objective.kept
    if losses is None:
        return Goodness(math.nan, parameters)
    eta = rows.predictor(theta)
    values, squares = family.value(eta, rows.y), family.pearson(eta, *family.derivatives(eta, rows.y))[0]
    if not objective.counted.all() and (least := family.least(rows.y)) is not None:
        # A row that is left out lies at infinity, where it is fitted perfectly.
        values = np.where(objective.counted > 0, values, least)

    sums, new = state.sums.moved(theta), slice(objective.sampled, None)
    loss = losses.constant + (sums.gradient - sums.lag_slope) @ theta + sums.lag / 2
    pearson = losses.pearson + padded(losses.pearson_slope, len(theta)) @ theta
    loss, pearson = loss + rows.weights[new] @ values[new], pearson + rows.weights[new] @ squares[new]
    if kept is None:
        return Goodness(float(loss), parameters, 0.0, float(pearson))

    old = slice(len(kept))
    step, weights, stands_for = eta[old] - kept.eta, kept.rows.weights, objective.stands_for[old]
    lags = weights * kept.second * step**2
    missed = weights * (values[old] - family.value(kept.eta, kept.rows.y) - kept.first * step) - lags / 2
    more, error = sampled_total(missed, stands_for, lags, sums.lag)
    before, slopes = family.pearson(kept.eta, kept.first, kept.second)
    missed = weights * (squares[old] - before - slopes * step)
    more_pearson, pearson_error = sampled_total(missed, stands_for, lags, sums.lag)
    error += sums.totals.dispersion / sums.totals.mean_weight * gap**2 / 2
    if result.sample_only is not None:
        error = math.inf
    return Goodness(float(loss + more), parameters, error, float(pearson + more_pearson), pearson_error)


def sampled_total(values: Array, stands_for: Array, lags: Array, lag: float) -> tuple[float, float]:
    """The sum of `values` over all folded rows, from the reservoir's, and a bound on its error.

    The values grow with the `lags`, whose sum `lag` is known, so a regression on those removes some chance.
    If the reservoir has met little of that sum, the rows that matter have escaped it, and the bound grows.
    """
    chance = stands_for * np.maximum(stands_for - 1, 0.0)
    unit, met = np.abs(lags).max(initial=0.0) or 1.0, stands_for @ lags
    if not (size := chance @ (lags / unit) ** 2):
        return float(stands_for @ values), 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        slope = (chance * (lags / unit)) @ (values / unit) / size
        error = _DEVIATIONS * math.sqrt(chance @ (values - slope * lags) ** 2) * max(lag / met, 1.0)
    total = float(stands_for @ values + slope * (lag - met))
    return total, error if math.isfinite(total + error) else math.inf
