"""A multinomial model's average marginal effects: those on each label's probability, which add up to zero."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array, Matrix
from streaminfer.families._links import SOFTMAX
from streaminfer.inference._effects._averaging import Change
from streaminfer.inference._effects._marginal import TITLE, Average, Margins
from streaminfer.inference._parts import Estimate
from streaminfer.inference._table import Table, table_fields

SPENT = 1e-8
"""A separated label is left with a probability below this."""


def label_predictors(x: Matrix, estimate: Array) -> Array:
    """Rows by labels. The first label's predictor is zero, and each other's has its coefficients in turn."""
    return np.pad(x @ estimate.reshape(-1, x.shape[1]).T, ((0, 0), (1, 0)))


@dataclass(frozen=True)
class LabelMargins(Margins):
    labels: Mapping[str, int]
    """Each label's place among the predictors."""

    def table(self) -> Table:
        changes, warnings = list(self.population.changes()), list(self.coefficients.warnings)
        names = [f"{label}:{change.name}" for label in self.labels for change in changes]
        estimates: list[Estimate] = []
        if names:
            with np.errstate(all="ignore"):
                estimates, sampled = self._estimates(names, list(self._averages(changes)))
            warnings += self._warnings(estimates, sampled)
        return Table(**table_fields(estimates, self.coefficients.level, tuple(warnings), TITLE))

    def _shares(self, x: Matrix) -> Array:
        shares = SOFTMAX.mean(label_predictors(x, self.fit.estimate))
        shares[shares < SPENT] = 0.0
        return shares / shares.sum(axis=1, keepdims=True)

    def _averages(self, changes: Sequence[Change]) -> Iterator[Average]:
        own = self._observed.x
        shares = self._shares(own)
        for code in self.labels.values():
            slopes = _slopes(shares, code)
            for change in changes:
                x = change.rows()
                if change.reference is None:
                    rates = label_predictors(x, self.fit.estimate)
                    rates -= np.vecdot(shares, rates)[:, None]
                    values, moves = shares[:, code] * rates[:, code], x
                    bends = slopes * rates[:, [code]] - shares[:, [code]] * shares * rates
                    parts = [(slopes, x), (bends, own)]
                else:
                    base = change.reference()
                    above, below, moves = self._shares(x), self._shares(base), x - base
                    values = above[:, code] - below[:, code]
                    parts = [(_slopes(above, code), x), (-_slopes(below, code), base)]
                error, averaging = min(
                    ((each.sampling_error(values), each) for each in self._averagings),
                    key=lambda pair: pair[0],
                )
                weights = averaging.weights[:, None]
                gradient = np.sum([(rows.T @ (weights * part[:, 1:])).T for part, rows in parts], axis=0)
                direct = np.tile(averaging.uncalibrated @ moves, len(gradient))
                yield Average(float(averaging.weights @ values), error, gradient.ravel(), direct)


def _slopes(shares: Array, code: int) -> Array:
    """Of one label's probability, in each label's predictor."""
    return shares[:, [code]] * ((np.arange(shares.shape[1]) == code) - shares)
