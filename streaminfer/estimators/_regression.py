"""What the six regressions share: river's protocol over a learner."""

from __future__ import annotations

import copy
import math
import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from river import base

from streaminfer._block import Array
from streaminfer.errors import CheckpointError, ConfigurationError, DataError, MergeError
from streaminfer.estimators import _merging
from streaminfer.estimators._engine import Engine
from streaminfer.estimators._learned import Learned
from streaminfer.estimators._learner import Learner
from streaminfer.estimators._reporting import snapshot_of
from streaminfer.estimators._settings import check_choice, resolve
from streaminfer.families._base import Family
from streaminfer.features._frames import read_frame, series_like
from streaminfer.features._row_reader import read_point
from streaminfer.features._schema import Needs, Schema
from streaminfer.features._table_reader import read_features
from streaminfer.features._variables import Variables
from streaminfer.inference._fit import Alarm
from streaminfer.inference._snapshot import Snapshot
from streaminfer.methods._base import Method, on_rows
from streaminfer.methods._drift._alarms import DriftAlarms, watcher_for


class Regression(base.Estimator):
    """A loss on a linear predictor, learned from a stream.

    Parameters
    ----------
    formula
        Such as `"y ~ a + C(b)"`. Without one, every column is a term, and text columns are categories.
    method
        A method's name, or an object from `streaminfer.methods`.
    intercept
        Whether to fit a constant term.
    constraints
        Text over the terms, such as `"a + b = 1"`, or SciPy's constraint objects.
    half_life
        The number of rows after which a row counts half; None never forgets.
    covariance
        `"robust"` (HC0), `"classical"`, `"hac"` for dependent rows, or `"random-scaling"` with proxPR.
    missing
        `"skip"` counts and leaves out a row with a null or NaN; `"raise"` refuses it.
    weights
        The name of the column that holds each row's weight.
    reference
        The reference level by column, where it should not be the first in sorted order.
    alarms
        True, or a `DriftAlarms`, to watch for changes in the coefficients.
    max_terms, max_levels
        The most terms in all, and the most levels in one category. Memory grows with the terms squared.
    """

    _two_labels: ClassVar[bool] = False

    def __init__(
        self,
        formula: str | None = None,
        *,
        method: str | Method = "prox-newton",
        intercept: bool = True,
        constraints: Any = None,
        half_life: float | None = None,
        covariance: str = "robust",
        missing: str = "skip",
        weights: str | None = None,
        reference: Mapping[str, Any] | None = None,
        alarms: DriftAlarms | bool | None = None,
        max_terms: int = 2500,
        max_levels: int = 2000,
    ) -> None:
        self.formula = formula
        self.method = method
        self.intercept = intercept
        # river's `clone` fails on an empty tuple.
        self.constraints = None if isinstance(constraints, tuple) and not constraints else constraints
        self.half_life = half_life
        self.covariance = covariance
        self.missing = missing
        self.weights = weights
        self.reference = reference
        self.alarms = alarms
        self.max_terms = max_terms
        self.max_levels = max_levels

        self._loss = self._make_loss()
        self._schema = self._make_schema()
        algorithm, setup, parsed = resolve(method, self._loss, constraints, covariance, half_life)
        watcher = (
            Engine(self._schema, watcher_for(alarms), setup, None)
            if alarms is not None and alarms is not False
            else None
        )
        self._learner = Learner(
            Engine(self._schema, on_rows(algorithm, setup), setup, parsed, algorithm.name), watcher
        )

    def _make_loss(self) -> Family:
        raise NotImplementedError

    def _make_schema(self) -> Schema:
        check_choice("missing", self.missing, ("skip", "raise"))
        kinds = {
            "formula": (str, "text"),
            "weights": (str, "a column's name"),
            "reference": (Mapping, "a dict"),
        }
        for name, (kind, words) in kinds.items():
            if not isinstance(value := getattr(self, name), kind | None):
                raise ConfigurationError(f"{name} must be {words}, not {type(value).__name__}.")
        for name in ("max_terms", "max_levels"):
            if not isinstance(value := getattr(self, name), Integral) or value < 1:
                raise ConfigurationError(f"{name} must be a whole number, 1 or more, not {value!r}.")
        return Schema(
            self.formula,
            bool(self.intercept),
            self.weights,
            {str(column): level for column, level in (self.reference or {}).items()},
            self.missing == "skip",
            self.max_terms,
            self.max_levels,
            self._loss.target_rule,
            self._loss.target_range,
            self._two_labels,
            getattr(self, "event", None),
        )

    @property
    def n(self) -> int:
        """The number of rows learned."""
        return self._learner.n

    @property
    def skipped(self) -> int:
        """The number of rows left out for a missing value, or as malformed on a live source."""
        return self._learner.learned.skipped

    def learn_one(self, x: Any, y: Any = None, w: float = 1.0, offset: float = 0.0) -> None:
        """Learn from one row, a dict. Under a formula the target is in the row, unless `y` is given."""
        learner = self._learner
        data = learner.pack(x, y, w, offset)
        if data is not None and len(staged := learner.staged) < learner.limit:
            staged += data
        else:
            learner.learn_row(x, y, w, offset)

    def learn_many(self, X: Any, y: Any = None, w: Any = None, offset: Any = None) -> None:
        """Learn from every row of a pandas, Polars or Arrow table or a 2-D array, or from none if one is bad.

        `y`, `w` and `offset` each hold a value a row, matched by position, or name a column of `X`.
        """
        self._learner.learn_table(X, y, w, offset)

    def snapshot(self, level: float = 0.95, anytime: bool | int = False) -> Snapshot:
        """The estimates and their intervals from all rows so far. It changes nothing.

        With `anytime`, the intervals hold however often you look; a number says at how many rows they
        should be tightest.
        """
        learner = self._learner
        return snapshot_of(
            learner.engine, learner.learned, learner.staged_rows(), self.skipped, level, anytime
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint for `streaminfer.load`. It holds thousands of raw rows."""
        from streaminfer import checkpoint

        checkpoint.save(self, path)

    def merge(self, other: Self) -> Self:
        """A new model that has learned the rows of both. Neither changes."""
        if type(other) is not type(self):
            raise MergeError(f"A {type(self).__name__} cannot be merged with a {type(other).__name__}.")
        for model in (self, other):
            if reason := _merging.why_sums_do_not_add(model._learner.engine):
                raise MergeError(f"The models cannot be merged: {reason}.")
        theirs = other._identity()
        for name, value in self._identity().items():
            if value != theirs[name]:
                raise MergeError(f"The models differ in {name}: {value!r} and {theirs[name]!r}.")
        return self._with(_merging.merged(self._learner.engine, self._export(), other._export()))

    def refine(self, batches: Iterable[Any], y: str | None = None) -> None:
        """Make one more pass over the rows already learned, in any order, at the present estimate.

        The pass is a Newton step on the batch fit and gives its HC0 covariance. `batches` yields tables,
        or the arguments of `learn_many` as tuples; `y` names the target's column if there is no formula.
        """
        refiner = self._refiner()
        for batch in [batches] if hasattr(batches, "shape") else batches:
            refiner.learn_many(*(batch if isinstance(batch, tuple) else (batch, y)))
        self._adopt(refiner)

    def __copy__(self) -> Self:
        return self._with(self._export())

    def _with(self, learned: Learned) -> Self:
        """A model with the same settings that has learned `learned`."""
        model = object.__new__(type(self))
        vars(model).update(vars(self), _learner=copy.copy(self._learner))
        model._learner.reset(learned)
        return model

    def _identity(self) -> dict[str, Any]:
        """The settings that must agree for two models to estimate the same thing."""
        formula, constraints = self._schema.formula(Variables()), self.constraints
        listed = (
            constraints
            if isinstance(constraints, list | tuple)
            else [constraints] * (constraints is not None)
        )
        own = {
            name: getattr(self, name) for name in ("quantile", "threshold", "event") if hasattr(self, name)
        }
        return own | {
            "formula": formula.text if formula else None,
            "intercept": self._schema.intercept,
            "constraints": sorted(_described(constraint) for constraint in listed),
            "covariance": self.covariance,
            "weights": self.weights,
            "reference": self._schema.reference,
        }

    def _refiner(self) -> Self:
        """An empty model pinned at this one's estimate: learn, merge with others like it, then `_adopt`."""
        refiner = self._with(_merging.pinned(self._learner.engine, self._export()))
        refiner._learner.watcher = None
        return refiner

    def _seeded(self) -> Self:
        """An empty model that starts from this one's estimate, for a shard of the same kind of rows."""
        return self._with(_merging.seeded(self._learner.engine, self._export()))

    def _adopt(self, refined: Self) -> None:
        mine, theirs = self._export(), refined._export()
        same = (
            theirs.variables.codes == mine.variables.codes and theirs.variables.names == mine.variables.names
        )
        if refined.n != self.n or not same:
            raise DataError(
                f"A further pass must read the same rows, but it read {refined.n:,} and the first {self.n:,}"
                + ("" if same else ", with other columns or levels")
            )
        track = _merging.unpinned(
            self._learner.engine, self._learner.engine.closed(theirs.track, theirs.variables)
        )
        self._learner.reset(replace(mine, track=track))

    def _needs(self) -> Needs:
        return self._schema.needs()

    def _reject(self, count: int, reason: str) -> None:
        """Count rows that a live source dropped as malformed."""
        self._learner.count_skipped(count, reason)

    def _export(self) -> Learned:
        return self._learner.settled()

    def _restore(self, learned: Learned) -> None:
        if not isinstance(learned, Learned):
            raise CheckpointError("The checkpoint does not hold the state of a regression.")
        self._learner.reset(learned)

    @property
    def _alarms(self) -> tuple[Alarm, ...]:
        return self._learner.learned.alarms

    @property
    def _width(self) -> int:
        return self._learner.learned.track.layout.width

    def _predictor_one(self, x: Any, offset: float) -> float:
        """The linear predictor at a row; NaN if the row has a missing value."""
        learner = self._learner
        data = learner.point(x)
        if data is None:
            if not learner.n:
                return offset
            row = read_point(self._schema, learner.learned.variables, x, offset)
            if row is None:
                return math.nan
            learner.prepare_shortcut(x)
            data, offset = np.array([*row.numbers, *row.codes], dtype=np.float64).tobytes(), row.offset
        predictor = learner.predictor
        if predictor is None or not predictor.caught_up(learner.staged):
            predictor = learner.current_predictor()
        return predictor.at(data) + offset

    def _predictor_many(self, X: Any, offset: Any) -> Array:
        learner = self._learner
        if not learner.n:
            return np.zeros(read_frame(X).length)
        rows, gaps = read_features(self._schema, learner.learned.variables, X, offset)
        eta = learner.current_predictor().over(rows) + (0.0 if rows.offset is None else rows.offset)
        return np.where(gaps, np.nan, eta)


def _described(constraint: Any) -> str:
    """Text without its spaces, or a SciPy object's numbers and its functions' names."""
    if isinstance(constraint, str):
        return "".join(constraint.split())
    parts = [getattr(constraint, name, None) for name in ("fun", "A", "lb", "ub")]
    return str(
        [
            getattr(p, "__qualname__", type(p).__name__) if callable(p) else np.asarray(p).tolist()
            for p in parts
        ]
    )


class Regressor(Regression, base.MiniBatchRegressor):
    """A regression that predicts a number."""

    def predict_one(self, x: Any, offset: float = 0.0) -> float:
        """The fitted value at a row, from every row learned so far; NaN if the row has a missing value."""
        eta = self._predictor_one(x, offset)
        return self._loss.link.mean_of_one(eta)

    def predict_many(self, X: Any, offset: Any = None) -> Any:
        """`predict_one` for each row of `X`, as the kind of column that goes with `X`."""
        return series_like(X, self._loss.link.mean(self._predictor_many(X, offset)))
