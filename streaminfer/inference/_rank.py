"""Which directions, and so which terms, a matrix of second moments identifies."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array, Matrix

# An eigenvalue of the correlation form below this share of the largest is rounding error.
_RANK_TOLERANCE = 1e-13
_SMALLEST_MOMENT = 1e-200
# From this many columns, a Cholesky factor saves more than importing SciPy costs; and from this many, single
# precision is worth its care.
_LARGE, _HUGE = 300, 500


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

    @property
    def single_scale(self) -> Array | None:
        """The columns' sizes, if they are many, and so far from collinear that rows divided by these lose
        under 1e-4 of a variance in single precision."""
        if len(self.scale) < _HUGE or self.null.size:
            return None
        return self.scale if (self.inverse.diagonal() * self.scale**2).max() < 1e3 else None


def whiten(matrix: Array, scale: Array | None = None) -> Whitening:
    """Split a positive semi-definite matrix into what it identifies and what not, whatever the units."""
    if scale is None:
        diagonal = np.diagonal(matrix)
        scale = np.sqrt(np.where(diagonal > _SMALLEST_MOMENT, diagonal, 1.0))
    unit = matrix / scale / scale[:, None]
    if len(unit) >= _LARGE and (basis := _inverse_factor(unit)) is not None:
        return Whitening(basis / scale[:, None], np.zeros((len(unit), 0)), scale)
    values, vectors = np.linalg.eigh(unit)
    kept = values > _RANK_TOLERANCE * max(values.max(initial=0.0), 10.0)
    vectors /= scale[:, None]
    return Whitening(vectors[:, kept] / np.sqrt(values[kept]), vectors[:, ~kept], scale)


def _inverse_factor(unit: Array) -> Array | None:
    """The inverse of the Cholesky factor, if that shows that no eigenvalue is near rounding error."""
    from scipy.linalg import lapack

    factor, failed = lapack.dpotrf(unit)
    if failed:
        return None
    basis = lapack.dtrtri(factor, overwrite_c=True)[0]
    # The traces of a matrix and of its inverse bound its largest eigenvalue and its smallest.
    return (
        basis if 1 / np.einsum("ij,ij", basis, basis) > _RANK_TOLERANCE * max(np.trace(unit), 10.0) else None
    )


def estimable(contrasts: Matrix, null: Array | None, scale: Array | None) -> Array:
    """For each row of `contrasts`, whether it stays put along every direction in `null`."""
    if null is None or scale is None or not null.shape[1]:
        return np.ones(contrasts.shape[0], dtype=bool)
    unit = np.linalg.qr(null * scale[:, None])[0]
    unit[np.abs(unit) < 1e-9] = 0.0
    unit /= scale[:, None]
    moved, most = contrasts @ unit, abs(contrasts) @ np.abs(unit)
    return np.linalg.norm(moved, axis=1) <= 1e-6 * np.linalg.norm(most, axis=1)
