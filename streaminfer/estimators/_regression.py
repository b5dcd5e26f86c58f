"""What all regressions share: their arguments, and river's protocol over a core."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import timedelta
from numbers import Integral
from typing import Any, ClassVar

import numpy as np
from river import base

from streaminfer._block import Array
from streaminfer._clock import TIME
from streaminfer.errors import ConfigurationError
from streaminfer.estimators import _panels
from streaminfer.estimators._alarming import AlarmFeeder
from streaminfer.estimators._blocks import BlockFeeder
from streaminfer.estimators._clustering import cluster_columns, cluster_roles, clustered, rows_covariance
from streaminfer.estimators._core import RegressionCore
from streaminfer.estimators._counting import check_counts, count_roles, must_repeat
from streaminfer.estimators._estimator import TableEstimator
from streaminfer.estimators._experiment import Experiment
from streaminfer.estimators._locking import takes_lock
from streaminfer.estimators._settings import check_choice, resolve
from streaminfer.estimators._signature import declare_settings
from streaminfer.families._base import Family
from streaminfer.features._frames import read_frame, series_like
from streaminfer.features._parts import for_predictions
from streaminfer.features._roles import Role, Weight
from streaminfer.features._schema import Schema
from streaminfer.features._table_reader import read_features, read_table
from streaminfer.features._times import Time
from streaminfer.inference._snapshot import Snapshot
from streaminfer.methods._base import Method, joint_refusal, on_rows
from streaminfer.methods._drift._alarms import DriftAlarms, settings_of
from streaminfer.methods._drift._watcher import DriftWatcher

REGRESSIONS: dict[type[Family], type[Regression]] = {}
"""The class of each family that has one so far."""


class Regression(TableEstimator[RegressionCore]):
    """A loss on a linear predictor, learned from a stream.

    Parameters
    ----------
    formula
        Such as `"y ~ a + C(b)"`. Without one, every column is a term, and text columns are categories.
        A linear model also takes absorbed effects and instruments: `"y ~ x | user + day | price ~ cost"`.
    method
        A method's name, or an object from `streaminfer.methods`.
    intercept
        Whether to fit a constant term.
    constraints
        Text over the terms, such as `"a + b = 1"`, or SciPy's constraint objects.
    half_life
        The number of rows after which a row counts half, or with `time` a length of time such as `"30m"`.
        None never forgets.
    time
        The column of event times: dates, ISO 8601 text, or seconds since 1970. Snapshots and alarms then
        carry times.
    covariance
        `"robust"` (HC0), `"hc1"` to `"hc3"` for few rows, `"classical"`, `"hac"` for dependent rows, or
        `"random-scaling"` with proxPR.
    cluster
        The column whose rows may depend on one another when they share a value, such as a user's id. A list
        of two columns gives two-way clustering.
    missing
        `"skip"` counts and leaves out a row with a null or NaN; `"raise"` refuses it.
    weights
        The name of the column that holds each row's weight. A weight says how precise a row is.
    frequency
        The name of a column of whole numbers: each row stands for that many identical ones.
    trials
        For a logistic model, the name of the column of trials. The target then counts their successes.
    reference
        The reference level by column, where it should not be the first in sorted order.
    lift, contrasts
        Effects for every snapshot to show beside the terms: the column of an experiment's arms, as for
        `Snapshot.lift`, and text as for `Snapshot.contrast`. Either may be a list.
    marginal_effects
        Whether every snapshot shows the table of `Snapshot.marginal_effects` too.
    split
        The intended shares of an experiment's arms, such as `{"arm": {"a": 50, "b": 50}}`. Snapshots warn if
        the arms' rows, or clusters, do not fit them.
    alarms
        True, or a `DriftAlarms`, to watch for changes in the coefficients.
    max_terms, max_levels
        The most terms in all, and the most levels in one category. Memory grows with the terms squared.
    max_clusters
        The most clusters in a cluster column, and the most pairs that two of them make.
    max_cells
        The most combinations of absorbed levels and clusters; None for as many as fit in 2 GB.
    """

    _family: ClassVar[type[Family]]

    def __init_subclass__(cls, family: type[Family] | None = None, **options: Any) -> None:
        """`class X(Regressor, family=F)` takes and documents the settings of `F` beside those above."""
        super().__init_subclass__(**options)
        if family is not None:
            cls._family, REGRESSIONS[family] = family, cls
            declare_settings(cls, Regression, family.settings())

    def __init__(
        self,
        formula: str | None = None,
        *,
        method: str | Method = "prox-newton",
        intercept: bool = True,
        constraints: Any = None,
        half_life: float | str | timedelta | None = None,
        time: str | None = None,
        covariance: str = "robust",
        cluster: str | Sequence[str] | None = None,
        missing: str = "skip",
        weights: str | None = None,
        frequency: str | None = None,
        trials: str | None = None,
        reference: Mapping[str, Any] | None = None,
        lift: str | Sequence[str] | None = None,
        contrasts: str | Sequence[str] | None = None,
        marginal_effects: bool = False,
        split: Mapping[str, Mapping[Any, float]] | None = None,
        alarms: DriftAlarms | bool | None = None,
        max_terms: int = 2500,
        max_levels: int = 2000,
        max_clusters: int = 5_000_000,
        max_cells: int | None = None,
        **settings: Any,
    ) -> None:
        self.formula = formula
        self.method = method
        self.intercept = intercept
        # river's `clone` fails on an empty tuple.
        self.constraints = None if isinstance(constraints, tuple) and not constraints else constraints
        self.half_life = half_life
        self.time = time
        self.covariance = covariance
        self.cluster = cluster if cluster_columns(cluster) else None
        self.missing = missing
        self.weights = weights
        self.frequency = frequency
        self.trials = trials
        self.reference = reference
        self.lift = None if isinstance(lift, tuple) and not lift else lift
        self.contrasts = None if isinstance(contrasts, tuple) and not contrasts else contrasts
        self.marginal_effects = marginal_effects
        self.split = split
        self.alarms = alarms
        self.max_terms = max_terms
        self.max_levels = max_levels
        self.max_clusters = max_clusters
        self.max_cells = max_cells

        self._loss = self._family.of(**settings)
        for setting in self._family.settings():
            setattr(self, setting.name, getattr(self._loss, setting.field))
        schema = self._make_schema()
        columns = self._cluster_columns()
        chosen, setup, parsed = resolve(
            method, self._loss, constraints, rows_covariance(covariance, columns), half_life, time
        )
        if panel := _panels.panel_formula(formula):
            _panels.check(panel, bool(columns), chosen, setup, alarms)
        setup = clustered(setup, columns, alarms)
        algorithm = _panels.panel_algorithm(panel, schema, setup) if panel else on_rows(chosen, setup)
        watched = alarms is not None and alarms is not False
        if watched and self._loss.joint:
            raise joint_refusal(self._loss, "alarms")
        if lift and self._loss.many_labels:
            raise joint_refusal(self._loss, "lift: see marginal_effects()")
        if schema.has_counts:
            schema = replace(schema, repeats=must_repeat(algorithm, setup, watched))
            setup = replace(setup, copies=not schema.repeats)
        feeder = BlockFeeder(
            schema,
            algorithm,
            setup,
            parsed,
            Experiment.read(lift, contrasts, split, schema, marginal_effects),
        )
        watcher = None
        if alarms is not None and alarms is not False:
            watcher = AlarmFeeder(schema, DriftWatcher(settings_of(alarms)), setup, None)
        self._core = RegressionCore(chosen.name, feeder, watcher)

    def _cluster_columns(self) -> tuple[str, ...]:
        return cluster_columns(self.cluster) or _panels.default_clusters(self.formula, self.covariance)

    def _roles(self) -> tuple[Role, ...]:
        """The columns with a job of their own, the weight first."""
        clusters = self._cluster_columns()
        ids = *cluster_roles(clusters), *_panels.absorbed_roles(self.formula, clusters)
        times = () if self.time is None else (Time(TIME, self.time),)
        return (Weight("weight", self.weights), *times, *ids, *count_roles(self.frequency, self.trials))

    def _make_schema(self) -> Schema:
        check_choice("missing", self.missing, ("skip", "raise"))
        kinds = {
            "formula": (str, "text"),
            "weights": (str, "a column's name"),
            "frequency": (str, "a column's name"),
            "trials": (str, "a column's name"),
            "time": (str, "a column's name"),
            "reference": (Mapping, "a dict"),
        }
        for name, (kind, words) in kinds.items():
            if not isinstance(value := getattr(self, name), kind | None):
                raise ConfigurationError(f"{name} must be {words}, not {type(value).__name__}.")
        for name in (
            "max_terms",
            "max_levels",
            "max_clusters",
            *["max_cells"] * (self.max_cells is not None),
        ):
            if not isinstance(value := getattr(self, name), Integral) or value < 1:
                raise ConfigurationError(f"{name} must be a whole number, 1 or more, not {value!r}.")
        family = self._loss
        check_counts(family, self.weights, self.frequency, self.trials)
        target = family.target_rule, family.target_range, family.two_labels
        if self.trials is not None:
            target = "a count of successes, zero or more", (0.0, math.inf), False
        return Schema(
            self.formula,
            bool(self.intercept or _panels.absorbed_roles(self.formula, ())),
            self._roles(),
            {str(column): level for column, level in (self.reference or {}).items()},
            self.missing == "skip",
            self.max_terms,
            self.max_levels,
            *target,
            getattr(family, "event", None),
            many_labels=family.many_labels,
            max_clusters=self.max_clusters,
            max_cells=self.max_cells,
        )

    @takes_lock
    def learn_one(self, x: Any, y: Any = None, w: float = 1.0, offset: float = 0.0) -> None:
        """Learn from one row. A row with a missing value is skipped and counted.

        Parameters
        ----------
        x
            The row, as a dict of values by column.
        y
            The target. Under a formula it is in the row, unless it is given here.
        w
            The row's weight, unless the model has a `weights` column.
        offset
            A known part of the linear predictor.
        """
        if not self._core.lane.learn(self._lock, x, y, w, offset):
            with self._lock:
                self._core.learn_row(x, y, w, offset)

    def learn_many(self, X: Any, y: Any = None, w: Any = None, offset: Any = None) -> None:
        """Learn from every row of a table, or from none if one is bad.

        Parameters
        ----------
        X
            A pandas, Polars or Arrow table, a dict of columns, or a 2-D array.
        y, w, offset
            As for `learn_one`. Each holds a value a row, matched by position, or names a column of `X`.
        """
        core = self._core
        variables, rows, skipped, empty = read_table(
            core.schema, core.state.variables, core.fed, X, y, w, offset
        )
        if rows is None:
            core.skip(skipped, empty)
        else:
            core.learn(variables, [*core.staged_rows(), rows], skipped, empty)

    def snapshot(self, level: float = 0.95, anytime: bool | int = False) -> Snapshot:
        """Compute the estimates and their intervals from all rows so far. It changes nothing.

        Parameters
        ----------
        level
            The share of intervals that should hold the truth.
        anytime
            True for intervals that hold however often you look. A number says at how many rows they should
            be tightest.

        Returns
        -------
        Snapshot
        """
        return self._snapshot(level, anytime)

    def _predictor_one(self, x: Any, offset: float) -> Any:
        """The linear predictor at a row; NaN if the row has a missing value. The caller holds the lock."""
        eta = self._core.lane.predict(self._lock, x, offset)
        return self._core.predict_row(x, offset) if eta is None else eta

    def _predictor_many(self, X: Any, offset: Any) -> Array:
        core = self._core
        if not core.fed:
            return np.zeros(read_frame(X).length)
        rows, gaps = read_features(for_predictions(core.schema), core.state.variables, X, offset)
        eta = core.current_predictor().over(rows) + (0.0 if rows.offset is None else rows.offset)
        if effects := core.current_predictor().effects:
            eta += _panels.effects_over(effects, core.schema, X)
        return np.where(gaps, np.nan, eta.T).T


class Regressor(Regression, base.MiniBatchRegressor):
    """A regression that predicts a number."""

    @takes_lock
    def predict_one(self, x: Any, offset: float = 0.0) -> float:
        """Predict the target of one row, from every row learned so far.

        Parameters
        ----------
        x
            The row, as a dict. A level that was never learned counts as the reference, or in an absorbed
            column has the average effect.
        offset
            Added to the linear predictor.

        Returns
        -------
        float
            The fitted value; NaN if the row has a missing value.
        """
        if (eta := self._core.lane.predict(self._lock, x, offset)) is None:
            with self._lock:
                eta = self._core.predict_row(x, offset)
        return self._loss.link.mean_of_one(eta)

    def predict_many(self, X: Any, offset: Any = None) -> Any:
        """Predict the target of every row of a table.

        Parameters
        ----------
        X, offset
            As for `learn_many`.

        Returns
        -------
        column
            The fitted values, as the kind of column that goes with `X`.
        """
        return series_like(X, self._loss.link.mean(self._predictor_many(X, offset)))
