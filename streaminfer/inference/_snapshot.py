"""The result of a model at one point of its stream."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import ConfigurationError
from streaminfer.families._links import LOG, LOGIT, SOFTMAX, Link
from streaminfer.inference._accuracy import batch_gaps
from streaminfer.inference._combinations import combine, leans_on_unbounded, wald_statistic, working_rows
from streaminfer.inference._drawing import interval_name
from streaminfer.inference._effects._averaging import Population
from streaminfer.inference._effects._by_label import LabelMargins
from streaminfer.inference._effects._lift import Lift, Lifting
from streaminfer.inference._effects._marginal import TITLE, Margins
from streaminfer.inference._effects._smooth import linearised
from streaminfer.inference._fit import Fit, without_last
from streaminfer.inference._forest import draw_forest
from streaminfer.inference._hypotheses import Combination, read_hypotheses
from streaminfer.inference._inversion import inverted
from streaminfer.inference._joint_tests import joint_test
from streaminfer.inference._model_table import ModelTable
from streaminfer.inference._parts import (
    Estimate,
    ModelWarning,
    WaldTest,
    exponentiated,
)
from streaminfer.inference._pivots import Pivot, intervals
from streaminfer.inference._predicting._curve_plot import draw_curve
from streaminfer.inference._predicting._design import Design, NewRows, is_one_row
from streaminfer.inference._predicting._labels import LabelPredictor
from streaminfer.inference._predicting._predictions import Predictor
from streaminfer.inference._table import COLUMNS, Table, frozen, table_fields

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Snapshot(ModelTable):
    """Coefficients and their intervals, as `model.snapshot()` found them. Immutable.

    Attributes
    ----------
    n, skipped
        The rows learned, and those left out.
    effective_n
        What the rows are worth under forgetting; `n` without it.
    time
        The newest event time, as ISO 8601 text in UTC; None without a `time` column.
    clusters
        The number of clusters in each cluster column; empty without `cluster`.
    absorbed, first_stage
        The number of levels in each absorbed column, and how well instruments predict each endogenous term.
    splines
        The knots of each spline, and how many rows lay outside them.
    terms
        The coefficients' names. `snapshot[term]` gives the five numbers of one.
    estimate, std_error, lower, upper, p_value, covariance
        Read-only arrays in the order of `terms`. A term that the data cannot identify is NaN, or has an
        infinite interval. An interval need not be symmetric, and may lack one end.
    effects, sample_ratio
        A table of what the model's `lift` and `contrasts` ask for, and the check of its `split`, or None.
    statistics, joint_tests
        R², the log likelihood and their like, by name, and for each category the test that it has no effect.
    warnings
        Reasons for doubt, each with a `code`, a `message` and the `terms` that it concerns.
    level, anytime, anytime_rows
        The intervals' level, whether they hold however often they are looked at, and if so the row count at
        which they are tightest.
    model, formula, method, covariance_kind, event
        What was fitted, and how. `event` is the label that a logistic model counts as 1.
    variant
        The model's link, power or given dispersion in words, such as "probit link"; otherwise None.
    alarms
        The drift alarms raised so far, oldest first.
    constraints, fixed, feasibility, stationarity
        Each constraint's multiplier and whether it is active; for each term, whether the equalities fix it;
        and the residuals of the optimality conditions, which are None without constraints.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.LinearRegression("y ~ arm")
    >>> for arm, y in zip("aaabbbccc", [1, 2, 3, 3, 4, 5, 8, 9, 10]):
    ...     model.learn_one({"arm": arm, "y": y})
    >>> snap = model.snapshot()
    >>> snap.terms
    ('Intercept', 'arm[T.b]', 'arm[T.c]')
    >>> round(snap["arm[T.b]"].lower, 3), round(snap.contrast("arm[T.c] - arm[T.b]").estimate, 3)
    (0.693, 5.0)
    """

    _fit: Fit
    _transform: Array
    _pivot: Pivot
    _link: Link
    _design: Design | None
    _population: Population | None = None
    _has_dispersion: bool = False
    _categories: tuple[tuple[str, Sequence[int]], ...] = ()

    @property
    def _of_mean(self) -> Snapshot:
        """Without a dispersion among the terms, since that has no part in a prediction or an effect."""
        return self._without_dispersion if self._has_dispersion else self

    @functools.cached_property
    def _without_dispersion(self) -> Snapshot:
        cut = {name: getattr(self, name)[:-1] for name in (*COLUMNS, "terms", "fixed")}
        own = {
            "_fit": without_last(self._fit),
            "_transform": self._transform[:-1, :-1],
            "_has_dispersion": False,
        }
        return type(self)(**vars(self) | cut | own)

    @functools.cached_property
    def _joint_tests(self) -> dict[str, WaldTest]:
        parts = self._fit, self._transform, self._pivot
        return {name: joint_test(self, places, *parts) for name, places in self._categories}

    @functools.cached_property
    def covariance(self) -> Array:
        """The covariance of `estimate`."""
        width = len(self.terms)
        if self._fit.covariance is None:
            return frozen(np.full((width, width), np.nan))
        matrix = self._transform @ self._fit.covariance @ self._transform.T
        matrix = (matrix + matrix.T) / 2
        if (share := self._fit.own_share) is not None:
            matrix *= np.sqrt(np.outer(share, share))
        for terms, value in ((self.std_error == 0, 0.0), (~np.isfinite(self.std_error), np.nan)):
            matrix[terms] = matrix[:, terms] = value
        np.fill_diagonal(matrix, self.std_error**2)
        return frozen(matrix)

    def contrast(self, combination: Combination) -> Estimate:
        """A combination of the terms, with its interval: by the delta method, if it is not linear.

        Parameters
        ----------
        combination
            Text such as `"a - 2*b"` or `"exp(a) / b"` (`"a = b + 1"` means left minus right), a dict of
            weights by term, or one weight for each term.

        Returns
        -------
        Estimate
            The combination's value and interval, at the snapshot's level. The p-value tests it against 0.
            The interval is infinite if the combination divides by something that may be zero.
        """
        reach = self._pivot.critical_value(self.level)
        label, weights, constant, pole = linearised(
            combination, self.terms, self._fit, self._transform, reach
        )
        if not len(used := np.flatnonzero(weights)):
            return Estimate(label, constant, *[math.nan] * 4)
        if len(used) > 1 or pole:
            unbounded = pole or bool(np.isin(used, self._fit.unbounded).any())
            return self._combined(label, working_rows(weights, self._transform), constant, unbounded)
        # One term alone keeps the bounds that its own interval is cut to.
        weight = weights[used]
        result = self._estimate(
            label,
            weight[:, None] * self._transform[used],
            weight * self.estimate[used] + constant,
            abs(weight) * self.std_error[used],
        )
        lower, upper = np.sort(weight * np.r_[self.lower[used], self.upper[used]] + constant).tolist()
        return dataclasses.replace(result, lower=lower, upper=upper)

    def lift(self, column: str, reference: Any = None) -> Lift:
        """Each arm's mean relative to the reference arm's, adjusted for the other terms: 0.05 is +5%.

        An arm's mean is the average prediction over all rows learned, had each been in that arm.

        Parameters
        ----------
        column
            The column that holds the arms: a category, or a column of 0 and 1.
        reference
            The arm to compare with. By default it is the model's reference level.

        Returns
        -------
        Lift
            A table by arm, as in `snapshot.lift("arm")["b"]`, with the arms' `means`. The intervals are
            infinite if the reference arm's mean may be zero.
        """
        if self._link == SOFTMAX:
            raise ConfigurationError("A multinomial model has no one mean to lift. Use marginal_effects().")
        if self._population is None and self.terms:
            raise ConfigurationError("Only a regression has arms to compare. Use contrast().")
        mean = self._of_mean
        lifting = Lifting(mean._fit, mean._transform, self._link, self._pivot, self.level, self._population)
        return lifting.table(column, reference, self.warnings)

    def marginal_effects(self) -> Table:
        """How the prediction moves with each column, on the target's scale, averaged over all rows learned.

        A number's effect is the derivative in the column as it came, through any transform, spline or
        interaction. A level's effect is the difference from the reference level. Offsets stay as they are.

        Returns
        -------
        Table
            A row for each numeric column, such as `"age"`, and for each level, such as `"plan[T.pro]"`. A
            multinomial model has these for every label, as in `"pro:age"`.
        """
        if self._population is not None:
            mean, labels = self._of_mean, self._design.labels if self._design else {}
            parts = mean._fit, mean._transform, self._link, self._pivot, mean, self._population
            return (LabelMargins(*parts, labels) if labels else Margins(*parts)).table()
        if self.terms:
            raise ConfigurationError("Only a regression has marginal effects. Use contrast().")
        return Table(**table_fields([], self.level, self.warnings, TITLE))

    def wald_test(self, hypotheses: Combination | Sequence[Combination]) -> WaldTest:
        """Test linear hypotheses jointly.

        Parameters
        ----------
        hypotheses
            Such as `["a = 0", "b = 2*c"]`; each is written as for `contrast`. A category's name stands for
            "all its terms are zero".

        Returns
        -------
        WaldTest
            The statistic, its degrees of freedom and the p-value of all the hypotheses holding at once.
        """
        labels, rows, constants = zip(*read_hypotheses(hypotheses, self.terms), strict=True)
        weights = np.array(rows)
        if weights[:, list(self._fit.unbounded)].any():
            return WaldTest(labels, math.nan, len(labels), math.nan)
        statistic, count = wald_statistic(
            self._fit, working_rows(weights, self._transform), np.array(constants)
        )
        p_value = math.nan if math.isnan(statistic) else self._pivot.joint_p_value(statistic, count)
        return WaldTest(labels, statistic, count, p_value)

    def predict(self, row: Any, offset: Any = 0.0, interval: str = "mean") -> Any:
        """Predict the mean (a probability, for a logistic model) at one row or many, with an interval.

        With absorbed effects the mean's interval is given only for a row that names no absorbed level, and
        so has the average effects.

        Parameters
        ----------
        row
            The values of the columns, by name, as for `predict_one`; or a table, as for `predict_many`.
        offset
            Added to the linear predictor. For a table it may also be a column, or name one.
        interval
            `"mean"` for the mean of such rows, or `"single"` for the target of one new row.

        Returns
        -------
        Estimate or table
            For a row, an `Estimate` on the scale of the target, whose `term` is `interval` and whose p-value
            is NaN. For a table, one of the same kind and order, with the columns estimate, std_error, lower,
            upper and note. A note tells of a missing value, a level never learned and the like, and a Python
            warning counts those rows. The standard error is always that of the mean. A multinomial model
            gives a row a table by label, and a table the four columns for each label, such as `pro:lower`.
        """
        if self._design is None:
            raise ConfigurationError("This model has no rows to predict from. Use contrast().")
        if self._has_dispersion and is_one_row(row):
            return self._of_mean.predict(row, offset, interval)
        if not is_one_row(row):
            return self._design.like(row, self._predictor.table(row, offset, interval).told())
        x, own_offset = self._design(row)
        if isinstance(self._predictor, LabelPredictor):
            return self._predictor.of_row(x, offset, interval, self.warnings)
        if interval != "mean":
            has_levels = self._fit.effects is not None and any(
                name in row for name in self._fit.effects.names
            )
            found = self._predictor.at(
                NewRows(1, iter([x[None]]), own_offset + offset, [], has_levels), interval
            )
            numbers = {name: float(values[0]) for name, values in found.numbers.items()}
            return Estimate(interval, **numbers, p_value=math.nan)
        if self._fit.effects is not None and any(name in row for name in self._fit.effects.names):
            # One level's effect has no standard error that holds under clustering.
            return Estimate("mean", float(x @ self._fit.estimate + own_offset + offset), *[math.nan] * 4)
        unbounded = leans_on_unbounded(self._fit, self._transform, x)
        eta = self._combined("mean", x, own_offset + offset, unbounded)
        with np.errstate(over="ignore", invalid="ignore"):
            ends = np.array([eta.estimate, eta.lower, eta.upper])
            mean, lower, upper = self._link.exact_mean(ends).tolist()
            slope = 1.0 if math.isinf(eta.std_error) else float(self._link.slope(ends)[0])
        return Estimate("mean", mean, slope * eta.std_error, lower, upper, math.nan)

    @functools.cached_property
    def _predictor(self) -> Predictor:
        if self._design is None:
            raise ConfigurationError("This model has no rows to predict from. Use contrast().")
        kind = LabelPredictor if self._design.labels else Predictor
        return kind(self._design, self._of_mean._fit, self._of_mean._transform, self._pivot, self.level)

    def plot_curve(
        self,
        column: str | None = None,
        at: Mapping[str, Any] | None = None,
        *,
        points: int = 200,
        ax: Axes | None = None,
        label: str | None = None,
    ) -> Figure:
        """Draw the mean prediction along a spline, with its band. Needs the `plot` extra.

        Parameters
        ----------
        column
            The spline's column, if the formula has several splines.
        at
            Values of other columns. One that is left out has its median, or its commonest level.
        points
            How many to draw, evenly spaced over the values learned.
        ax, label
            Axes to draw on, and the curve's name in their legend: to lay several curves over each other.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        curve = self._predictor.design.curve(column, at or {}, points)
        numbers = self._predictor.at(curve.rows, "mean").numbers
        band = interval_name(self.level, self.anytime)
        if not self._predictor.design.labels:
            return draw_curve(curve, numbers, band, ax, label)
        for name in self._predictor.design.labels:
            own = {column: numbers[f"{name}:{column}"] for column in COLUMNS[:4]}
            figure = draw_curve(curve, own, band, ax, name if label is None else f"{label}: {name}")
            ax = ax or figure.axes[0]
        return figure

    def _combined(self, label: str, row: Array, constant: float, unbounded: bool) -> Estimate:
        estimate, std_error = combine(self._fit, row[None])
        if unbounded and not np.isnan(estimate[0]):
            std_error[0] = np.inf
        return self._estimate(label, row[None], estimate + constant, std_error)

    def _estimate(self, label: str, rows: Array, estimate: Array, std_error: Array) -> Estimate:
        columns = intervals(estimate, std_error, self._pivot, self.level)
        columns = inverted(columns, rows, self._fit.inversion, self._pivot, self.level)
        if self.constraints and std_error[0] == 0:
            columns["p_value"][0] = np.nan
        return Estimate(label, *(float(columns[column][0]) for column in COLUMNS))

    def odds_ratios(self) -> Table:
        """A logistic model's coefficients as the factors by which they multiply the odds.

        Returns
        -------
        Table
            `exp` of each coefficient and of its interval's ends. The p-values are the coefficients' own.
        """
        return self._ratios(
            "Odds ratios", (LOGIT, SOFTMAX), "a multinomial model, or a logistic one with the logit link"
        )

    def rate_ratios(self) -> Table:
        """A Poisson or gamma model's coefficients as the factors by which they multiply the mean.

        Returns
        -------
        Table
            `exp` of each coefficient and of its interval's ends. The p-values are the coefficients' own.
        """
        return self._of_mean._ratios(
            "Rate ratios", (LOG,), "a model with the log link, such as Poisson or gamma"
        )

    def _ratios(self, title: str, links: Sequence[Link], needed: str) -> Table:
        if self._link not in links:
            variant = f" ({self.variant})" * bool(self.variant)
            raise ConfigurationError(f"{title} need {needed}; this one is {self.model}{variant}.")
        values = (*exponentiated(self.estimate, self.std_error, self.lower, self.upper), self.p_value)
        return Table(
            terms=self.terms,
            level=self.level,
            warnings=self.warnings,
            _heading=(title, *self._page().heading),
            **dict(zip(COLUMNS, values, strict=True)),
        )

    def plot(self, *args: Any, **options: Any) -> Figure:
        """Draw a forest plot: each term's estimate and interval against zero. Needs the `plot` extra.

        Parameters
        ----------
        *args, **options
            `terms`, `scale` and `ax`, as for `streaminfer.monitor.forest`.

        Returns
        -------
        matplotlib.figure.Figure
            The figure that was drawn on.
        """
        return draw_forest({None: self}, *args, **options)


