"""Which directions, and so which terms, a matrix of second moments identifies."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array, Matrix

# An eigenvalue of the correlation form below this share of the largest is rounding error.
_RANK_TOLERANCE = 1e-13
_SMALLEST_MOMENT = 1e-200


@dataclass(frozen=True)
class Whitening:
    """`basis' matrix basis` is the identity, and `matrix null` is zero."""

    basis: Array
    null: Array
    scale: Array
    """The size of each column; `scale[:, None] * null` is orthonormal."""

    @functools.cached_property
    def inverse(self) -> Array:
        return self.basis @ self.basis.T


def whiten(matrix: Array, scale: Array | None = None) -> Whitening:
    """Split a positive semi-definite matrix into what it identifies and what not, whatever the units."""
    if scale is None:
        diagonal = np.diagonal(matrix)
        scale = np.sqrt(np.where(diagonal > _SMALLEST_MOMENT, diagonal, 1.0))
    values, vectors = np.linalg.eigh(matrix / scale / scale[:, None])
    kept = values > _RANK_TOLERANCE * max(values.max(initial=0.0), 10.0)
    vectors /= scale[:, None]
    return Whitening(vectors[:, kept] / np.sqrt(values[kept]), vectors[:, ~kept], scale)


def estimable(contrasts: Matrix, null: Array | None, scale: Array | None) -> Array:
    """For each row of `contrasts`, whether it stays put along every direction in `null`."""
    if null is None or scale is None or not null.shape[1]:
        return np.ones(contrasts.shape[0], dtype=bool)
    unit = np.linalg.qr(null * scale[:, None])[0]
    unit[np.abs(unit) < 1e-9] = 0.0
    unit /= scale[:, None]
    moved, most = contrasts @ unit, abs(contrasts) @ np.abs(unit)
    return np.linalg.norm(moved, axis=1) <= 1e-6 * np.linalg.norm(most, axis=1)
