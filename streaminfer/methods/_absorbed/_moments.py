"""What a fit asks of the rows: their second moments, and the covariance of their summed scores.

Vectors and matrices are over the target and then the working columns, less `centre`. A *score* here is
`(row @ left) * (row @ right)` times the row's weight: a term or an instrument, times a residual.
"""

from __future__ import annotations

import abc
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from streaminfer._block import Array
from streaminfer.covariance import _cluster_rules as rules
from streaminfer.covariance._base import Solved, term_directions
from streaminfer.covariance._clusters._result import ClusterResult
from streaminfer.covariance._clusters._spread import Spread
from streaminfer.covariance._guard import unseen_squares
from streaminfer.methods._absorbed._fourth import FourthMoments
from streaminfer.methods._absorbed._levels import add_by
from streaminfer.methods._absorbed._singletons import singletons
from streaminfer.methods._absorbed._unseen import unseen_in_cells
from streaminfer.methods._absorbed._within import Pair, Within

# A term whose variance is shared by fewer rows has an interval that may be too narrow.
_FEWEST_ROWS = 20


class Moments(abc.ABC):
    gram: Array
    raw: Array
    """The second moments before any effects were absorbed."""
    centre: Array
    target: Array
    rows: float
    """Those of positive weight that are no singletons."""
    absorbed: int = 0
    """What the absorbed effects add to the number of parameters, beyond the constant."""
    within: Within | None = None

    @abc.abstractmethod
    def covariance(self, left: Array, right: Array, parameters: int) -> Array:
        """Of the summed scores of each column of `right` with each of `left`, with a small-sample factor."""

    def degrees_of_freedom(self, parameters: int) -> float | None:
        """Those of Student's t, or None for normal intervals. At 0 there is no interval."""
        return max(self.rows - parameters - self.absorbed, 0.0)

    def support(self, directions: Array) -> tuple[Array, Array]:
        """Which terms rest on few rows, and which on a single one, where that matters to the covariance.

        A row moves a term by `row @ direction` times its residual, and each direction has size 1.
        """
        return (np.zeros(directions.shape[1], dtype=bool),) * 2

    def unseen(self, fitted: Array, basis: Array, residual: Array) -> Array | float:
        """What anytime intervals add to the covariance of the terms' scores: see `covariance/_guard.py`."""
        return 0.0


class _OnCells(Moments):
    within: Within

    def __init__(self, within: Within) -> None:
        self.within, self.gram, self.raw = within, within.gram, within.raw
        self.centre, self.target = within.centre, within.target
        counts = within.cells.counts
        self.alone = singletons(within.codes, counts)
        self.counts = np.where(self.alone, 0.0, counts) if self.alone.any() else counts
        self.rows = float(self.counts.sum())
        levels = [int(np.count_nonzero(np.bincount(codes, self.counts))) for codes in within.codes]
        if levels:
            self.absorbed = (
                rules.absorbed_parameters(levels, list(map(self._nested, within.panel.absorbed))) - 1
            )

    def _nested(self, effect: tuple[int, ...]) -> bool:
        """Whether each level of the absorbed column lies within one cluster."""
        within, counted = self.within, ~self.alone if self.alone.any() else slice(None)
        if set(effect) & set(within.panel.clusters):
            return True
        keys, codes = within.levels(effect)
        for column in within.panel.clusters:
            owner, clusters = np.empty(len(keys), dtype=np.int32), within.levels((column,)).codes[counted]
            owner[codes[counted]] = clusters
            if (owner[codes[counted]] == clusters).all():
                return True
        return False


class ClassicalMoments(_OnCells):
    """Independent rows of one variance."""

    def covariance(self, left: Array, right: Array, parameters: int) -> Array:
        noise = right.T @ self.gram @ right / max(self.rows - parameters - self.absorbed, 1)
        return np.kron(noise, left.T @ self.gram @ left)


