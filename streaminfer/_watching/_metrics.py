"""Each metric as a function of the sums of per-row values: see `_sums` for gradients and influences."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streaminfer._block import Array
from streaminfer._watching._calibration import Line
from streaminfer._watching._ranks import EPSILON, Ranks
from streaminfer._watching._sums import ratio

RANKED = ("auc", "calibration_intercept", "calibration_slope")
"""These depend on all the rows at once. A row's values for them are those it had when it came, which is
enough to measure how rows depend on one another. Their variances are then put right by `ranked_influence`."""


class Metric(NamedTuple):
    value: float
    gradient: Array
    among: Array | None = None
    """For a share, the combination of values that marks the rows of which it is a share."""


def log_loss(y: Array, p: Array) -> Array:
    return -np.log(np.where(y == 1, p, 1 - p).clip(EPSILON, 1 - EPSILON))


def classifier_values(
    y: Array,
    predictions: Array,
    threshold: float,
    ranked: Sequence[tuple[Array, Array, Array]],
) -> Array:
    """Rows by values. `ranked` has each model's placements, calibration residuals and logits."""
    values = np.empty((2 + 8 * len(predictions), len(y)))
    values[0], values[1] = 1.0, y
    for k, (p, (placements, residuals, logits)) in enumerate(zip(predictions, ranked, strict=True)):
        own = values[2 + 8 * k :]
        own[0] = p >= threshold
        own[1], own[2], own[3] = y * own[0], log_loss(y, p), (p - y) ** 2
        own[4], own[5] = y * placements, (1 - y) * placements
        own[6], own[7] = residuals, residuals * logits
    return values.T


def classifier_metrics(totals: Array, model: int, ranks: Ranks, line: Line) -> dict[str, Metric]:
    one, event, *columns = np.eye(len(totals))
    called, hit, loss, square, event_place, other_place, residual, tilt = columns[8 * model : 8 * model + 8]
    placed = ratio(totals, event_place, event)[1] + ratio(totals, other_place, one - event)[1]
    scores = totals[0] * np.array([ratio(totals, column, one)[1] for column in (residual, tilt)])
    intercept, slope = (np.nan, np.nan) if line.inverse is None else line[:2]
    moves = 0 * scores if line.inverse is None else line.inverse @ scores
    return {
        "accuracy": Metric(*ratio(totals, one - event - called + 2 * hit, one), one),
        "precision": Metric(*ratio(totals, hit, called), called),
        "recall": Metric(*ratio(totals, hit, event), event),
        "log_loss": Metric(*ratio(totals, loss, one)),
        "brier": Metric(*ratio(totals, square, one)),
        "auc": Metric(ranks.auc, placed * ranks.has_both),
        "calibration_intercept": Metric(intercept, moves[0]),
        "calibration_slope": Metric(slope, moves[1]),
    }


def ranked_influence(y: Array, placements: Array, logits: Array, ranks: Ranks, line: Line) -> Array:
    """The influence of rows on the `RANKED` metrics as they now stand: metrics by rows."""
    influence = np.zeros((3, len(y)))
    if ranks.has_both:
        # DeLong's variance of each class's placements divides by one less than their number.
        other, event = (
            np.sqrt(part.worth / max(part.worth - 1, 0.5)) / part.total
            for part in (ranks.others, ranks.events)
        )
        influence[0] = (placements - ranks.auc) * np.where(y == 1, event, other)
    if line.inverse is not None:
        influence[1:] = line.residuals(y, logits) * (line.inverse[:, :1] + line.inverse[:, 1:] * logits)
    return influence


def regressor_values(y: Array, predictions: Array, origin: float) -> Array:
    """Rows by values. Labels are measured from `origin`, so that their variance loses no digits."""
    values = np.empty((3 + 3 * len(predictions), len(y)))
    values[0] = 1.0
    np.square(np.subtract(y, origin, out=values[1]), out=values[2])
    for k, p in enumerate(predictions):
        error = np.subtract(p, y, out=values[3 + 3 * k])
        np.abs(error, out=values[4 + 3 * k])
        np.square(error, out=values[5 + 3 * k])
    return values.T


def moved_origin(width: int, shift: float) -> Array:
    """The map of a regressor's values to those from an origin that is `shift` lower."""
    forward = np.eye(width)
    forward[0, 1], forward[0, 2], forward[1, 2] = shift, shift**2, 2 * shift
    return forward


def regressor_metrics(totals: Array, model: int) -> dict[str, Metric]:
    one, label, label_square, *columns = np.eye(len(totals))
    error, size, square = columns[3 * model : 3 * model + 3]
    (mse, mse_gradient), (mean, mean_gradient) = ratio(totals, square, one), ratio(totals, label, one)
    second, second_gradient = ratio(totals, label_square, one)
    variance, r2 = second - mean**2, Metric(np.nan, 0 * one)
    if variance > 1e-13 * second:
        variance_gradient = second_gradient - 2 * mean * mean_gradient
        r2 = Metric(1 - mse / variance, (mse / variance * variance_gradient - mse_gradient) / variance)
    rmse = float(np.sqrt(mse))
    return {
        "mae": Metric(*ratio(totals, size, one)),
        "rmse": Metric(rmse, mse_gradient / (2 * rmse) if rmse > 0 else 0 * one),
        "bias": Metric(*ratio(totals, error, one)),
        "r2": r2,
    }
