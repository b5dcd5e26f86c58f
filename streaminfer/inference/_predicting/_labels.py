"""The predictions of a multinomial model: each label's probability, with an interval on its log odds."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array, Matrix, dense
from streaminfer.errors import DataError
from streaminfer.families._links import LOGIT, SOFTMAX
from streaminfer.inference._effects._by_label import SPENT, label_predictors
from streaminfer.inference._parts import Estimate, ModelWarning
from streaminfer.inference._predicting._design import NewRows, Note
from streaminfer.inference._predicting._predictions import NUMBERS, Predictions, Predictor
from streaminfer.inference._table import Table, table_fields

_AT_ONCE = 2**20


class LabelPredictor(Predictor):
    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{label}:{name}" for label in self.design.labels for name in NUMBERS)

    def of_row(self, x: Array, offset: Any, interval: str, warnings: Sequence[ModelWarning]) -> Table:
        """By label, for one row in working columns."""
        numbers = self.at(NewRows(1, iter([x[None]]), offset, []), interval).numbers
        found = [
            Estimate(label, **{n: float(numbers[f"{label}:{n}"][0]) for n in NUMBERS} | {"p_value": math.nan})
            for label in self.design.labels
        ]
        return Table(**table_fields(found, self.level, tuple(warnings), "Probability by label"))

    def at(self, rows: NewRows, interval: str) -> Predictions:
        self.check(interval)
        if np.any(rows.offset):
            raise DataError("A multinomial model takes no offset")
        step = max(_AT_ONCE // len(self.fit.estimate), 1)
        with np.errstate(all="ignore"):
            parts = [self._of(x[k : k + step]) for x in rows.blocks for k in range(0, x.shape[0], step)]
        numbers = np.concatenate(parts or [np.zeros((len(self.design.labels), 4, 0))], axis=2)
        usable = np.ones(rows.length, dtype=bool)
        for note in rows.notes:
            usable &= ~note.rows | (note.leaves != "nothing")
            numbers[:, {"all": 4, "estimate": 1, "nothing": 0}[note.leaves] :, note.rows] = np.nan
        notes = [
            note if note.leaves == "nothing" else replace(note, rows=note.rows & usable)
            for note in rows.notes
        ]
        bare = np.logical_or.reduce([~usable, *(note.rows for note in notes if note.leaves != "all")])
        unknown = np.isnan(numbers[:, 0]).all(axis=0)
        notes.append(Note("not identified by the data", usable & unknown, "nothing"))
        lacking = ~np.isfinite(numbers[:, 1]).all(axis=0)
        notes.append(Note("some labels have no interval", lacking & ~bare & ~unknown, "all"))
        columns = dict(zip(self.names, numbers.reshape(len(self.names), -1), strict=True))
        return Predictions(columns, [note for note in notes if note.rows.any()])

    def _of(self, x: Matrix) -> Array:
        """Labels by `NUMBERS` by rows."""
        eta, x = label_predictors(x, self.fit.estimate), dense(x)
        results = []
        for code in self.design.labels.values():
            others = np.where(np.arange(eta.shape[1]) == code, -np.inf, eta)
            odds = eta[:, code] - np.logaddexp.reduce(others, axis=1)
            # The slope of the label's log odds in each predictor.
            slopes = -SOFTMAX.mean(others)
            slopes[slopes > -SPENT] = 0.0
            slopes[:, code] = -slopes.sum(axis=1)
            linear, error, below, above = self._linear((slopes[:, 1:, None] * x[:, None]).reshape(len(x), -1))
            odds[np.isnan(linear) & (np.abs(odds) < -math.log(SPENT))] = np.nan
            mean, lower, upper = map(LOGIT.exact_mean, (odds, odds - below, odds + above))
            results.append([mean, np.where(np.isinf(error), np.inf, LOGIT.slope(odds) * error), lower, upper])
        return np.array(results)
