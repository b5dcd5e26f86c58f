"""How one vector of coefficients gives each row several predictors, and the sums over such rows."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, Block, Matrix, gram, scale_rows
from streaminfer._records import record
from streaminfer.families._joint import Local


@record("predictors", since=2)
class Predictors:
    """The coefficients are `columns` for each linear predictor in turn, and then any dispersion.

    With `labels`, each has a predictor, and that of the first is held at zero. Without, there is one.
    """

    columns: int
    labels: int = 0
    dispersion: bool = False

    @property
    def held(self) -> int:
        """How many predictors come before the linear ones."""
        return min(self.labels, 1)

    @property
    def linear(self) -> int:
        return self.labels - 1 if self.labels else 1

    @property
    def width(self) -> int:
        return self.linear * self.columns + self.dispersion

    @property
    def places(self) -> list[tuple[int, slice]]:
        """Each linear predictor's index among all, and where its coefficients are."""
        size = self.columns
        return [(self.held + k, slice(k * size, (k + 1) * size)) for k in range(self.linear)]

    def coefficients(self, theta: Array) -> Array:
        """Columns by linear predictors."""
        return theta[: self.linear * self.columns].reshape(self.linear, self.columns).T

    def change(self, x: Matrix, step: Array) -> Array:
        """What `step` adds to the predictors of the rows `x`."""
        eta = np.zeros((x.shape[0], self.held + self.linear + self.dispersion), order="F")
        eta[:, self.held : self.held + self.linear] = x @ self.coefficients(step)
        if self.dispersion:
            eta[:, -1] = step[-1]
        return eta

    def at(self, rows: Block, theta: Array) -> Array:
        eta = self.change(rows.x, theta)
        if rows.offset is not None:
            eta[:, 0] += rows.offset
        return eta

    def spread(self, x: Matrix, vectors: Array) -> Matrix:
        """For each row, the gradient in the coefficients of its predictors times its one of `vectors`."""
        if not isinstance(x, np.ndarray) and self.width:
            from scipy import sparse

            parts = [scale_rows(x, vectors[:, k]) for k, _ in self.places]
            return sparse.hstack(parts + [sparse.csr_array(vectors[:, -1:])] * self.dispersion, format="csr")
        rows = np.empty((x.shape[0], self.width), order="F")
        for k, place in self.places:
            np.multiply(x, vectors[:, k, None], out=rows[:, place])
        if self.dispersion:
            rows[:, -1] = vectors[:, -1]
        return rows

    def gradient(self, x: Matrix, first: Array, weights: Array) -> Array:
        first = first * weights[:, None]
        linear = x.T @ first[:, self.held : self.held + self.linear]
        return np.r_[linear.T.ravel(), [first[:, -1].sum()] * self.dispersion]

    def hessian(self, x: Matrix, local: Local, weights: Array) -> Array:
        # Where no weight is negative, a Gram product takes half the time.
        total = -gram(self.spread(x, local.direction), -weights * local.coupling)
        for k, place in self.places:
            total[place, place] += gram(x, weights * local.diagonal[:, k])
        if self.dispersion:
            total[-1, -1] += weights @ local.diagonal[:, -1]
        return total

    def mapping(self, columns: Array, labels: Array | None = None) -> Array:
        """The matrix on all coefficients of one on `columns` and one on the linear predictors."""
        both = np.kron(np.eye(self.linear) if labels is None else labels, columns)
        if self.dispersion:
            both = np.pad(both, (0, 1))
            both[-1, -1] = 1.0
        return both


def differences(codes: Array, count: int) -> Array:
    """From the linear predictors of `count` labels to those of `codes`, against the first of these."""
    chosen = np.eye(count)[codes]
    return (chosen[1:] - chosen[:1])[:, 1:]
