"""How well instruments predict the endogenous terms, and the interval that holds even if they do so badly."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._pivots import Pivot

WEAK_BELOW = 10.0
"""The usual threshold for a first stage's F (Staiger and Stock 1997)."""
MOST_BIAS = 0.4
"""In standard errors. At 0.5 a 95% interval covers 92%, and the bias tends to be underestimated."""


@dataclass(frozen=True, slots=True)
class FirstStage:
    """How well the instruments predict one endogenous term, as an entry of `Snapshot.first_stage`.

    Attributes
    ----------
    f
        The F statistic of the instruments in the regression of the term on them, the other terms and the
        absorbed effects, under the model's covariance.
    df
        The number of instruments.
    p_value
        For the test that the instruments do not predict the term at all.
    effective_f
        The F that decides whether the instruments are weak. It allows for noise that differs between the
        instruments (Montiel Olea and Pflueger 2013), and for what they must predict of the other endogenous
        terms (Sanderson and Windmeijer 2016). With one instrument it is `f`.
    """

    f: float
    df: int
    p_value: float
    effective_f: float


@dataclass(frozen=True, slots=True)
class ConfidenceSet:
    """The values of a coefficient that a test does not reject, as `Snapshot.anderson_rubin` returns them.

    Attributes
    ----------
    term
        The coefficient's name.
    intervals
        The set, as `(lower, upper)` pairs in order. An end is infinite if the instruments are too weak to
        bound it. There are none if no value fits all the instruments.
    lower, upper
        The least and the greatest value in the set; NaN if it is empty.
    p_value
        For the test that the coefficient is zero.
    """

    term: str
    intervals: tuple[tuple[float, float], ...]
    lower: float
    upper: float
    p_value: float

    def __str__(self) -> str:
        return " and ".join(f"[{low:.6g}, {high:.6g}]" for low, high in self.intervals) or "empty"


@dataclass(frozen=True)
class ReducedForm:
    """The regressions of the target and of each endogenous term on the instruments, given the other terms.

    The instruments are made uncorrelated and of one size, and the target is taken as its residual from the
    estimate. So a coefficient is given here as its distance from the estimate.
    """

    terms: tuple[int, ...]
    """The endogenous terms."""
    slopes: Array
    """A row for the target and then for each of `terms`, and a column for each instrument."""
    covariance: Array
    """Of `slopes`, flattened."""

    def combined(self, weights: Array) -> tuple[Array, Array]:
        """The slopes of `weights @ (target, *terms)`, and their covariance."""
        spread = np.kron(weights, np.eye(self.slopes.shape[1]))
        return weights @ self.slopes, spread @ self.covariance @ spread.T

    def wald(self, weights: Array) -> float:
        """The statistic for no slope in that combination; NaN if there are too few clusters to test it."""
        slopes, covariance = self.combined(weights)
        if not len(slopes) or not np.isfinite(covariance).all():
            return math.nan
        values, vectors = np.linalg.eigh(covariance)
        if values[-1] <= 1e-20 * (slopes @ slopes):
            return math.inf if slopes.any() else math.nan
        return float((slopes @ vectors) ** 2 @ (1 / values)) if values[0] > 1e-13 * values[-1] else math.nan

    def effective_f(self, k: int) -> float:
        """For term `k`: the slopes' squares over their variances, beyond what the other terms account for."""
        slopes, covariance = self.combined(self._beyond_the_others(k))
        if (free := len(slopes) - len(self.terms) + 1) < 1:
            return 0.0
        with np.errstate(divide="ignore", invalid="ignore"):
            return float(slopes @ slopes / np.abs(np.trace(covariance)) * len(slopes) / free)

    def bias(self, k: int) -> float:
        """About how many standard errors term `k` is off by, on average (Nagar 1959).

        Each instrument fits a little of the term's own noise, which moves with the target's. So the bias
        grows with the instruments, whatever their F.
        """
        weights, one = self._beyond_the_others(k), np.eye(count := self.slopes.shape[1])
        slopes = weights @ self.slopes
        across = self.covariance[:count] @ np.kron(weights, one).T
        with np.errstate(divide="ignore", invalid="ignore"):
            along = slopes @ across @ slopes / (slopes @ slopes)
            error = np.sqrt(slopes @ self.covariance[:count, :count] @ slopes)
            return float(abs(np.trace(across) - (len(self.terms) + 1) * along) / error)

    def _beyond_the_others(self, k: int) -> Array:
        """The weights of term `k` less what the other terms' slopes account for."""
        others = np.delete(np.arange(1, len(self.slopes)), k)
        weights = np.eye(len(self.slopes))[k + 1]
        sizes = np.maximum(np.linalg.norm(self.slopes[others], axis=1), 1e-150)
        weights[others] = -np.linalg.lstsq(self.slopes[others].T / sizes, self.slopes[k + 1])[0] / sizes
        return weights

    def first_stages(self, pivot: Pivot) -> list[FirstStage]:
        count, stages = self.slopes.shape[1], []
        for k, weights in enumerate(np.eye(len(self.slopes))[1:]):
            statistic = self.wald(weights)
            p_value = _p_value(pivot, statistic, count)
            stages.append(FirstStage(statistic / max(count, 1), count, p_value, self.effective_f(k)))
        return stages


