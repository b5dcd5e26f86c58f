"""Each arm's mean relative to the reference arm's.

An arm's mean is the average prediction over all rows, had each been in that arm. The interval is the range
of the ratio over the confidence ellipse of the two means on the link's scale. For a linear model that is
Fieller's interval, and under a log link it is the rate ratio's. Under any link it leaves out zero exactly
when the test of the two arms' difference rejects.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from streaminfer._block import Array
from streaminfer._text import did_you_mean, listing
from streaminfer.errors import ConfigurationError, UnknownTermError
from streaminfer.families._links import IDENTITY, Link
from streaminfer.inference._combinations import combine, leans_on_unbounded
from streaminfer.inference._effects._averaging import Population, Scenario
from streaminfer.inference._fit import Fit
from streaminfer.inference._inversion import inverted
from streaminfer.inference._parts import Estimate, ModelWarning
from streaminfer.inference._pivots import Pivot, intervals
from streaminfer.inference._table import Table, table_fields

# The mean of k rare events is the root of k standard errors from zero.
_FEWEST_ERRORS = 3.0


class Lift(Table):
    """What `Snapshot.lift` returns: a `Table` with a row for each arm but the reference. 0.05 is +5%.

    `lift[arm]` takes the arm's value, which may be a number or a boolean, and never a position.

    Attributes
    ----------
    column, reference
        The column that holds the arms, and the arm that the others are compared with.
    means
        A `Table` of each arm's mean, adjusted for the covariates; the reference's is first.
    """

    column: str
    reference: str
    means: Table

    def __getitem__(self, term: Any) -> Estimate:
        return super().__getitem__(self._position(term))

    def __contains__(self, term: object) -> bool:
        return _matching(term, self.terms) is not None

    def _position(self, term: Any) -> int:
        if (arm := _matching(term, self.terms)) is not None:
            return self.terms.index(arm)
        if _matching(term, [self.reference]):
            raise UnknownTermError(f"{term!r} is the reference arm, which has no lift.")
        raise UnknownTermError(_no_arm(term, self.column, (self.reference, *self.terms)))


def _matching(value: Any, arms: Iterable[str]) -> str | None:
    """The arm that `value` names. True, 1 and 1.0 are alike."""
    spellings = [str(value)]
    if isinstance(value, int | float | np.number | np.bool_) and float(value).is_integer():
        spellings += [str(int(value)), *([str(bool(value))] if value in (0, 1) else [])]
    return next((spelling for spelling in spellings if spelling in arms), None)


def _no_arm(value: Any, column: str, arms: Iterable[str]) -> str:
    arms = list(arms)
    return f"{value!r} is not an arm of {column!r}." + (
        did_you_mean(str(value), arms) or f" The arms so far are {listing(arms) or 'none'}."
    )


class _Mean(NamedTuple):
    """An arm's mean on the link's scale, its gradient in the working coefficients, and each row's part."""

    eta: float
    gradient: Array
    rows: Array


