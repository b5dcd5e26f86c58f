"""The sums that stand for a stretch of rows, once the rows themselves are gone."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, padded
from streaminfer._records import record


@record("drift-sums")
class DriftSums:
    """A stretch of rows, as a quadratic in the coefficients `t` and the noise of its scores.

    The rows' summed loss is about `t' hessian t / 2 - pull' t`, so their own fit solves `hessian t = pull`.
    `noise` sums `g g'` over the rows' scores g. A leading axis on the arrays holds several stretches.
    """

    hessian: Array
    pull: Array
    noise: Array

    def __add__(self, other: DriftSums) -> DriftSums:
        return DriftSums(self.hessian + other.hessian, self.pull + other.pull, self.noise + other.noise)

    def __sub__(self, other: DriftSums) -> DriftSums:
        return DriftSums(self.hessian - other.hessian, self.pull - other.pull, self.noise - other.noise)

    def widened(self, width: int) -> DriftSums:
        return DriftSums(padded(self.hessian, width), padded(self.pull, width), padded(self.noise, width))

    @classmethod
    def empty(cls, width: int) -> DriftSums:
        return cls(np.zeros((width, width)), np.zeros(width), np.zeros((width, width)))

    @classmethod
    def stacked(cls, parts: list[DriftSums]) -> DriftSums:
        return cls(
            np.array([part.hessian for part in parts]),
            np.array([part.pull for part in parts]),
            np.array([part.noise for part in parts]),
        )


def row_forms(rows: Array, matrix: Array) -> Array:
    """`row' matrix row` for each row, over any leading axes."""
    return np.einsum("...ij,...ij->...i", rows @ matrix, rows)
