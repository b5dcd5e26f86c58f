"""Losses of the residual that have a scale, which must be estimated along the stream."""

from __future__ import annotations

import abc

import numpy as np

from streaminfer._block import Array
from streaminfer.losses._base import PredictorLoss


class ScaledLoss(PredictorLoss):
    """A method averages `spread` over its blocks, and turns the average into a scale with `scale_for`."""

    scaled = True
    scale: float

    @abc.abstractmethod
    def spread(self, residuals: Array, y: Array, weights: Array | None, width: int) -> Array:
        """Positive measures of one block's residuals, from a fit of `width` terms."""

    @abc.abstractmethod
    def scale_for(self, spread: Array, n: float, width: int) -> float:
        """The scale to use after `n` rows."""


def size_quantile(sizes: Array, share: float, y: Array, weights: Array | None) -> float:
    """A quantile of absolute residuals, kept above zero when most rows are fitted exactly."""
    if weights is None or not weights.any():
        value = np.quantile(sizes, share)
    else:
        value = np.quantile(sizes, share, weights=weights, method="inverted_cdf")
    floor = 1e-12 * float(np.median(np.abs(y)))
    return float(value) if value > floor else max(1e-6 * float(sizes.mean()), floor, 1e-30)
