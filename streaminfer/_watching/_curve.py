"""The points of a calibration plot: the mean label against the mean prediction, in tenths of the rows."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array
from streaminfer._watching._intervals import wilson
from streaminfer._watching._sample import pooled
from streaminfer._watching._scored import Scored
from streaminfer.inference._monitor_snapshot import CalibrationPoint

_POINTS = 10


def calibration_curve(scored: Scored, model: int, reach: float) -> tuple[CalibrationPoint, ...]:
    """Intervals reach so many standard errors of independent rows. A regressor's are from the sample."""
    if scored.ranks:
        y, bins = scored.ranks[model].points
        p, weights, squares = bins.values, bins.weights, bins.squares
    else:
        stands_for, weights, y, predictions = pooled(scored.samples)
        p, weights = predictions[model], weights * stands_for
        squares = weights**2
    # Equal predictions stay together.
    _, places = np.unique(p, return_inverse=True)
    shares = np.bincount(places, weights) / weights.sum()
    tenths = ((shares.cumsum() - shares / 2) * _POINTS).astype(np.intp).clip(max=_POINTS - 1)
    points = np.unique(tenths, return_inverse=True)[1][places]

    def sums(values: Array) -> Array:
        return np.bincount(points, values)

    total = sums(weights)
    with np.errstate(divide="ignore", invalid="ignore"):
        predicted, observed, rows = (
            sums(weights * p) / total,
            sums(weights * y) / total,
            total**2 / sums(squares),
        )
        if scored.ranks:
            lower, upper = wilson(observed, rows, reach)
        else:
            variance = sums(squares * (y - observed[points]) ** 2) / total**2 * rows / (rows - 1)
            margin = np.where(rows > 1.5, reach * np.sqrt(variance), np.inf)
            lower, upper = observed - margin, observed + margin
    columns = (predicted, observed, lower, upper, total / total.sum())
    return tuple(map(CalibrationPoint, *(column[total > 0].tolist() for column in columns)))
