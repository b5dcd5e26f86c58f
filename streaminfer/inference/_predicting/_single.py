"""Intervals for one target, from the residuals of a sample of the rows learned.

No distribution is assumed. A residual is divided by the noise's scale at its fitted mean, and the quantiles
of those ratios give the ends, as in conformal prediction. So skewed noise gets a lopsided interval. The scale
is the family's, corrected by how large the residuals are among rows with a similar mean.
"""

from __future__ import annotations

import math
from statistics import NormalDist

import numpy as np

from streaminfer._block import Array
from streaminfer.families._base import Family
from streaminfer.inference._predicting._design import Residuals

_MOST_BINS, _ROWS_A_BIN = 10, 200
_UNFOLDED_ROWS = 4096
_GOLDEN = (math.sqrt(5) - 1) / 2


class SingleTargets:
    """Ends that hold `level` of the targets of new rows, if those are like the rows learned."""

    def __init__(self, family: Family, sample: Residuals, level: float) -> None:
        self._family = family
        eta, y, share = _unfolded(sample)
        self._span = float(eta.min()), float(eta.max())
        self._whole = family.counts and bool((y == np.rint(y)).all())
        # Spreading each count evenly over its unit lets a quantile fall inside it.
        spread = np.arange(len(y)) * _GOLDEN % 1 - 0.5 if self._whole else 0.0
        # The fit leans towards its own rows, and a new row meets the fit's error too.
        ratios = (y + spread - family.link.mean(eta)) / self._scale(eta)
        ratios *= math.sqrt((1 + sample.estimated) / (1 - sample.estimated))

        rows = 1 / (share @ share)
        bins = _bins(eta, share, int(min(max(rows // _ROWS_A_BIN, 1), _MOST_BINS)))
        self._least, self._most = float(y.min()), float(y.max())
        piles = (tied * (tied.sum() > 1) for tied in (y == self._least, y == self._most))
        self._centres, sizes, self._at_least, self._at_most = (
            np.bincount(bins, share * values) / np.bincount(bins, share)
            for values in (eta, _winsorised(np.abs(ratios), bins), *piles)
        )
        self._sizes = np.maximum(sizes, max(1e-3 * sizes.max(), 1e-300))

        ratios = ratios / np.interp(eta, self._centres, self._sizes)
        # Twice the squared margin of the mean at a typical row: that much the ratios allow for already.
        self._allowed = (
            2 * sample.estimated * NormalDist().inv_cdf((1 + level) / 2) ** 2 * (share @ ratios**2)
        )
        order = np.argsort(ratios)
        # The k-th smallest of m values has k / (m + 1) of new ones below it.
        self._ratios, self._below = (
            ratios[order],
            ((np.cumsum(share[order]) - share[order] / 2) * rows + 0.5) / (rows + 1),
        )
        self._tail = self._pile = (1 - level) / 2
        if self._whole or (np.maximum(self._at_least, self._at_most) > self._tail).any():
            self._tail = self._calibrated(eta, y, share, min(level * (rows + 1) / rows, 1.0))

    def ends(self, eta: Array, below: Array | float = 0.0, above: Array | float = 0.0) -> tuple[Array, Array]:
        """At each fitted predictor. The mean's own interval reaches `below` and `above` the mean."""
        mean = self._family.link.mean(eta)
        low, high = np.interp([self._tail, 1 - self._tail], self._below, self._ratios, -np.inf, np.inf)
        scale = self._scale(eta) * np.interp(eta, self._centres, self._sizes)
        lower, upper = mean + low * scale, mean + high * scale
        # Far from the rows learned the mean is less sure. Its margin and the noise's add as squares.
        if (far := np.flatnonzero(np.maximum(below, above) ** 2 > self._allowed * scale**2)).size:
            for end, margin, sign in ((lower, below, -1), (upper, above, 1)):
                half = (high - low) / 2 * scale[far]
                excess = np.maximum(
                    np.broadcast_to(margin, len(eta))[far] ** 2 - self._allowed * scale[far] ** 2, 0
                )
                end[far] += sign * np.where(np.isinf(half), 0.0, np.sqrt(half**2 + excess) - half)
        if self._at_least.any():
            # Where many targets have the least value, as zeros do, the interval must hold it.
            piled = np.interp(eta, self._centres, self._at_least) > self._pile
            lower = np.where(piled, np.minimum(lower, self._least), lower)
        if self._at_most.any():
            piled = np.interp(eta, self._centres, self._at_most) > self._pile
            upper = np.where(piled, np.maximum(upper, self._most), upper)
        if self._whole:
            lower, upper = np.rint(lower), np.rint(upper)
        least, most = self._family.target_range
        least = 0.0 if least == math.ulp(0.0) else least
        return np.clip(lower, least, most) + 0.0, np.clip(upper, least, most) + 0.0

    def beyond(self, eta: Array) -> Array:
        """Which fitted predictors lie outside those of the sample."""
        return (eta < self._span[0]) | (eta > self._span[1])

    def _scale(self, eta: Array) -> Array:
        variance = self._family.variance(eta)
        return np.sqrt(variance + 1 / 12 if self._whole else np.maximum(variance, 1e-300))

    def _calibrated(self, eta: Array, y: Array, share: Array, level: float) -> float:
        """The largest tail at which the sample is covered. Ends that are rounded or moved cover more."""
        low, high = self._tail, min(8 * self._tail, 0.45)
        for _ in range(12):
            self._tail = (low + high) / 2
            lower, upper = self.ends(eta)
            low, high = (
                (self._tail, high) if share @ ((lower <= y) & (y <= upper)) >= level else (low, self._tail)
            )
        return low


def _unfolded(sample: Residuals) -> tuple[Array, Array, Array]:
    """The predictors, targets and shares, with the copies of a counted row as rows of their own.

    Only as many are made as keep the sample near its usual size.
    """
    share = sample.stands_for / sample.stands_for.sum()
    pieces = np.maximum(np.minimum(sample.copies, np.rint(share * _UNFOLDED_ROWS)), 1).astype(int)
    return sample.eta.repeat(pieces), sample.y.repeat(pieces), (share / pieces).repeat(pieces)


def _bins(eta: Array, share: Array, count: int) -> Array:
    """Each row's bin among at most `count` of about equal weight, by increasing mean. Ties stay together."""
    _, places = np.unique(eta, return_inverse=True)
    shares = np.bincount(places, share)
    bins = np.floor((np.cumsum(shares) - shares / 2) * count).astype(int)
    return np.unique(bins, return_inverse=True)[1][places]


def _winsorised(sizes: Array, bins: Array) -> Array:
    """`sizes` cut to their bin's 99th percentile, so that one outlier does not set a bin's scale."""
    return np.minimum(
        sizes, np.array([np.quantile(sizes[bins == k], 0.99) for k in range(bins.max() + 1)])[bins]
    )
