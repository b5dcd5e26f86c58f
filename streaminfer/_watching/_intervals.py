"""Intervals that keep to each metric's range, and allow for the skew that comes with it.

A share gets Wilson's interval, which holds near 0 and 1, where its standard error says too little. A loss,
and `1 - r2`, get an interval for their logarithm. All tend to the estimate plus or minus so many errors.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._fit import Fit
from streaminfer.inference._pivots import Pivot

_LOSSES = ("log_loss", "brier", "mae", "rmse")
_NULLS = {"bias": 0.0, "calibration_intercept": 0.0, "calibration_slope": 1.0, "auc": 0.5}
"""What a p-value tests a metric against. A difference is tested against 0, and the rest have none."""


@dataclass(frozen=True)
class Measured:
    """Terms, before a level is chosen. Arrays have an entry for each."""

    terms: tuple[str, ...]
    names: Array
    """The metric, whichever model it is of."""
    estimate: Array
    variance: Array
    guard: Array
    """What the interval adds to the variance, for influential rows yet to come and for the error of bins."""
    worth: Array
    """For a share or a difference of shares, the number of equal rows among which it is one; else NaN."""
    difference: Array
    fit: Fit

    def as_fit(self, anytime: bool) -> Fit:
        """`fit`, with these variances, and with the terms that have no value marked as unidentified."""
        assert self.fit.covariance is not None
        lost, guard = np.isnan(self.estimate), self.guard * anytime
        covariance = self.fit.covariance + np.diag(guard)
        np.fill_diagonal(
            covariance, np.where(covariance.diagonal() > 0, covariance.diagonal(), self.variance)
        )
        own, now = self.variance + guard, covariance.diagonal()
        return replace(
            self.fit,
            covariance=covariance,
            own_share=np.divide(own, now, out=np.ones(len(own)), where=now > 0),
            null=np.eye(len(lost))[:, lost] if lost.any() else None,
            scale=np.ones(len(lost)) if lost.any() else None,
        )

    def columns(self, pivot: Pivot, level: float, anytime: bool) -> dict[str, Array]:
        """The five columns of a table of estimates."""
        estimate, reach = self.estimate, pivot.critical_value(level)
        unbounded = np.isin(np.arange(len(estimate)), self.fit.unbounded) | (reach == np.inf)
        std_error = np.where(unbounded, np.inf, np.sqrt(self.variance + self.guard * anytime))
        worth = np.minimum(self.worth, min((self.fit.clusters or {}).values(), default=np.inf))
        shares = ~np.isnan(worth) & ~self.difference
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            # Two models may not have disagreed yet: allow for one such row (Agresti and Min 2005).
            counted = self.difference & (self.worth > 0) & (self.names != "auc")
            variance = self.variance + self.guard + np.where(counted, 1 / self.worth**2, 0.0)
            variance[unbounded] = np.inf
            margin = reach * np.sqrt(variance)
            lower, upper = estimate - margin, estimate + margin

            spread = estimate * (1 - estimate)
            rows = np.where((spread > 1e-12) & (self.variance > 0), spread / variance, worth * ~unbounded)
            lower[shares], upper[shares] = (end[shares] for end in wilson(estimate, rows, reach))

            fits = self.names == "r2"
            size = np.where(fits, 1 - estimate, estimate)
            skewed = (np.isin(self.names, _LOSSES) | fits) & ~self.difference & (size > 0)
            # Far out, the logarithm would make the lower end no likelier to be 0 and the upper one absurd.
            ratio = margin / size
            least = size * np.where(ratio < 1, np.exp(-ratio), (2 - ratio).clip(0) / np.e)
            most = size * np.where(ratio < 1, np.exp(ratio), np.e * ratio)
            lower[skewed] = np.where(fits, 1 - most, least)[skewed]
            upper[skewed] = np.where(fits, 1 - least, most)[skewed]
            upper[self.names == "brier"] = upper[self.names == "brier"].clip(max=1.0)

            nulls = np.where(self.difference, 0.0, [_NULLS.get(name, np.nan) for name in self.names])
            ratios = np.where(estimate == nulls, 0.0, (estimate - nulls) / np.sqrt(variance))
            ratios[shares] = ((estimate - nulls) * np.sqrt(rows / (nulls * (1 - nulls))))[shares]
            p_value = np.where(unbounded, np.nan, pivot.p_values(ratios))
        columns = {"std_error": std_error, "lower": lower, "upper": upper, "p_value": p_value}
        lost = np.isnan(estimate)
        return {"estimate": estimate, **{name: np.where(lost, np.nan, v) for name, v in columns.items()}}


def wilson(share: Array, rows: Array, reach: float) -> tuple[Array, Array]:
    """The shares from which `share`, seen among `rows` rows, is `reach` standard errors away."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        prior = np.where(rows > 0, 1 / (1 + rows / reach**2), 1.0)
    centre = share + prior * (0.5 - share)
    margin = np.sqrt(prior * (1 - prior) * (share * (1 - share)).clip(0) + prior**2 / 4)
    return np.minimum((centre - margin).clip(0, 1), share), np.maximum((centre + margin).clip(0, 1), share)
