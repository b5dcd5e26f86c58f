"""Sums over the clusters of one way: its filling, and how evenly the clusters share in it."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array
from streaminfer.covariance._clusters._totals import Totals
from streaminfer.covariance._guard import unseen_squares


@dataclass(frozen=True)
class Spread:
    count: int
    filling: Array
    """The sum of each cluster's score times its transpose, with no small-sample factor."""
    largest: float
    """The largest cluster's share of the rows."""
    by_rows: float
    """The number of equal clusters that would share the rows as evenly."""
    shares: Array
    """For each term, the sums of the squares, cubes and fourth powers of the clusters' shares of its
    information: 3 by terms."""
    noise: Array
    """For each term, the sampling variance of its variance that comes from correcting frozen scores."""

    def effective(self, design_effect: Array) -> Array:
        """For each term, the number of equal clusters that would share its variance as evenly.

        A cluster's part of the variance is its share of the information (Carter, Schnepel and Steigerwald
        2017) if its rows are independent. What their dependence adds goes with the square of that share.
        `design_effect` is the clustered variance over that of independent rows.
        """
        squares, cubes, fourths = self.shares
        added = np.clip(np.nan_to_num(design_effect) - 1.0, 0.0, 1e6)
        slope = added / np.maximum(squares, 1e-30)
        return (1 + added) ** 2 / np.maximum(squares + 2 * slope * cubes + slope**2 * fourths, 1e-30)


def spread_of(parts: Iterable[Totals], directions: Array, one_in: int = 0) -> Spread:
    """Term k's error is proportional to the sum of the scores times d, column k of `directions`, and
    `d' hessian d` is 1. The parts' `forms` are along those directions."""
    width, terms = directions.shape
    filling, total, weighted = np.zeros((width, width)), np.zeros(width), np.zeros(width)
    shares, noise = np.zeros((3, terms)), np.zeros(terms)
    count, rows, squared_rows, largest = 0, 0.0, 0.0, 0.0
    for part in parts:
        sizes, scores = part.sizes, part.scores
        count, largest = count + len(sizes), max(largest, sizes.max())
        rows, squared_rows = rows + sizes.sum(), squared_rows + sizes @ sizes
        filling += scores.T @ scores
        total += np.ones(len(sizes)) @ scores
        weighted += sizes @ scores
        if (forms := part.forms) is not None:
            squares = forms * forms
            shares += [
                np.einsum("ij,ij->j", *two) for two in ((forms, forms), (forms, squares), (squares, squares))
            ]
        if part.missed is not None:
            sampled = np.flatnonzero(part.missed.any(axis=1))
            frozen, exact = scores[sampled], scores[sampled] + part.missed[sampled]
            filling += one_in * (exact.T @ exact - frozen.T @ frozen)
            change = np.square(exact @ directions) - np.square(frozen @ directions)
            noise += one_in * (one_in - 1) * np.einsum("ij,ij->j", change, change)
    rows = max(rows, 1.0)
    if not one_in:
        # Under a constraint that binds, the scores do not add up to zero.
        mean = total / rows
        filling += np.outer(mean, squared_rows * mean - weighted) - np.outer(weighted, mean)
    return Spread(count, filling, largest / rows, rows**2 / max(squared_rows, 1.0), shares, noise)


def unseen_clusters(parts: Iterable[Totals], constant: Array, inverse: Array) -> Array:
    """The guard of anytime intervals (see `covariance/_guard.py`), with whole clusters in the place of rows.

    A cluster's residual is the sum of its rows', and its `x` their mean. `constant` holds the coefficients
    that predict 1 in every row, and the parts' `products` are with it. `inverse` is the summed Hessian's.
    """
    residuals, design = [np.zeros(0)], np.zeros_like(inverse)
    for part in parts:
        assert part.products is not None
        residuals.append(part.scores @ constant)
        weights = part.products @ constant
        means = part.products / np.where(weights > 0, weights, np.inf)[:, None]
        leverage = np.einsum("ij,ij->i", part.products @ inverse, means).clip(0.0, 1.0)
        design += means.T @ (means * leverage[:, None])
    return unseen_squares(np.concatenate(residuals)) * design
