"""The rows that a method still holds, for the covariances that need more than sums."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array, Matrix, quadratic_forms


@dataclass(frozen=True)
class Sample:
    """Rows at the estimate: all of a short stream; of a long one, a sample that favours the influential."""

    x: Matrix
    weights: Array
    first: Array
    """The loss's first derivative: for least squares, minus the residual."""
    second: Array
    stands_for: Array
    """How many rows of the stream each represents."""
    targets: Array | None = None
    """May be left out for a loss whose first derivative is bounded."""
    eta: Array | None = None
    """The linear predictors."""

    def leverage(self, inverse: Array) -> Array:
        """The share that each row has in its own fitted value, given the inverse of the summed Hessian."""
        return np.clip(self.weights * self.second * quadratic_forms(self.x, inverse), 0.0, 1.0)