def with_effects(
    snapshot: Snapshot, lifts: Sequence[str], contrasts: Sequence[str], marginal: bool = False
) -> Snapshot:
    """A copy of `snapshot` that also shows these effects."""
    if not snapshot.terms or not (lifts or contrasts or marginal):
        return snapshot
    shown, warnings = snapshot._shown.with_more(lifts, contrasts, snapshot.lift, snapshot.contrast)
    if marginal:
        try:
            table = snapshot.marginal_effects()
            shown, warnings = dataclasses.replace(shown, marginal=tuple(table)), [*warnings, *table.warnings]
        except ConfigurationError as error:
            warnings.append(ModelWarning("marginal-effects", str(error)))
    every = tuple(dict.fromkeys((*snapshot.warnings, *warnings)))
    return type(snapshot)(**vars(snapshot) | {"_shown": shown, "warnings": every})


def predictor_of(snapshot: Snapshot) -> Predictor:
    return snapshot._predictor


def pivot_of(snapshot: Snapshot) -> Pivot:
    """The distribution behind the snapshot's intervals."""
    return snapshot._pivot


def largest_batch_gap(snapshot: Snapshot) -> float:
    """How many standard errors any term may be from the batch fit, which further passes would reach."""
    return float(batch_gaps(snapshot._fit, snapshot.std_error).max(initial=0.0))
