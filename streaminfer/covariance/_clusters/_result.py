"""From the sums over clusters to a sandwich, with what the warnings need."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array
from streaminfer.covariance import _cluster_rules as rules
from streaminfer.covariance._base import Covariance, Sandwich, Solved, term_directions
from streaminfer.covariance._clusters._spread import Spread


@dataclass(frozen=True)
class ClusterResult(Covariance):
    """The clustered covariance at one estimate. Arrays have an entry for each reported term."""

    sandwich: Sandwich
    spreads: Sequence[Spread]
    """One for each cluster column."""
    effective: Sequence[Array]
    """For each cluster column, the effective number of clusters: see `Spread.effective`."""
    own_share: Array
    """The term's variance before the filling was made positive, as a share of that after."""
    noise: Array
    """The standard error of the term's variance that comes from correcting frozen scores, as a share."""
    directions: Array
    """Those of `term_directions`."""
    allowed: Array
    """The variance of the summed scores along the term's direction, or that of independent rows if more."""
    unseen: Callable[[], Array]

    name = "cluster"
    allows_dependence = True
    clustered = True

    @staticmethod
    def of(
        spreads: Sequence[Spread],
        solved: Solved,
        unseen: Callable[[], Array],
        sampling: Array | float = 0.0,
        absorbed: int = 0,
    ) -> ClusterResult:
        """`spreads` has one for each way, and `unseen` gives the clusters' guard. `sampling` is taken from
        the filling, and `absorbed` is added to the number of parameters."""
        directions, counts = term_directions(solved), [spread.count for spread in spreads[:2]]

        def variances(filling: Array) -> Array:
            return np.einsum("ij,ij->j", filling @ directions, directions)

        filling = raw = rules.joined_ways([spread.filling for spread in spreads]) - sampling
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.ones(directions.shape[1])
            if (len(spreads) > 1 or np.any(sampling) or spreads[0].noise.any()) and np.isfinite(raw).all():
                filling = rules.repaired(raw, solved.hessian, solved.basis)
                share = np.nan_to_num(variances(raw) / variances(filling), nan=1.0).clip(max=1.0)
            if len(spreads) > 1 and (share <= 0).any():
                # Such a term has no variance of its own, and what the repair leaves it may be next to none.
                filling = spreads[0].filling + spreads[1].filling
                share = np.nan_to_num(variances(raw) / variances(filling), nan=1.0).clip(max=1.0)
            independent = variances(solved.score_moment)
            effective = [spread.effective(variances(spread.filling) / independent) for spread in spreads[:2]]
            noise = np.sqrt(sum(spread.noise for spread in spreads)) / variances(filling)
        sizes = solved.n, solved.free_basis.shape[1] + absorbed, counts
        sandwich = Sandwich(
            solved.hessian, filling * rules.small_sample_factor(*sizes), rules.degrees_of_freedom(*sizes)
        )
        allowed = np.maximum(variances(sandwich.filling), independent)
        return ClusterResult(sandwich, spreads[:2], effective, share, noise, directions, allowed, unseen)

    def result(self, solved: Solved) -> Sandwich:
        return self.sandwich

    def guard(self, solved: Solved) -> Array:
        return self.unseen() if solved.sample is None else self.unseen() + super().guard(solved)
