"""Average marginal effects: how the mean prediction over all rows learned moves with each column.

As in statsmodels, the interval is the delta method's, and takes the rows' covariates as given. It also allows
for the average being taken from a sample of those rows.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streaminfer._block import Array, Matrix, dense
from streaminfer._text import listing
from streaminfer.families._links import IDENTITY, Link, Probability
from streaminfer.inference._combinations import combine, on_unbounded, unbounded_directions
from streaminfer.inference._effects._averaging import Averaging, Change, Population, Scenario
from streaminfer.inference._fit import Fit
from streaminfer.inference._inversion import inverted
from streaminfer.inference._parts import Estimate, ModelWarning
from streaminfer.inference._pivots import Pivot, intervals
from streaminfer.inference._rank import estimable
from streaminfer.inference._table import COLUMNS, Table, table_fields

TITLE = "Average marginal effects"
# A warning names an effect whose sampling error is more than this share of its standard error.
_NOTICEABLE = 0.125


class Average(NamedTuple):
    estimate: float
    error: float
    """The standard deviation of its distance from the average over all rows."""
    gradient: Array
    """In the working coefficients."""
    direct: Array
    """The mean change in the working columns."""


@dataclass(frozen=True)
class Margins:
    """The parts of a snapshot that marginal effects are computed from."""

    fit: Fit
    transform: Array
    link: Link
    pivot: Pivot
    coefficients: Table
    population: Population

    def table(self) -> Table:
        coefficients, changes = self.coefficients, list(self.population.changes())
        terms = set(coefficients.terms) if self.link == IDENTITY else set()
        # Under the identity link, the effect of a term that stands alone is its coefficient.
        rows = {c.name: coefficients[c.name] for c in changes if c.alone and c.name in terms}
        warnings = list(coefficients.warnings)
        if others := [change for change in changes if change.name not in rows]:
            names = [change.name for change in others]
            with np.errstate(all="ignore"):
                estimates, sampled = self._estimates(names, list(self._averages(others)))
            rows |= zip(names, estimates, strict=True)
            warnings += self._warnings(estimates, sampled)
        ordered = [rows[change.name] for change in changes]
        return Table(**table_fields(ordered, coefficients.level, tuple(warnings), TITLE))

    @functools.cached_property
    def _averagings(self) -> Sequence[Averaging]:
        return self.population.averagings(self.fit.estimate, self.link)

    @functools.cached_property
    def _observed(self) -> Scenario:
        return self.population.observed()

    @functools.cached_property
    def _separated(self) -> Array:
        """The places of the rows whose own predictor is infinite."""
        if self.link == IDENTITY or self.fit.null is None or not self.fit.null.shape[1]:
            return np.zeros(0, dtype=int)
        return np.flatnonzero(~estimable(dense(self._observed.x), self.fit.null, self.fit.scale))

    def _response(self, x: Matrix) -> tuple[Array, Array, Array]:
        """Each row's mean, slope and bend. A separated row is the same at every level that leaves it so."""
        eta = x @ self.fit.estimate + self._observed.offset
        if self.link == IDENTITY:
            return eta, np.ones(len(eta)), np.zeros(len(eta))
        parts = np.array([self.link.mean(eta), *self.link.slopes(eta)])
        if len(rows := self._separated):
            rows = rows[~estimable(dense(x[rows]), self.fit.null, self.fit.scale)]
            parts[0, rows], parts[1:, rows] = (
                parts[0, rows] > 0.5 if isinstance(self.link, Probability) else 0.0,
                0.0,
            )
        return parts[0], parts[1], parts[2]

    def _averages(self, changes: Sequence[Change]) -> Iterator[Average]:
        own = self._observed.x
        _, slope, bend = self._response(own)
        for change in changes:
            x = change.rows()
            if change.reference is None:
                rate = x @ self.fit.estimate
                values, parts, moves = slope * rate, [(slope, x), (bend * rate, own)], x
            else:
                base = change.reference()
                (above, up, _), (below, down, _), moves = self._response(x), self._response(base), x - base
                values, parts = above - below, [(up, moves), (up - down, base)]
            # If rows were learned far from the estimate, as sorted ones are, the plainer is better.
            errors = [averaging.sampling_error(values) for averaging in self._averagings]
            averaging = self._averagings[best := int(np.argmin(np.nan_to_num(errors, nan=np.inf)))]
            gradient = sum((averaging.weights * factors) @ rows for factors, rows in parts)
            direct = averaging.uncalibrated @ moves
            yield Average(float(averaging.weights @ values), errors[best], np.asarray(gradient), direct)

    def _estimates(self, names: Sequence[str], averages: Sequence[Average]) -> tuple[list[Estimate], Array]:
        """The effects, and which of them owe a noticeable part of their error to the sample."""
        estimate, error, gradient, direct = map(np.array, zip(*averages, strict=True))
        defined = np.isfinite(estimate) & np.isfinite(gradient).all(axis=1)
        gradient[~defined] = direct[~defined] = 0.0
        linear, own = combine(self.fit, gradient)
        estimate[~defined | np.isnan(linear)] = np.nan
        if (directions := unbounded_directions(self.fit, self.transform)) is not None:
            own[on_unbounded(direct, directions) & ~np.isnan(own)] = np.inf
        own[np.isnan(estimate)] = np.nan
        level = self.coefficients.level
        columns = intervals(estimate, np.hypot(own, error), self.pivot, level)
        if self.fit.inversion is not None:
            # The method's own intervals are lopsided, and each side takes the sample's error.
            plain = intervals(linear, own, self.pivot, level)
            ends = inverted(plain, gradient, self.fit.inversion, self.pivot, level)
            reach = self.pivot.critical_value(level) * error
            for side, way in (("lower", -1), ("upper", 1)):
                columns[side] = estimate + way * np.hypot(ends[side] - linear, reach)
            columns["p_value"] = np.fmax(columns["p_value"], ends["p_value"])
        if self.fit.constraints is not None:
            columns["p_value"][own == 0] = np.nan
        return list(
            map(Estimate, names, *(columns[key].tolist() for key in COLUMNS))
        ), error > _NOTICEABLE * own

    def _warnings(self, estimates: Sequence[Estimate], sampled: Array) -> Iterator[ModelWarning]:
        if names := tuple(row.term for row in estimates if math.isnan(row.estimate)):
            yield ModelWarning(
                "marginal-effects",
                f"{listing(names)}: there is no marginal effect. It rests on a term that has no estimate, "
                "or on a derivative that some rows lack: sqrt has none at 0, and a first-format "
                "checkpoint kept none.",
                names,
            )
        if names := tuple(row.term for row, rough in zip(estimates, sampled, strict=True) if rough):
            yield ModelWarning(
                "marginal-effects",
                f"{listing(names)}: these marginal effects are averaged over a sample of the rows, and "
                "may be a quarter of a standard error or more from the average over all. Their intervals "
                "allow for that.",
                names,
            )
        if missing := self.population.unsampled:
            yield ModelWarning(
                "marginal-effects",
                f"The effects are averaged without the covariates of {missing:,} rows, which come from a "
                "checkpoint of the first format.",
            )
