"""What a fit says of its clusters: how many there are, and when they are too few to trust."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from streaminfer._block import Array
from streaminfer.covariance._base import Covariance
from streaminfer.covariance._batch_means import BatchMeans
from streaminfer.inference._dependence import dependent
from streaminfer.inference._diagnostics import finding
from streaminfer.inference._fit import Finding, Fit

if TYPE_CHECKING:
    from streaminfer.covariance._clusters._result import ClusterResult

# Below these, a 95% interval can cover less than 92%: see docs/measurements/clusters.md.
_FEWEST = 30
_FEWEST_EFFECTIVE = 20
# Twice this error in a variance is 1% in a standard error.
_MOST_NOISE = 0.01

_NOT_POSITIVE = (
    "the two-way variance of these terms is far smaller than the rest of the covariance allows, as happens "
    "with few clusters. Where it is negative, the sum of the two one-way variances stands in."
)
_ACROSS = (
    "nearby rows of different clusters are correlated too, so these intervals are too narrow. Cluster by the "
    "period as well, such as the day."
)
_FROZEN = (
    "there are too many clusters to keep each one's Hessian, and the estimate moved along the stream, so "
    "these standard errors may be off by over 1%. On a file, a second pass (--passes 2) makes them exact."
)


def with_clusters(
    fit: Fit, kind: Covariance, columns: Sequence[str], terms: Array, batches: BatchMeans | None = None
) -> Fit:
    """`fit` with the counts of its cluster `columns`, and their findings on the `terms` that are marked.

    `kind` is the model's covariance, `settled` at the estimate. The `batches` of the scores show dependence
    between clusters.
    """
    if not columns:
        return fit
    result = cast("ClusterResult", kind)
    terms = terms & ~np.isin(np.arange(len(terms)), fit.unbounded)
    findings = list(_findings(result, columns, terms))
    if batches is not None and terms.any() and not any(found.code == "perfect-fit" for found in fit.findings):
        findings += finding(
            "dependence", _ACROSS, terms & dependent(batches, result.directions.T, result.allowed)
        )
    counts = [spread.count for spread in result.spreads]
    own = len(counts) > 1 and fit.constraints is None
    return replace(
        fit,
        clusters=dict(zip(columns, counts + [0] * len(columns), strict=False)),
        own_share=np.where(result.own_share > 0, result.own_share, 1.0) if own else None,
        findings=(*fit.findings, *findings),
    )


def _findings(result: ClusterResult, columns: Sequence[str], terms: Array) -> Iterator[Finding]:
    for column, spread, effective in zip(columns, result.spreads, result.effective, strict=False):
        few = terms & (effective < _FEWEST_EFFECTIVE)
        if spread.count < 2:
            yield Finding("few-clusters", f"There is no interval until {column} has two clusters.")
        elif spread.count < _FEWEST:
            yield Finding(
                "few-clusters",
                f"There are only {spread.count} clusters in {column}. With fewer than {_FEWEST}, intervals "
                "may be too narrow.",
            )
        elif few.any() and spread.by_rows < min(spread.count / 2, 3 * _FEWEST_EFFECTIVE):
            yield from finding(
                "unequal-clusters",
                f"the {spread.count:,} clusters in {column} are very unequal (the largest has "
                f"{spread.largest:.0%} of the rows), so these intervals may be too narrow.",
                few,
            )
        else:
            message = (
                f"these terms rest on few of the clusters in {column}, so their intervals may be too narrow."
            )
            yield from finding("few-clusters", message, few)
    if len(result.spreads) > 1:
        yield from finding("two-way", _NOT_POSITIVE, terms & (result.own_share < 0.5))
    yield from finding("frozen-scores", _FROZEN, terms & (result.noise > _MOST_NOISE))
