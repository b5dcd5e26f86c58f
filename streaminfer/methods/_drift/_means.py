"""The sums of several series over a stretch of rows, and the test of whether two stretches' means differ."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array

_MOST_IGNORED = 5
_OUTLIER_RATIO = 4.0


def sums_of(values: Array, weights: Array) -> Array:
    """For each column, the rows that count and the sums of w, w y, w^2, w^2 y and w^2 y^2."""
    scores = weights * values
    pairs = ((weights, weights), (weights, scores), (scores, scores))
    products = [np.einsum("ij,ij->j", left, right) for left, right in pairs]
    return np.array([np.count_nonzero(weights, axis=0), weights.sum(axis=0), scores.sum(axis=0), *products])


def mean_of(sums: Array) -> Array:
    return sums[2] / np.maximum(sums[1], 1e-300)


def noise_of(sums: Array, mean: Array) -> Array:
    """The sum of the rows' squared scores, `w (y - mean)`."""
    return np.maximum(sums[5] - 2 * mean * sums[4] + mean**2 * sums[3], 1e-12 * sums[5])


def compared(total: Array, before: Array, origin: Array) -> tuple[Array, Array]:
    """How far the mean after `before` lies from the mean in it, and the standard error for independent rows.

    As in `ScoreTest`, the variance is the greater of the sides' own and of what the pooled one implies.
    """
    mean, sides = mean_of(total), (before, total - before)
    own = sum(noise_of(side, mean) / side[1] ** 2 for side in sides)
    pooled = noise_of(total, mean) / total[3] * sum(side[3] / side[1] ** 2 for side in sides)
    variance = np.maximum(own, pooled) + (1e-13 * origin) ** 2
    known = (sides[0][0] > 0) & (sides[1][0] > 0) & (variance > 0)
    gap = np.where(known, mean_of(sides[1]) - mean_of(sides[0]), 0.0)
    return gap, np.sqrt(np.where(known, variance, np.inf))


def without_outliers(values: Array, weights: Array, past: Array, ignored: Array) -> tuple[Array, Array]:
    """`weights` with none on a row that holds several times the noise of all others, and the count of those.

    One such value would hide every later change. Only a few are ignored, so that rare events still count.
    """
    squares, earlier = (weights * (values - mean_of(past))) ** 2, noise_of(past, mean_of(past))
    suspects = (squares.max(axis=0) > _OUTLIER_RATIO * earlier) & (ignored < _MOST_IGNORED)
    if not suspects.any():
        return weights, ignored
    weights, ignored = weights.copy(), ignored.copy()
    for column in np.flatnonzero(suspects):
        order, most = np.argsort(-squares[:, column]), _MOST_IGNORED - ignored[column]
        rest, top = earlier[column] + squares[order[most:], column].sum(), order[:most]
        wild = top[squares[top, column] > _OUTLIER_RATIO * rest] if rest > 0 else top[:0]
        weights[wild, column] = 0.0
        ignored[column] += len(wild)
    return weights, ignored
