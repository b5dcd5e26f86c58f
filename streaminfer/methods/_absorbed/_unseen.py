"""The guard of anytime intervals (see `covariance/_guard.py`), where only cells and clusters are kept."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from streaminfer._block import Array
from streaminfer.covariance._guard import totals_allowance, unseen_squares
from streaminfer.methods._absorbed._within import Pair, Within

Ways = Callable[[Sequence[Pair]], Iterator[tuple[int, slice, list[Array]]]]
"""As `ClusteredMoments.ways`."""

# With this many large residuals in all, an arm that has 3% of the rows should have met about ten.
_ENOUGH_RESIDUALS = 300.0
# Below this share of an average cluster's, a leverage is rounding error.
_ROUNDING = 1e-6


def unseen_in_cells(within: Within, ways: Ways, terms: Array, residual: Array) -> tuple[Array, float]:
    """What a few more large clusters in each arm would add to the second moments of the columns' scores; and
    the share of the classical covariance that the terms should have at least. `terms` are orthonormal.

    The first is `unseen_clusters` for demeaned rows. A cluster's plain sum of residuals is zero if its effect
    is absorbed, so its residual is taken along the terms instead. That has the same size if they are
    constant within the cluster.

    The second is for arms that lie within clusters, whose rows are not kept. While large residuals are few,
    a small arm may have met none, and so it is given the noise of all rows.
    """
    columns, terms = within.panel.clusters, terms.copy()
    if within.constant:
        terms[1] = 0.0
    codes = [within.levels((column,)).codes for column in columns]
    totals = [np.zeros((3, len(within.levels((column,)).keys))) for column in columns]
    for way, some, (scores, shares, noise) in ways(
        [(terms, residual), (terms, None), (residual[:, None], None)]
    ):
        if way < len(columns):
            totals[way][:, some] = np.square(scores).sum(axis=1), shares.sum(axis=1), noise[:, 0]

    both, bounded = within.levels(columns), _is_yes_or_no(within)
    factors, floor = np.zeros(len(both.keys)), 0.0
    for own, (scores, leverage, noise) in zip(codes, totals, strict=True):
        weight, used = np.bincount(own, within.weight), leverage > _ROUNDING / len(leverage)
        residuals = np.sqrt(scores[used] / leverage[used] * weight[used])
        squares = unseen_squares(residuals) * (1.0 if bounded else totals_allowance(residuals))
        leverage = np.minimum(leverage + within.constant * weight / within.total, 1.0)
        owners = np.empty(len(both.keys), dtype=own.dtype)
        owners[both.codes] = own
        factors += (squares * leverage / weight)[owners]
        # If the noise lies in k equal residuals, the clusters' shares of it are uneven by 1 / k.
        uneven = np.square(noise / noise.sum() - weight / within.total).sum()
        floor = max(floor, min(_ENOUGH_RESIDUALS * float(uneven), 1.0))
    return within.weighted_gram(factors), floor


def _is_yes_or_no(within: Within) -> bool:
    """Whether the target's mean square is its mean, as it is if all targets are 0 or 1."""
    mean = within.centre[0]
    return bool(np.isclose(within.raw[0, 0] / within.total + mean**2, mean, rtol=1e-9, atol=0.0))
