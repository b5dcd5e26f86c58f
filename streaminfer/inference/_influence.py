"""A row's influence on a term: how far the term moves for each unit of the row's score."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, Matrix, compact, quadratic_forms
from streaminfer._coded import as_coded


class Influence:
    """Of the rows `x` on the terms `transform @ theta`, where `inverse` is the inverse Hessian.

    With a `scale` for the columns, as from `single_scale`, the one large product is in single precision.
    """

    def __init__(self, x: Matrix, inverse: Array, transform: Array, scale: Array | None = None) -> None:
        self.directions = compact(transform) @ inverse
        """A row for each term: its move for each unit of the summed scores."""
        self.sizes = np.sqrt(np.maximum(np.vecdot(self.directions, transform), 1e-300))
        """The root of each term's variance by `inverse`. Influence is measured in these units."""
        self._x, self._step, self._whole = x, max(256, 2**16 // len(transform)), None
        if isinstance(x, np.ndarray) and (scale is not None or not as_coded(x)):
            spread, self._whole = self._products(x, inverse, transform / self.sizes[:, None], scale)
        else:
            spread = quadratic_forms(x, inverse)
        self.spread = np.maximum(spread, 0.0)
        """The variance of each row's predictor, by `inverse`."""

    def _products(self, x: Array, inverse: Array, terms: Array, scale: Array | None) -> tuple[Array, Array]:
        """The spreads, and every row's influence on every term. Both follow from `x @ inverse`."""
        kind, scale = (np.float64, np.ones(len(inverse))) if scale is None else (np.float32, scale)
        inverse, to_terms = (
            (inverse * scale * scale[:, None]).astype(kind),
            compact((terms / scale).astype(kind)),
        )
        whole: Array = np.empty((len(x), len(terms)), kind)
        spread = np.empty(len(x))
        for start in range(0, len(x), 2 * self._step):
            rows = slice(start, start + 2 * self._step)
            piece: Array = (x[rows] / scale).astype(kind, copy=False)
            moved = inverse @ piece.T
            spread[rows], whole[rows] = np.einsum("ji,ij->i", moved, piece), (to_terms @ moved).T
        return spread, whole

    def sums(self, squares: Array, fourths: Array) -> tuple[Array, Array]:
        """Each term's sums of the rows' squared and fourth-power influence, which show if few rows carry it.

        With `u` for the influences, they are `squares @ u**2` and `fourths @ u**4`. Weights that are fewer
        than the rows are for the first of them.
        """
        totals = np.zeros((len(squares), len(self.sizes))), np.zeros((len(fourths), len(self.sizes)))
        count = fourths.shape[1]
        unit = np.ascontiguousarray(self.directions.T / self.sizes) if self._whole is None else None
        for start in range(0, count, self._step):
            rows = slice(start, min(start + self._step, count))
            power = self._x[rows] @ unit if self._whole is None else self._whole[rows].astype(float)
            for total, weights in zip(totals, (squares, fourths), strict=True):
                power *= power
                total += weights[:, rows] @ power
        return totals
