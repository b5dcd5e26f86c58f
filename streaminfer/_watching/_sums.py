"""Sums of per-row values, and the covariance of any smooth function of them.

The first value of every row is 1. A function's *gradient* is its derivative in the weighted sums. A row's
*influence*, the gradient times its values, is how far it moves the function for each unit of its weight. The
function's error is about the weighted sum of the influences, so these play the part of a regression's scores.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import field, replace

import numpy as np

from streaminfer._block import Array, Block, dense, gram, padded, widened
from streaminfer._keyed._keys import combined, grouped
from streaminfer._keyed._sums import KeyedSums
from streaminfer._records import record
from streaminfer._roles import CLUSTER_ROLES
from streaminfer._watching._placed import PLACE, PlacedBatches
from streaminfer.covariance._base import Solved
from streaminfer.covariance._batch_means import BatchMeans
from streaminfer.covariance._expansion import Expansion
from streaminfer.covariance._guard import unseen_squares
from streaminfer.inference._cluster_checks import with_clusters
from streaminfer.inference._dependence import DEPENDENT, dependent
from streaminfer.inference._diagnostics import finding, variances
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Setup

_AT_ONCE = 2**20


@record("value-sums", since=2)
class ValueSums:
    count: int = 0
    """The rows whose weight is not zero."""
    totals: Array = field(default_factory=lambda: np.zeros(0))
    moment: Array = field(default_factory=lambda: np.zeros((0, 0)))
    """The sum of each row's weighted values times their transpose."""
    batches: BatchMeans = BatchMeans.empty()
    placed: PlacedBatches | None = None
    """For rows that have a `PLACE`. `batches` then stays empty."""
    ways: tuple[KeyedSums, ...] = ()
    """The totals by cluster: for one cluster column, or for each of two and for their pairs."""

    @property
    def worth(self) -> float:
        """The number of equal rows that would say as much."""
        return float(self.totals[0] ** 2 / self.moment[0, 0]) if self.count and self.moment[0, 0] else 0.0

    def add(self, rows: Block) -> ValueSums:
        """With the values `rows.x`, which may have more columns than before."""
        width, ones = rows.x.shape[1], np.ones(len(rows))
        expansion = Expansion(rows, ones, ones, None)
        keys = [vector for name in CLUSTER_ROLES if (vector := (rows.others or {}).get(name)) is not None]
        ways = []
        for k, own in enumerate(keys if len(keys) < 2 else [*keys, combined(*keys)]):
            groups = grouped(own)
            way = self.ways[k] if self.ways else KeyedSums()
            ways.append(way.add_run(groups.keys, groups.sums(rows.x, rows.weights)))
        batches, placed = self.batches, None
        if (places := (rows.others or {}).get(PLACE)) is None:
            batches = batches.add(expansion)
        else:
            placed = (self.placed or PlacedBatches(fading=batches.weights is not None)).add(rows, places)
        return ValueSums(
            self.count + len(rows),
            padded(self.totals, width) + expansion.gradient,
            padded(self.moment, width) + gram(rows.x, None if rows.weight is None else rows.weight**2),
            batches,
            placed,
            tuple(ways),
        )

    def decay(self, factor: float) -> ValueSums:
        totals, moment = self.totals * factor, self.moment * factor**2
        placed = self.placed and self.placed.decay(factor)
        return ValueSums(self.count, totals, moment, self.batches.decay(factor), placed)

    def map(self, forward: Array) -> ValueSums:
        """For the values `x @ forward`."""
        from scipy import sparse

        def mapped(sums: Array) -> Array:
            return widened(sums, len(forward)) @ (forward if isinstance(sums, np.ndarray) else thin)

        thin = sparse.csr_array(forward)
        return ValueSums(
            self.count,
            padded(self.totals, len(forward)) @ forward,
            forward.T @ padded(self.moment, len(forward)) @ forward,
            self.batches.map(forward, forward),
            self.placed and self.placed.map(forward),
            tuple(way.map(mapped) for way in self.ways),
        )

    def merge(self, other: ValueSums) -> ValueSums:
        if not (self.count and other.count):
            return self if self.count else other
        width = max(len(self.totals), len(other.totals))
        return ValueSums(
            self.count + other.count,
            padded(self.totals, width) + padded(other.totals, width),
            padded(self.moment, width) + padded(other.moment, width),
            self.batches.merge(other.batches),
            self.placed and other.placed and self.placed.merge(other.placed),
            tuple(map(KeyedSums.merge, self.ways, other.ways)),
        )

    def placed_later(self, predictions: int) -> ValueSums:
        placed = self.placed and replace(self.placed, starts=self.placed.starts + predictions)
        return replace(self, placed=placed)

    def drift(self, among: Array, column: int, values: Array, weights: Array | None) -> float:
        """The mean of a column, over the rows marked by `among` and new `values`, if it is many standard
        deviations from 0; else 0. Forgetting can take it so far that a variance would lose its digits."""
        squares, old = np.ones(len(values)) if weights is None else weights**2, self.moment[column]
        count = among @ self.moment[: len(among), 0] + squares.sum()
        total, square = old[0] + squares @ values, old[column] + squares @ values**2
        mean = total / count if count > 0 else 0.0
        return float(mean) if mean**2 * count > 0.999 * square else 0.0

    def independent(self, gradients: Array) -> Array:
        """The variance of each function, were the rows independent. Rounding error counts as none."""
        found = variances(gradients, self.moment)
        return np.where(found > 1e-14 * variances(np.abs(gradients), np.abs(self.moment)), found, 0.0)

    def fit(self, estimate: Array, gradients: Array, setup: Setup) -> Fit:
        """The functions with these values and gradients (one a row), under the covariance of `setup`."""
        errors = np.sqrt(self.independent(gradients))
        varies = errors > 0
        # In units of their errors, the functions' sizes play no part in repairing a two-way covariance.
        scaled = gradients / np.where(varies, errors, np.inf)[:, None]
        batches = self.placed.in_order() if self.placed else self.batches
        batches, eye = batches.map(scaled.T, scaled.T), np.eye(len(estimate))
        solved = Solved(None, self.count, estimate, eye, eye, scaled @ self.moment @ scaled.T)
        fit = Fit(estimate, None, running_mean=setup.half_life is None, anytime_units=self.count)
        if setup.clusters:
            fit, (_, filling, freedom) = self._clustered(fit, scaled, solved, setup, varies, batches)
        elif setup.covariance.allows_dependence:
            _, filling, freedom = batches.result(solved)
        else:
            filling, freedom = solved.score_moment, None
            doubted = varies & dependent(batches, eye, np.ones(len(eye)))
            fit = replace(fit, findings=tuple(finding("dependence", DEPENDENT, doubted)))
        too_few = self.count < 2 or (freedom is not None and freedom < 1)
        return replace(
            fit,
            covariance=filling * np.outer(errors, errors),
            unbounded=tuple(range(len(estimate))) if too_few else (),
            pivot="normal" if freedom is None else "t",
            degrees_of_freedom=None if freedom is None else max(freedom, 1.0),
            effective_n=None if setup.half_life is None else self.worth,
        )

    def unseen_clusters(self, gradients: Array) -> Array:
        """The guard of anytime intervals (see `covariance/_guard.py`), for large clusters yet to come."""
        guard = np.zeros(len(gradients))
        for way in self.ways[:2]:
            influences = np.concatenate([part for _, part in self._by_cluster(way, gradients)])
            guard += [unseen_squares(column) for column in influences.T]
        return guard

    def _by_cluster(self, way: KeyedSums, gradients: Array) -> Iterator[tuple[Array, Array]]:
        """Each cluster's weight and its summed influences, some clusters at a time."""
        step = _AT_ONCE // len(self.totals)
        for _, sums in way.runs():
            for start in range(0, sums.shape[0], step):
                part = widened(sums[start : start + step], len(self.totals))
                yield dense(part[:, :1])[:, 0], part @ gradients.T

    def _clustered(
        self, fit: Fit, scaled: Array, solved: Solved, setup: Setup, varies: Array, batches: BatchMeans
    ) -> tuple[Fit, tuple[Array, Array, float | None]]:
        from streaminfer.covariance._clusters._result import ClusterResult
        from streaminfer.covariance._clusters._spread import spread_of
        from streaminfer.covariance._clusters._totals import Totals

        def totals(way: KeyedSums) -> Iterator[Totals]:
            for weights, influences in self._by_cluster(way, scaled):
                shares = weights / self.totals[0]
                yield Totals(shares * self.count, influences, np.tile(shares[:, None], len(scaled)))

        spreads = [spread_of(totals(way), solved.basis) for way in self.ways]
        # Each function is one parameter, however many are reported together.
        result = ClusterResult.of(spreads, solved, lambda: 0 * solved.basis, absorbed=1 - len(scaled))
        return with_clusters(fit, result, setup.clusters, varies, batches), result.sandwich


def ratio(totals: Array, above: Array, below: Array) -> tuple[float, Array]:
    """`(above @ totals) / (below @ totals)` and its gradient; NaN and zeros if there is nothing below."""
    denominator = below @ totals
    if not denominator > 1e-13 * (np.abs(below) @ np.abs(totals)):
        return np.nan, np.zeros(len(totals))
    value = above @ totals / denominator
    return float(value), (above - value * below) / denominator
