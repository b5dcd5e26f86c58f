"""What the folded sums lack to give the loss itself, and not only its derivatives."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, padded
from streaminfer._records import record
from streaminfer.covariance._expansion import Expansion
from streaminfer.families._base import Family


@record("newton-losses", since=2)
class Losses:
    """Each row's tangent where it was folded in, summed and taken at coefficients of zero."""

    constant: float
    """Of the loss. Its slope and curvature are in the `FoldedSums`."""
    pearson: float
    """Of the squared Pearson residual, if the family has a dispersion."""
    pearson_slope: Array

    @staticmethod
    def of(expanded: Expansion, family: Family, centre: Array) -> Losses:
        """Of rows that were expanded at `centre`."""
        rows = expanded.rows
        values = family.value(expanded.eta, rows.y)
        loss = values.sum() if rows.weight is None else rows.weight @ values
        constant = float(loss - expanded.gradient @ centre)
        if not family.dispersed:
            return Losses(constant, 0.0, np.zeros(0))
        squares, slopes = family.pearson(
            expanded.eta, expanded.first, 1.0 if expanded.second is None else expanded.second
        )
        slope = rows.x.T @ (rows.weights * slopes)
        return Losses(constant, float(rows.weights @ squares - slope @ centre), slope)

    def merge(self, other: Losses) -> Losses:
        width = max(len(self.pearson_slope), len(other.pearson_slope))
        slope = padded(self.pearson_slope, width) + padded(other.pearson_slope, width)
        return Losses(self.constant + other.constant, self.pearson + other.pearson, slope)

    def map(self, forward: Array) -> Losses:
        return Losses(self.constant, self.pearson, padded(self.pearson_slope, len(forward)) @ forward)

    def decay(self, factor: float) -> Losses:
        return Losses(self.constant * factor, self.pearson * factor, self.pearson_slope * factor)


NO_LOSSES = Losses(0.0, 0.0, np.zeros(0))