class ClusteredMoments(_OnCells):
    @functools.cached_property
    def sizes(self) -> list[Array]:
        """For each cluster column, the rows of each cluster."""
        return [np.bincount(self.within.levels((k,)).codes, self.counts) for k in self.within.panel.clusters]

    @property
    def clusters(self) -> list[int]:
        return [int(np.count_nonzero(sizes)) for sizes in self.sizes]

    def ways(self, pairs: Sequence[Pair]) -> Iterator[tuple[int, slice, list[Array]]]:
        """`Within.cluster_sums`, each after the number of its *way*: a cluster column, or 2 for both."""
        within, columns = self.within, self.within.panel.clusters
        if len(columns) == 1:
            yield from ((0, *page) for page in within.cluster_sums(pairs))
            return
        both = within.levels(columns)
        owners = np.empty((2, len(both.keys)), dtype=np.int32)
        owners[:, both.codes] = [within.levels((column,)).codes for column in columns]
        totals = [[np.zeros((len(sizes), left.shape[1])) for left, _ in pairs] for sizes in self.sizes]
        for clusters, sums in within.cluster_sums(pairs):
            yield 2, clusters, sums
            for owner, way in zip(owners, totals, strict=True):
                for total, own in zip(way, sums, strict=True):
                    add_by(total, owner[clusters], own, None)
        yield from ((way, slice(None), sums) for way, sums in enumerate(totals))

    def covariance(self, left: Array, right: Array, parameters: int) -> Array:
        fillings = [np.zeros((left.shape[1] * right.shape[1],) * 2) for _ in range(2 * len(self.sizes) - 1)]
        for way, _, sums in self.ways([(left, each) for each in right.T]):
            scores = np.hstack(sums)
            fillings[way] += scores.T @ scores
        factor = rules.small_sample_factor(self.rows, parameters + self.absorbed, self.clusters)
        joined = rules.joined_ways(fillings)
        # Two-way sums can be negative. The sum of the two one-way covariances then errs on the safe side.
        return factor * (joined if (joined.diagonal() >= 0).all() else fillings[0] + fillings[1])

    def result(self, fitted: Array, residual: Array, solved: Solved) -> ClusterResult:
        """The covariance of the scores of the terms `fitted`, with what its warnings need."""
        directions = term_directions(solved)
        sizes = self.sizes if len(self.sizes) == 1 else [*self.sizes, self.sizes[0]]
        fillings = np.zeros((len(sizes), fitted.shape[1], fitted.shape[1]))
        powers = np.zeros((len(sizes), 3, directions.shape[1]))
        for way, _, (scores, shares) in self.ways([(fitted, residual), (fitted @ directions, None)]):
            fillings[way] += scores.T @ scores
            squares = shares * shares
            pairs = (shares, shares), (shares, squares), (squares, squares)
            powers[way] += [np.einsum("ij,ij->j", *pair) for pair in pairs]
        spreads = list(map(_spread, fillings, powers, sizes))

        def unseen() -> Array:
            moments, floor = unseen_in_cells(self.within, self.ways, fitted @ solved.basis, residual)
            spare = result.sandwich.filling - floor * solved.score_moment
            return fitted.T @ moments @ fitted + (rules.repaired(spare, solved.hessian, solved.basis) - spare)

        absorbed = self.absorbed + bool(self.within.panel.absorbed)
        result = ClusterResult.of(spreads, solved, unseen, absorbed=absorbed)
        return result

    def degrees_of_freedom(self, parameters: int) -> float:
        return max(rules.degrees_of_freedom(self.rows, parameters + self.absorbed, self.clusters), 0.0)


class RobustMoments(Moments):
    """Independent rows of any variances: HC0, or HC1 if `corrected`."""

    def __init__(self, sums: FourthMoments, corrected: bool) -> None:
        self.sums, self.corrected, self.rows = sums, corrected, sums.n
        self.gram = self.raw = sums.second
        self.centre, self.target = np.zeros(len(sums.second)), np.r_[1.0, sums.rough]

    def covariance(self, left: Array, right: Array, parameters: int) -> Array:
        factor = self.rows / max(self.rows - parameters, 1) if self.corrected else 1.0
        return factor * self.sums.filling(left, right)

    def degrees_of_freedom(self, parameters: int) -> float | None:
        return None if self.rows > parameters else 0.0

    def support(self, directions: Array) -> tuple[Array, Array]:
        concentration = np.array([self.sums.filling(d[:, None], d[:, None])[0, 0] for d in directions.T])
        return concentration * _FEWEST_ROWS > 1, concentration > 0.9

    def unseen(self, fitted: Array, basis: Array, residual: Array) -> Array:
        noise = residual @ self.gram @ residual
        large = np.sqrt(abs(self.sums.filling(residual[:, None], residual[:, None])[0, 0]) / noise)
        by_leverage = sum(self.sums.filling(fitted, each[:, None]) for each in (fitted @ basis).T)
        return unseen_squares(np.array([large])) * np.asarray(by_leverage)


def _spread(filling: Array, powers: Array, sizes: Array) -> Spread:
    rows = max(sizes.sum(), 1.0)
    largest, by_rows = sizes.max() / rows, rows**2 / max(float(sizes @ sizes), 1.0)
    return Spread(int(np.count_nonzero(sizes)), filling, largest, by_rows, powers, np.zeros(powers.shape[1]))
