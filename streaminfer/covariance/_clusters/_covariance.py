"""The accumulator behind `cluster=`."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from streaminfer._block import Array, Block, gram
from streaminfer._keyed._keys import combined
from streaminfer._records import record
from streaminfer._roles import CLUSTER_ROLES
from streaminfer.covariance._base import Covariance, Sandwich, Solved, term_directions
from streaminfer.covariance._clusters._result import ClusterResult
from streaminfer.covariance._clusters._rows import ScoredRows
from streaminfer.covariance._clusters._spread import spread_of, unseen_clusters
from streaminfer.covariance._clusters._totals import Totals, totals_of
from streaminfer.covariance._clusters._way import Way
from streaminfer.covariance._expansion import Expansion
from streaminfer.families._base import Family


@record("clusters", since=2)
class Clusters(Covariance):
    """The filling is the sum of each cluster's total score times its transpose."""

    ways: tuple[Way, ...] = ()
    """One for a cluster column; for two, one each and one for their pairs. Empty before any row."""

    name = ClusterResult.name
    allows_dependence = True
    clustered = True

    @classmethod
    def start(cls, family: Family, width: int) -> Clusters:
        return cls()

    def add(self, expansion: Expansion) -> Clusters:
        if (weight := expansion.rows.weight) is not None and not weight.all():
            expansion = expansion[np.flatnonzero(weight)]
        if not len(expansion.rows):
            return self
        keys, rows = _keys(expansion.rows), ScoredRows.of(expansion)
        ways = self.ways or (Way(),) * len(keys)
        return Clusters(tuple(way.add(own.copy(), rows) for way, own in zip(ways, keys, strict=True)))

    def merge(self, other: Clusters) -> Clusters:
        if not (self.ways and other.ways):
            return self if self.ways else other
        return Clusters(tuple(map(Way.merge, self.ways, other.ways)))

    def map(self, forward: Array, backward: Array) -> Clusters:
        # Narrow rows and sums count as padded with zeros, so appending columns changes nothing.
        if forward.shape[0] <= forward.shape[1] and np.array_equal(forward, np.eye(*forward.shape)):
            return self
        return Clusters(tuple(way.map(forward) for way in self.ways))

    def result(self, solved: Solved) -> Sandwich:
        return self.settled(solved).result(solved)

    def settled(self, solved: Solved) -> ClusterResult:
        directions, known = term_directions(solved), solved.remainders
        keys: list[Array] = []
        sampling = np.zeros_like(solved.hessian)
        if known is not None:
            known = known[np.flatnonzero(known.rows.weights)]
            keys = _keys(known.rows)
            # A row that stands for several adds its own sampling error to its cluster's square.
            sampling = gram(known.rows.x, known.stands_for * (known.stands_for - 1) * known.scores**2)

        def totals(k: int, directions: Array | None = None, vector: Array | None = None) -> Iterator[Totals]:
            further = None if known is None else (keys[k], known.rows.x, known.stands_for * known.scores)
            return totals_of(self.ways[k], solved.theta, further, directions, vector)

        def unseen() -> Array:
            rows, inverse = solved.sample, solved.free_inverse
            assert rows is not None
            constant = _predicting_one(rows.x, rows.stands_for * rows.weights)
            each = (
                unseen_clusters(totals(k, vector=constant), constant, inverse)
                for k in range(len(self.ways[:2]))
            )
            return sum(each, np.zeros_like(inverse))

        with np.errstate(over="ignore", invalid="ignore"):
            spreads = [
                spread_of(totals(k, directions if k < 2 else None), directions, way.one_in)
                for k, way in enumerate(self.ways)
            ]
        return ClusterResult.of(spreads or [spread_of((), directions)], solved, unseen, sampling)


def _keys(rows: Block) -> list[Array]:
    """The rows' keys in each way."""
    keys = [vector for name in CLUSTER_ROLES if (vector := (rows.others or {}).get(name)) is not None]
    return keys if len(keys) < 2 else [*keys, combined(*keys)]


def _predicting_one(x: Array, weights: Array) -> Array:
    """The coefficients whose predictor is nearest to 1 in every row."""
    moment = gram(x, weights)
    sizes = np.sqrt(np.where(moment.diagonal() > 0, moment.diagonal(), 1.0))
    return (
        np.linalg.solve(moment / sizes / sizes[:, None] + 1e-10 * np.eye(len(sizes)), x.T @ weights / sizes)
        / sizes
    )
