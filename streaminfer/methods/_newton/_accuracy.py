"""How far the result may be from the batch fit's, because the reservoir is only a sample of the rows.

A row's remainder is its score at the estimate less what its expansion gives there. The batch fit counts
every row's remainder, and the estimate counts the reservoir's, each for the rows that it stands for.
"""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, Block, compact, gram, scale_rows
from streaminfer.inference import _diagnostics as checks
from streaminfer.inference._influence import Influence
from streaminfer.methods._newton._estimate import Estimate

# The bound, in standard deviations of the sampling error.
DEVIATIONS = 3.0
# The draws are spread evenly along the stream, so only differences between neighbours in the reservoir are
# left to chance. Unequal priorities undo some of that: this share of the variance is of independent draws.
_INDEPENDENT_SHARE = 0.25
# The sampling error that may be left in a variance, as a share of it.
VARIANCE_NOISE = 0.08


def batch_gap(result: Estimate, first: Array, inverse: Array, covariance: Array, transform: Array) -> Array:
    """For each reported term, a bound on its distance from the batch fit, in standard errors.

    `first` holds the rows' first derivatives at the estimate, and `inverse` is the inverse Hessian.
    """
    kept = result.objective.kept
    if kept is None or result.loss.quadratic:
        return np.zeros(len(transform))
    first, directions = first[: len(kept)], compact(transform) @ inverse
    with np.errstate(all="ignore"):
        expanded = kept.first + kept.second * (kept.rows.predictor(result.solution.theta) - kept.eta)
        share = result.objective.stands_for[: len(kept)]
        noise = sampling_variances(kept.rows, share, first - expanded, directions)
        if (alone := by_sample_alone(result.sample_only, directions, transform)).any():
            noise[alone] += sampling_variances(kept.rows, share, first, directions[alone])
        return DEVIATIONS * np.sqrt(np.abs(noise) / checks.variances(transform, covariance))


def sampling_variances(kept: Block, stands_for: Array, scores: Array, directions: Array) -> Array:
    """Of the reservoir's estimate of the sum of `scores * x` over all folded rows, along each direction."""
    drawn = np.flatnonzero(stands_for > 1)
    share, rows = stands_for[drawn], kept[drawn]
    parts = scale_rows(rows.x, np.sqrt(share * (share - 1)) * rows.weights * scores[drawn])
    steps = gram(parts[1:] - parts[:-1]) / 2
    return checks.variances(directions, _INDEPENDENT_SHARE * gram(parts) + (1 - _INDEPENDENT_SHARE) * steps)


def by_sample_alone(sample_only: Array | None, directions: Array, transform: Array) -> Array:
    """The terms that owe a part of their variance to directions along which the sums were of no use."""
    if sample_only is None:
        return np.zeros(len(transform), dtype=bool)
    part = ((transform @ sample_only) ** 2).sum(axis=1)
    return part > 0.05 * np.einsum("ij,ij->i", directions, transform)


def has_rough_variance(
    result: Estimate, first: Array, influence: Influence, variances: Array, transform: Array
) -> Array:
    """For each term, whether another sample would have given a visibly different standard error."""
    kept = result.objective.kept
    if kept is None:
        return np.zeros(len(transform), dtype=bool)
    share = result.objective.stands_for[: len(kept)]
    with np.errstate(over="ignore", invalid="ignore"):
        change = kept.rows.weights * kept.rows.own_weights * (first[: len(kept)] ** 2 - kept.first**2)
        weights = share * np.maximum(share - 1, 0.0) * change**2
        _, (squares,) = influence.sums(np.zeros((0, len(kept))), weights[None])
        squares *= (influence.sizes**2 / np.maximum(np.abs(variances), 1e-300)) ** 2
    return ~((squares < VARIANCE_NOISE**2) & (variances >= 0)) | by_sample_alone(
        result.sample_only, influence.directions, transform
    )