def anderson_rubin(
    form: ReducedForm, term: str, estimate: float, pivot: Pivot, level: float
) -> ConfidenceSet:
    """Each `b` for which the instruments do not predict `target - b * term` (Anderson and Rubin 1949)."""
    from scipy import linalg, optimize

    count = form.slopes.shape[1]

    def statistic(distance: float) -> float:
        return form.wald(np.array([1.0, -distance]))

    def excess(value: float) -> float:
        return _p_value(pivot, value, count) - (1 - level)

    p_value = _p_value(pivot, statistic(-estimate), count) if math.isfinite(estimate) else math.nan
    if math.isnan(p_value) or not excess(1e30) < 0 or math.isnan(statistic(0.0)):
        return ConfidenceSet(term, ((-math.inf, math.inf),), -math.inf, math.inf, p_value)
    critical = math.exp(optimize.brentq(lambda log: excess(math.exp(log)), -70.0, 70.0, xtol=1e-13))

    # The statistic is critical where `critical * covariance - slopes slopes'` is singular. That matrix is
    # quadratic in the distance, so every possible end is an eigenvalue.
    whole = critical * form.covariance - np.outer(form.slopes, form.slopes)
    (constant, linear), (_, square) = (np.hsplit(half, 2) for half in np.vsplit(whole, 2))
    size, unit = np.abs(constant).max(), math.sqrt(np.abs(constant).max() / np.abs(square).max())
    one, zero = np.eye(count), np.zeros((count, count))
    roots = unit * linalg.eigvals(
        np.block([[zero, one], [-constant / size, (linear + linear.T) * unit / size]]),
        np.block([[one, zero], [zero, square * unit**2 / size]]),
    )
    ends = np.unique(roots.real[np.isfinite(roots) & (np.abs(roots.imag) <= 1e-9 * np.abs(roots))]).tolist()
    reach = 2 * max(map(abs, ends), default=0.0) + unit
    pieces: list[tuple[float, float]] = []
    for low, high in itertools.pairwise([-math.inf, *ends, math.inf]):
        if not statistic((max(low, -reach) + min(high, reach)) / 2) > critical:
            start = pieces.pop()[0] if pieces and pieces[-1][1] == estimate + low else estimate + low
            pieces.append((start, estimate + high))
    lower, upper = (pieces[0][0], pieces[-1][1]) if pieces else (math.nan, math.nan)
    return ConfidenceSet(term, tuple(pieces), lower, upper, p_value)


def _p_value(pivot: Pivot, statistic: float, count: int) -> float:
    return math.nan if math.isnan(statistic) else pivot.joint_p_value(statistic, count)
