"""What a fit asks of the rows: their second moments, and the covariance of their summed scores.

Vectors and matrices are over the target and then the working columns, less `centre`. A *score* here is
`(row @ left) * (row @ right)` times the row's weight: a term or an instrument, times a residual.
"""

from __future__ import annotations

import abc
import functools

import numpy as np

from streaminfer._block import Array
from streaminfer.covariance import _cluster_rules as rules
from streaminfer.covariance._base import Solved
from streaminfer.covariance._clusters._result import ClusterResult, term_directions
from streaminfer.covariance._clusters._spread import Spread
from streaminfer.covariance._guard import unseen_squares
from streaminfer.methods._absorbed._fourth import FourthMoments
from streaminfer.methods._absorbed._singletons import singletons
from streaminfer.methods._absorbed._within import Within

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

    def ways(self, sums: Array) -> list[Array]:
        """From `Within.cluster_sums`, the sums by each cluster column, and with two also by their pairs."""
        columns = self.within.panel.clusters
        if len(columns) == 1:
            return [sums]
        ways = []
        for column in columns:
            owner = np.empty(len(sums), dtype=np.int32)
            owner[self.within.levels(columns).codes] = self.within.levels((column,)).codes
            ways.append(np.column_stack([np.bincount(owner, each) for each in sums.T]))
        return [*ways, sums]

    def covariance(self, left: Array, right: Array, parameters: int) -> Array:
        ways = self.ways(np.hstack(self.within.cluster_sums([(left, each) for each in right.T])))
        factor = rules.small_sample_factor(self.rows, parameters + self.absorbed, self.clusters)
        fillings = [scores.T @ scores for scores in ways]
        joined = rules.joined_ways(fillings)
        # Two-way sums can be negative. The sum of the two one-way covariances then errs on the safe side.
        return factor * (joined if (joined.diagonal() >= 0).all() else fillings[0] + fillings[1])

    def result(self, fitted: Array, residual: Array, solved: Solved) -> ClusterResult:
        """The covariance of the scores of the terms `fitted`, with what its warnings need."""
        directions = term_directions(solved)
        pairs = [(fitted, residual), (fitted @ directions, None)]
        scores, shares = map(self.ways, self.within.cluster_sums(pairs))
        spreads = [_spread(*way) for way in zip(scores, shares, [*self.sizes, self.sizes[0]], strict=False)]

        def unseen() -> Array:
            # Every direction gets a few more large clusters, of the size that the least even term has.
            sizes = [unseen_squares(way @ direction) for way in scores[:2] for direction in directions.T]
            return max(sizes, default=0.0) * solved.hessian

        absorbed = self.absorbed + bool(self.within.panel.absorbed)
        return ClusterResult.of(spreads, solved, unseen, absorbed=absorbed)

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


def _spread(scores: Array, shares: Array, sizes: Array) -> Spread:
    powers = np.array([_powers(own.astype(float)) for own in shares.T]).T
    rows = max(sizes.sum(), 1.0)
    largest, by_rows = sizes.max() / rows, rows**2 / max(float(sizes @ sizes), 1.0)
    return Spread(
        int(np.count_nonzero(sizes)), scores.T @ scores, largest, by_rows, powers, np.zeros(shares.shape[1])
    )


def _powers(values: Array) -> tuple[float, float, float]:
    squares = values * values
    return squares.sum(), squares @ values, squares @ squares