@dataclass(frozen=True)
class Lifting:
    """The parts of a snapshot that a lift is computed from."""

    fit: Fit
    transform: Array
    link: Link
    pivot: Pivot
    level: float
    population: Population | None
    """None before any row."""

    def table(self, column: str, reference: Any, warnings: tuple[ModelWarning, ...]) -> Lift:
        means: dict[str, _Mean] = {}
        if self.population is not None:
            variable, values = self.population.arms(column)
            first = next(iter(values)) if reference is None else _matching(reference, values)
            if first is None:
                raise ConfigurationError(_no_arm(reference, column, values))
            with np.errstate(all="ignore"):
                for arm in sorted(values, key=first.__ne__):
                    means[arm] = self._mean(self.population.scenario(variable, values[arm]))
        first, *others = means or [""]
        with np.errstate(all="ignore"):
            levels = [self._level(arm, mean) for arm, mean in means.items()]
            lifts = [self._lift(arm, means[first], means[arm]) for arm in others]
        title = f"Lift by {column}" + f", against {first} (0.05 is +5%)" * bool(means)
        return Lift(
            **table_fields(lifts, self.level, (*warnings, *self._warnings(column, levels)), title),
            column=column,
            reference=first,
            means=Table(**table_fields(levels, self.level, warnings, f"Mean by {column}")),
        )

    def _mean(self, rows: Scenario) -> _Mean:
        assert self.population is not None
        link, averaging = self.link, self.population.averaging
        eta = rows.x @ self.fit.estimate + rows.offset
        means, weights = link.mean(eta), averaging.weights
        if link == IDENTITY:
            centre = float(weights @ eta)
        else:
            # Calibrated weights can be negative, and a wild sample could then leave the link's range.
            weights = weights if means.min() <= weights @ means <= means.max() else averaging.uncalibrated
            centre = _inverse(link, float(weights @ means), float(eta.min()), float(eta.max()))
        slope = link.slope(np.array([centre]))[0]
        return _Mean(centre, (weights * link.slope(eta) / slope) @ rows.x, means / slope)

    def _covariance(self, *parts: _Mean) -> Array:
        """NaN if the data do not identify `parts`, and infinite if they set no bound on them."""
        assert self.population is not None
        rows = np.array([part.gradient for part in parts])
        if self.fit.covariance is None or np.isnan(combine(self.fit, rows)[0]).any():
            return np.full((len(parts),) * 2, np.nan)
        if leans_on_unbounded(self.fit, self.transform, rows):
            return np.full((len(parts),) * 2, np.inf)
        spread = self.population.averaging.covariance(np.column_stack([part.rows for part in parts]))
        stretch = self._stretch(rows)
        if np.isinf(stretch).any():
            return np.full((len(parts),) * 2, np.inf)
        return np.outer(stretch, stretch) * (rows @ self.fit.covariance @ rows.T) + spread

    def _stretch(self, rows: Array) -> Array:
        """The factors on the errors of `rows` by which symmetric intervals cover the method's own."""
        if self.fit.inversion is None:
            return np.ones(len(rows))
        plain = intervals(*combine(self.fit, rows), self.pivot, self.level)
        own = inverted(plain, rows, self.fit.inversion, self.pivot, self.level)
        longer = np.maximum(own["upper"] - own["estimate"], own["estimate"] - own["lower"])
        return np.fmax(longer / (plain["upper"] - plain["estimate"]), 1.0)

    def _known(self, *parts: _Mean) -> bool:
        return not np.isnan(combine(self.fit, np.array([part.gradient for part in parts]))[0]).any()

    def _level(self, arm: str, mean: _Mean) -> Estimate:
        error = np.sqrt(np.maximum(self._covariance(mean)[0, 0], 0.0))
        centre = mean.eta if self._known(mean) else math.nan
        reach = self.pivot.critical_value(self.level) * error
        ends = np.array([centre, centre - reach, centre + reach])
        value, lower, upper = self.link.exact_mean(ends).tolist()
        slope = 1.0 if np.isinf(error) else self.link.slope(ends)[0]
        return Estimate(arm, value, float(slope * error), lower, upper, math.nan)

    def _lift(self, arm: str, base: _Mean, other: _Mean) -> Estimate:
        if not self._known(base, other):
            return Estimate(arm, *[math.nan] * 5)
        change = _Mean(*map(operator.sub, other, base))
        covariance, link = self._covariance(base, change), self.link
        centres = np.array([base.eta, other.eta])
        (below, above), slopes = link.exact_mean(centres), link.slope(centres)
        lift = float(above / below - 1)
        if np.isnan(covariance).any():
            return Estimate(arm, lift, *[math.nan] * 4)

        reach = self.pivot.critical_value(self.level)
        errors = np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        least, most = link.exact_mean(base.eta + reach * errors[0] * np.array([-1.0, 1.0]))
        if not np.isfinite(reach * errors).all() or least <= 0 <= most:
            floor = -1.0 if link.exact_mean(np.array([-np.inf]))[0] >= 0 else -math.inf
            return Estimate(arm, lift, math.inf, floor, math.inf, math.nan)

        gradient = np.array([slopes[1] - slopes[0] * above / below, slopes[1]]) / below
        error = math.sqrt(max(gradient @ covariance @ gradient, 0.0))
        correlation = np.clip(np.nan_to_num(covariance[0, 1] / errors.prod()), -1.0, 1.0)
        lower, upper = _range(link, base.eta, change.eta, reach * errors, math.acos(correlation))
        p_value = self.pivot.p_values(np.array([change.eta / errors[1]]))[0] if errors[1] else math.nan
        return Estimate(arm, lift, error, lower, upper, float(p_value))

    def _warnings(self, column: str, levels: list[Estimate]) -> Iterable[ModelWarning]:
        if len(levels) == 1:
            yield ModelWarning(
                "lift", f"There is no lift yet: every row is in arm {levels[0].term} of {column}."
            )
        elif levels:
            base = levels[0]
            if base.lower <= 0 <= base.upper:
                yield ModelWarning(
                    "lift",
                    f"The mean of the reference arm, {base.term}, may be zero, so a change relative to it "
                    "has no bounded interval.",
                )
            elif base.upper < 0:
                yield ModelWarning(
                    "lift",
                    f"The mean of the reference arm, {base.term}, is negative, so a positive lift is a fall.",
                )
            elif thin := [arm.term for arm in levels if _rests_on_few(arm, base)]:
                yield ModelWarning(
                    "lift",
                    f"The mean of {listing(thin)} is within {_FEWEST_ERRORS:g} standard errors of zero. If "
                    "the target is mostly zero, it rests on few events, and the lift's interval may be too "
                    "narrow.",
                )
        if self.population is not None and self.population.missing:
            yield ModelWarning(
                "lift",
                f"The means are averaged without the covariates of {self.population.missing:,} rows, which "
                "came before the arms' column or from a checkpoint of the first format.",
            )


def _rests_on_few(arm: Estimate, base: Estimate) -> bool:
    """An arm with no event has a mean and an error that are both zero, but for rounding."""
    return abs(arm.estimate) <= _FEWEST_ERRORS * arm.std_error + 1e-6 * abs(base.estimate) < math.inf


def _inverse(link: Link, mean: float, low: float, high: float) -> float:
    """The predictor between `low` and `high` that has this mean, by bisection."""
    while low < (middle := (low + high) / 2) < high and high - low > 1e-15:
        low, high = (middle, high) if link.mean_of_one(middle) < mean else (low, middle)
    return (low + high) / 2


def _range(link: Link, base: float, change: float, reaches: Array, phase: float) -> tuple[float, float]:
    """The least and the greatest lift on an ellipse around `(base, change)`, by ever finer grids."""
    angles, signs = np.zeros((2, 1)), np.array([[1.0], [-1.0]])
    for width in math.pi / 128.0 ** np.arange(4):
        angles = angles + np.linspace(-width, width, 257)
        eta = base + reaches[0] * np.cos(angles)
        moved = eta + change + reaches[1] * np.cos(angles + phase)
        lifts = signs * (link.exact_mean(moved) / link.exact_mean(eta) - 1)
        angles = np.take_along_axis(angles, lifts.argmin(axis=1)[:, None], axis=1)
    lower, upper = (signs[:, 0] * lifts.min(axis=1)).tolist()
    return lower, upper
