"""Whether rows depend on one another, and whether the batch means can allow for it."""

from __future__ import annotations

from statistics import NormalDist

import numpy as np

from streaminfer._block import Array
from streaminfer.covariance._base import Covariance
from streaminfer.covariance._batch_means import BatchMeans
from streaminfer.inference import _diagnostics as checks
from streaminfer.inference._fit import Finding

DEPENDENT = (
    "the scores of nearby rows are correlated, so these intervals are too narrow. "
    'Use covariance="hac" (--covariance hac), '
    "or cluster= (--cluster) if rows share a user or the like."
)
_BUNCHED = (
    "the scores of these terms cancel within batches, as when a level fills one stretch of the stream, so "
    "their hac intervals may be too narrow."
)


def dependence_findings(
    batches: BatchMeans,
    covariance: type[Covariance],
    directions: Array,
    variances: Array,
    terms: Array,
    folded: Array | None = None,
) -> list[Finding]:
    """On the `terms` that are marked. Were the rows independent, each would have its entry of `variances`.

    `folded` is the second moment of the scores as the batches hold them, which for a rare level is larger.
    """
    if covariance.clustered:
        return []  # `_cluster_checks` compares the batches with the clustered variances.
    if covariance.allows_dependence:
        return checks.finding("sparse", _BUNCHED, terms & _is_bunched(batches, directions, variances))
    found = terms & dependent(batches, directions, variances)
    if folded is not None and found.any():
        found &= dependent(batches, directions, checks.variances(directions, folded))
    return checks.finding("dependence", DEPENDENT, found)


def dependent(means: BatchMeans, directions: Array, independent: Array) -> Array:
    """Which terms vary more between batches than independent rows allow, with 0.2% of false alarms in all.

    A term's error is its row of `directions` times the sum of the scores, and has the variance
    `independent` if the rows are.
    """
    freedom = means.degrees_of_freedom
    if means.length < 4 or freedom < 8:
        return np.zeros(len(directions), dtype=bool)
    # The quantile of a chi-square over its degrees of freedom, by Wilson and Hilferty.
    z, spread = NormalDist().inv_cdf(1 - 0.002 / len(directions)), 2 / (9 * freedom)
    limit = max((1 - spread + z * spread**0.5) ** 3, 1.5)
    return ((means.deviations() @ directions.T) ** 2).sum(axis=0) > limit * independent


def _is_bunched(batches: BatchMeans, directions: Array, variances: Array) -> Array:
    """Which terms have a long-run variance far below that of independent rows."""
    long_run = ((batches.deviations() @ directions.T) ** 2).sum(axis=0)
    return long_run < variances * 0.5 * np.exp(-5 / np.sqrt(max(batches.degrees_of_freedom, 1.0)))
