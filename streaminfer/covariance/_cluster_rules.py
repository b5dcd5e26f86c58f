"""The conventions of clustered standard errors, as Stata and pyfixest have them.

A *way* is one grouping of the rows. With two cluster columns there are three: each column, and their pairs.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from streaminfer._block import Array


def small_sample_factor(rows: float, parameters: int, clusters: Sequence[int]) -> float:
    """`G / (G - 1) * (N - 1) / (N - K)`, with the fewest `clusters` that any cluster column has as G."""
    fewest = min(clusters)
    return fewest / max(fewest - 1, 1) * max(rows - 1, 1) / max(rows - parameters, 1)


def degrees_of_freedom(rows: float, parameters: int, clusters: Sequence[int]) -> float:
    """Those of Student's t. At 0 there is no interval."""
    return float(min(clusters) - 1) if rows > parameters else 0.0


def absorbed_parameters(levels: Sequence[int], nested: Sequence[bool]) -> int:
    """What absorbed columns add to K. One whose every level lies within a cluster counts as one level."""
    counted = [1 if inside else count for count, inside in zip(levels, nested, strict=True)]
    return sum(counted) - max(len(counted) - 1, 0)


def joined_ways(ways: Sequence[Array]) -> Array:
    """One way's covariance, or of three the first plus the second less that of the pairs (Cameron, Gelbach
    and Miller 2011). The latter may not be positive: see `repaired`."""
    return ways[0] if len(ways) == 1 else ways[0] + ways[1] - ways[2]


def repaired(filling: Array, hessian: Array, basis: Array) -> Array:
    """`filling` with its negative eigenvalues raised to zero, in the metric of `hessian` and so whatever the
    terms' units. `basis' hessian basis` is the identity."""
    values, vectors = np.linalg.eigh(basis.T @ filling @ basis)
    back = hessian @ basis @ vectors[:, values < 0]
    return filling - (back * values[values < 0]) @ back.T
