"""The features of the rows that a model was asked about: their means, level shares and missing rates.

A row's values are 1; for each feature, whether it is missing and its number; and a mark for each level.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streaminfer._block import Array, Block, Matrix, padded
from streaminfer._records import record
from streaminfer._watching._intervals import Measured
from streaminfer._watching._plan import Plan
from streaminfer._watching._seen import CATEGORY, NUMBER, Seen
from streaminfer._watching._sums import ValueSums, ratio
from streaminfer.features._rows import Rows
from streaminfer.features._variables import in_order

_MOST_DENSE_LEVELS = 16


class FeatureTerm(NamedTuple):
    """A mean of one of the values, over all rows or over those that have the feature."""

    term: str
    feature: str
    kind: str
    """One of mean, share and missing."""
    place: int
    column: int

    def among(self, width: int) -> Array:
        rows = np.zeros(width)
        rows[0], rows[1 + 2 * self.place] = 1.0, 0.0 if self.kind == "missing" else -1.0
        return rows


def feature_terms(plan: Plan, seen: Seen) -> list[FeatureTerm]:
    terms, first = [], 1 + 2 * len(plan.features)
    for place, (factor, kind) in enumerate(zip(plan.features, seen.kinds, strict=True)):
        name = factor.columns[0]
        if kind == NUMBER:
            terms.append(FeatureTerm(f"mean[{name}]", name, "mean", place, 2 + 2 * place))
        for level in in_order([level for owner, level in seen.levels if owner == place], True):
            column = first + seen.codes[place, level]
            terms.append(FeatureTerm(f"share[{name}={level}]", name, "share", place, column))
        terms.append(FeatureTerm(f"missing[{name}]", name, "missing", place, 1 + 2 * place))
    return terms


@record("feature-sums", since=2)
class FeatureSums:
    sums: ValueSums = ValueSums()
    origins: tuple[float, ...] = ()
    """Each number is measured from its first median, so that its variance loses no digits. NaN until then."""

    def add(self, rows: Rows, plan: Plan, seen: Seen) -> FeatureSums:
        """With `rows`, whose numbers are the features and whose weights are above zero."""
        features, sums = rows.numbers, self.sums
        origins = list(self.origins or [np.nan] * len(features))
        values, marks = np.zeros((1 + 2 * len(features), len(rows))), []
        values[0] = 1.0
        for place, (own, kind) in enumerate(zip(features, seen.kinds, strict=True)):
            values[1 + 2 * place] = missing = np.isnan(own)
            if kind == CATEGORY:
                marks.append((np.flatnonzero(~missing), own[~missing].astype(np.intp)))
            elif not missing.all():
                if np.isnan(origins[place]):
                    origins[place] = float(np.median(own[~missing]))
                elif plan.setup.half_life is not None:
                    weights = None if rows.weight is None else rows.weight[~missing]
                    sums, origins[place] = _recentred(sums, origins[place], place, own[~missing], weights)
                np.subtract(own, origins[place], out=values[2 + 2 * place], where=~missing)
        x = _with_levels(values, marks, len(seen.levels))
        return FeatureSums(sums.add(Block(x, values[0], *rows.roles)), tuple(origins))

    def decay(self, factor: float) -> FeatureSums:
        return replace(self, sums=self.sums.decay(factor))

    def merge(self, other: FeatureSums, theirs: Seen, both: Seen) -> FeatureSums:
        """With `other`, whose levels are those of `theirs`. `both` has those of `self` first."""
        if not other.sums.count:
            return self
        mine = self.origins or other.origins
        origins = tuple(b if np.isnan(a) else a for a, b in zip(mine, other.origins, strict=True))
        first = 1 + 2 * len(origins)
        forward = np.zeros((first + len(theirs.levels), first + len(both.levels)))
        forward[:first, :first] = np.eye(first)
        for code, level in enumerate(theirs.levels):
            forward[first + code, first + both.codes[level]] = 1.0
        for place, shift in enumerate(np.nan_to_num(np.subtract(other.origins, origins))):
            forward[0, 2 + 2 * place], forward[1 + 2 * place, 2 + 2 * place] = shift, -shift
        return FeatureSums(self.sums.merge(other.sums.map(forward)), origins)

    def widened(self, seen: Seen) -> FeatureSums:
        """With room for levels that came only in rows that do not count."""
        sums, width = self.sums, 1 + 2 * len(seen.kinds) + len(seen.levels)
        sums = replace(sums, totals=padded(sums.totals, width), moment=padded(sums.moment, width))
        return replace(self, sums=sums)

    def origin(self, term: FeatureTerm) -> float:
        return self.origins[term.place] if term.kind == "mean" else 0.0

    def measured(self, terms: list[FeatureTerm], plan: Plan, anytime: bool) -> Measured:
        sums, width = self.sums, len(self.sums.totals)
        among = np.array([term.among(width) for term in terms])
        values, slopes = zip(
            *(
                ratio(sums.totals, np.eye(1, width, t.column)[0], rows)
                for t, rows in zip(terms, among, strict=True)
            ),
            strict=True,
        )
        estimate, gradients = np.add(values, list(map(self.origin, terms))), np.array(slopes)
        fit = sums.fit(np.nan_to_num(estimate), gradients, plan.setup)
        assert fit.covariance is not None
        variance = fit.covariance.diagonal() * (1.0 if fit.own_share is None else fit.own_share)
        worth = (among @ sums.totals) ** 2 / np.maximum(sums.independent(among), 1e-300)
        kinds = np.array([term.kind for term in terms])
        means = kinds == "mean"
        # No rows are kept to size a guard by, so a mean's allows for three rows at ten standard deviations.
        guard = anytime * means * variance * 300 / np.maximum(worth, 1.0)
        unbounded = {
            *fit.unbounded,
            *np.flatnonzero(means & ((worth < 1.5) | anytime & (guard == 0))).tolist(),
        }
        fit = replace(fit, unbounded=tuple(unbounded))
        names, no = tuple(term.term for term in terms), np.zeros(len(terms), dtype=bool)
        return Measured(names, kinds, estimate, variance, guard, np.where(means, np.nan, worth), no, fit)


def _recentred(
    sums: ValueSums, origin: float, place: int, values: Array, weights: Array | None
) -> tuple[ValueSums, float]:
    """The sums and the origin of a feature, which is moved if the rows have left it far behind."""
    present, column = np.zeros(len(sums.totals)), 2 + 2 * place
    present[0], present[column - 1] = 1.0, -1.0
    moved = origin + sums.drift(present, column, values - origin, weights)
    if moved == origin:
        return sums, origin
    forward = np.eye(len(present))
    forward[:, column] += (origin - moved) * present
    return sums.map(forward), moved


def _with_levels(values: Array, marks: list[tuple[Array, Array]], levels: int) -> Matrix:
    """Rows by values: `values` (values by rows), and then a 1 at each of the rows and levels of `marks`."""
    if not levels:
        return values.T
    rows, codes = map(np.concatenate, zip(*marks, strict=True))
    if levels <= _MOST_DENSE_LEVELS * len(marks):
        wide = np.pad(values, ((0, levels), (0, 0)))
        wide[len(values) + codes, rows] = 1.0
        return wide.T
    from scipy import sparse

    marked = sparse.csr_array((np.ones(len(rows)), (rows, codes)), shape=(values.shape[1], levels))
    return sparse.hstack([sparse.csr_array(values.T), marked], format="csr")
