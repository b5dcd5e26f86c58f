"""The calibration line: a logistic regression of the label on the logit of the prediction (Cox 1958).

Predictions that can be taken at their word have an intercept of 0 and a slope of 1. It is fitted to the bins
of `Ranks`, and not to the rows.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streaminfer._block import Array
from streaminfer._watching._ranks import Ranks, expit

_MOST_STEPS = 200


class Line(NamedTuple):
    intercept: float = 0.0
    slope: float = 1.0
    inverse: Array | None = None
    """The inverse of the summed Hessian. None if the rows settle no line: the line is then the ideal one."""

    def residuals(self, y: Array, logits: Array) -> Array:
        return y - expit(self.intercept + self.slope * logits)


def calibration_line(ranks: Ranks, start: tuple[float, float] = (0.0, 1.0)) -> Line:
    """By Newton's method from `start`, or from a flat line if that fits better."""
    if not ranks.has_both:
        return Line()
    y, bins = ranks.points
    logits, shares = bins.logits, bins.weights / bins.total
    others, events = logits[y == 0], logits[y == 1]
    if others[-1] <= events[0] or events[-1] <= others[0]:
        return Line()
    centre = shares @ logits
    spread = np.sqrt(shares @ (logits - centre) ** 2)
    x, signs = (logits - centre) / spread, 1 - 2 * y
    to_reported = np.array([[1.0, -centre / spread], [0.0, 1 / spread]])

    def loss_at(theta: Array) -> tuple[float, Array]:
        """The mean loss, and each bin's chance of the label that it does not have."""
        wrong = signs * (theta[0] + theta[1] * x)
        small = np.exp(-np.abs(wrong))
        loss = shares @ (np.maximum(wrong, 0) + np.log1p(small))
        return float(loss), np.where(wrong > 0, 1.0, small) / (1 + small)

    odds = np.log(ranks.events.total / ranks.others.total)
    theta = np.array([start[0] + start[1] * centre, start[1] * spread])
    loss, misses = loss_at(theta)
    if not loss <= np.logaddexp(0, odds) - odds * ranks.events.total / bins.total:
        theta = np.array([odds, 0.0])
        loss, misses = loss_at(theta)
    for _ in range(_MOST_STEPS):
        first, second = shares * signs * misses, shares * misses * (1 - misses)
        cross = second @ x
        hessian = np.array([[second.sum(), cross], [cross, (second * x) @ x]])
        if not np.linalg.det(hessian) > 1e-14 * hessian[0, 0] * hessian[1, 1]:
            break
        inverse, gradient = np.linalg.inv(hessian), np.array([first.sum(), first @ x])
        step = inverse @ gradient
        if step @ gradient < max(1e-8 / bins.worth, 1e-14 * loss):
            intercept, slope = to_reported @ (theta - step)
            return Line(float(intercept), float(slope), to_reported @ inverse @ to_reported.T / bins.total)
        while (trial := loss_at(theta - step))[0] > loss * (1 + 1e-14):
            step /= 2
        theta, (loss, misses) = theta - step, trial
    return Line()
