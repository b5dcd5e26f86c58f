"""The distributions that turn an estimate and its standard error into an interval and a p-value."""

from __future__ import annotations

import functools
import math
import numbers
from dataclasses import dataclass
from statistics import NormalDist
from typing import Protocol

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import ConfigurationError

DEFAULT_ANYTIME_ROWS = 10_000


class Pivot(Protocol):
    """The distribution of `(estimate - truth) / std_error`, a pivot: it is the same whatever the truth."""

    def critical_value(self, level: float) -> float:
        """The half-width of a two-sided interval, in standard errors."""

    def p_values(self, ratios: Array) -> Array:
        """Two-sided, for each `estimate / std_error`."""

    def joint_p_value(self, statistic: float, count: int) -> float:
        """For the Wald statistic of `count` independent hypotheses."""


@dataclass(frozen=True)
class Normal:
    """The standard normal, for a standard error that rests on many rows."""

    def critical_value(self, level: float) -> float:
        return -NormalDist().inv_cdf((1 - level) / 2)

    def p_values(self, ratios: Array) -> Array:
        return np.array([math.erfc(abs(ratio) / math.sqrt(2)) for ratio in ratios.tolist()])

    def joint_p_value(self, statistic: float, count: int) -> float:
        """The chi-square's tail, as a finite sum. SciPy takes longer to import than most fits take."""
        half = statistic / 2
        if not 0 < half < math.inf or count < 1:
            return {0: 1.0, math.inf: 0.0}.get(half, math.nan)
        powers = (k + count % 2 / 2 for k in range(count // 2))
        terms = [math.exp(power * math.log(half) - half - math.lgamma(power + 1)) for power in powers]
        return min(1.0, math.fsum([*terms, math.erfc(math.sqrt(half)) * (count % 2)]))


@dataclass(frozen=True)
class Student:
    """Student's t, which allows for the noise in a standard error from few rows or batches."""

    degrees_of_freedom: float
    hotelling: bool = False
    """Whether the whole covariance rests on those degrees of freedom (batch means), not just its scale."""

    def critical_value(self, level: float) -> float:
        from scipy import special

        return -float(special.stdtrit(self.degrees_of_freedom, (1 - level) / 2))

    def p_values(self, ratios: Array) -> Array:
        from scipy import special

        return 2 * special.stdtr(self.degrees_of_freedom, -np.abs(ratios))

    def joint_p_value(self, statistic: float, count: int) -> float:
        from scipy import special

        left = self.degrees_of_freedom - (count - 1 if self.hotelling else 0)
        if left <= 0:
            return math.nan
        return float(special.fdtrc(count, left, statistic / count * left / self.degrees_of_freedom))


@dataclass(frozen=True)
class RandomScaling:
    """The distribution to use when the standard error comes from how far a running average has wandered.

    Such a standard error stays random however many rows there are, so the ratio has heavier tails than a
    normal: a 95% interval reaches 6.747 standard errors each way, not 1.96. In the limit the ratio is
    `W(1) / sqrt(integral of B(r)**2 over [0, 1])`, where W is a Brownian motion and `B(r) = W(r) - r W(1)`
    is its Brownian bridge (Lee, Liao, Seo and Shin 2022).
    """

    def critical_value(self, level: float) -> float:
        return _random_scaling_quantile(level)

    def p_values(self, ratios: Array) -> Array:
        # (2 / pi) * integral over (0, pi / 2) of sqrt(u / sinh u), u = ratio / sin(phi). With
        # sin(phi) = 1 / cosh(s) the integrand is even and analytic, so the midpoint rule keeps every digit.
        step = 0.05
        stretch = np.cosh(np.arange(step / 2, 36, step))
        u = np.clip(np.abs(ratios), 1e-100, 1e100)[:, None] * stretch
        integrand = np.sqrt(2 * u / -np.expm1(-2 * u)) * np.exp(-u / 2) / stretch
        return np.minimum(2 / np.pi * step * integrand.sum(axis=1), 1.0)

    def joint_p_value(self, statistic: float, count: int) -> float:
        from scipy import special

        if count == 1:
            return float(self.p_values(np.array([math.sqrt(statistic)]))[0])
        return float(special.chdtrc(count, statistic * _bridge_scales(count)).mean())


@functools.lru_cache(maxsize=32)
def _random_scaling_quantile(level: float) -> float:
    """The ratio whose two-sided p-value is `1 - level`, found by bisection."""
    low, high = 0.0, 128.0
    for _ in range(56):
        middle = (low + high) / 2
        if RandomScaling().p_values(np.array([middle]))[0] > 1 - level:
            low = middle
        else:
            high = middle
    return high


@functools.lru_cache(maxsize=8)
def _bridge_scales(count: int) -> Array:
    """Seeded draws of S, where the Wald statistic of `count` hypotheses is a chi-square over S.

    S is a Schur complement of the integral of B B' for a Brownian bridge B, drawn by its sine series.
    """
    generator = np.random.default_rng(0)
    weights = 1 / (np.pi * np.arange(1, 40 + 5 * count))
    remainder = (1 / 6 - weights @ weights) * np.eye(count)
    scales = []
    for _ in range(1 + 20_000 // count**2):
        series = generator.standard_normal((count, len(weights))) * weights
        scales.append(1 / np.diagonal(np.linalg.inv(series @ series.T + remainder)))
    return np.concatenate(scales)


# -W(-alpha^2 / e) - 1 on Lambert's lower branch, at alpha = 0.05. One mixture serves every level, so that a
# p-value does not depend on the level asked for.
_ROWS_PER_PRIOR_ROW = 8.211968062068253


@dataclass(frozen=True)
class Anytime:
    """Intervals that hold at all row counts at once, so that one may look as often as one likes.

    This is the asymptotic confidence sequence of Waudby-Smith et al. (2024), tightest near `tuned_for` rows.
    A p-value is 1 over a likelihood ratio against zero that is averaged over a normal prior on the effect
    (the Gaussian mixture martingale). It is below `1 - level` exactly when the interval leaves out zero.
    """

    n: float
    tuned_for: int
    width: int = 0
    degrees_of_freedom: float | None = None

    @property
    def _growth(self) -> float:
        """`log((n + g) / g)`, for a mixture worth g rows."""
        return math.log1p(self.n * _ROWS_PER_PRIOR_ROW / self.tuned_for)

    @property
    def _discount(self) -> float:
        """`n / (n + g)`, times an allowance, which fades as 1 / n, for standard errors from few rows."""
        spare_rows = max(self.n - self.width, 0)
        return -math.expm1(-self._growth) * spare_rows / (self.n + min(0.03 * self.tuned_for, 300))

    def critical_value(self, level: float) -> float:
        if not self._discount:
            return math.inf
        square = (self._growth - 2 * math.log1p(-level)) / self._discount
        if freedom := self.degrees_of_freedom:
            square = freedom * math.expm1(square / freedom) if square < 700 * freedom else math.inf
        return math.sqrt(square)

    def p_values(self, ratios: Array) -> Array:
        return self._p_values(np.minimum(np.abs(ratios), 1e150) ** 2, 1)

    def joint_p_value(self, statistic: float, count: int) -> float:
        return float(self._p_values(np.array(statistic), count))

    def _p_values(self, statistics: Array, count: int) -> Array:
        if freedom := self.degrees_of_freedom:
            # The normal deviate with the same tail as a t ratio.
            statistics = freedom * np.log1p(statistics / freedom)
        return np.exp(np.minimum(count * self._growth - self._discount * statistics, 0.0) / 2)


def pivot_named(name: str, degrees_of_freedom: float | None = None, hotelling: bool = False) -> Pivot:
    """The distribution that `Fit.pivot` names."""
    if name == "random-scaling":
        return RandomScaling()
    if name == "t" and degrees_of_freedom is not None:
        return Student(degrees_of_freedom, hotelling)
    return Normal()


def check_look(level: float, anytime: bool | int) -> tuple[float, int | None]:
    """The level, and the row count that anytime intervals are tuned for (None for plain intervals)."""
    if not isinstance(level, float | numbers.Real) or not 0 < level < 1:
        raise ConfigurationError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")
    if isinstance(anytime, bool | np.bool_ | None):
        return float(level), DEFAULT_ANYTIME_ROWS if anytime else None
    if not isinstance(anytime, numbers.Real) or not 2 <= anytime <= 1e18:
        raise ConfigurationError(
            f"anytime must be True, False or the number of rows to tune for (2 or more), not {anytime!r}."
        )
    return float(level), int(anytime)


def intervals(estimate: Array, std_error: Array, pivot: Pivot, level: float) -> dict[str, Array]:
    """The five columns of a table of estimates."""
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        margin = pivot.critical_value(level) * std_error
        p_value = pivot.p_values(estimate / std_error)
    p_value[std_error == np.inf] = np.nan
    lower, upper = estimate - margin, estimate + margin
    return {"estimate": estimate, "std_error": std_error, "lower": lower, "upper": upper, "p_value": p_value}
