"""The test of whether two stretches of rows share their coefficients."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._rank import whiten
from streaminfer.methods._drift._sums import DriftSums, row_forms


class ScoreTest:
    """The score test of a change in the coefficients between `before` and the rest of `total`.

    A direction is a row `c` of coefficients: the hypothesis that they moved by a multiple of `c`. The test
    needs no fit of either side alone, so it holds when a level is seen on one side only.
    """

    def __init__(
        self, total: DriftSums, before: DriftSums, least_dispersion: float, inverse: Array | None = None
    ) -> None:
        if inverse is None:
            inverse = whiten(total.hessian).inverse
        self.total, self.before, self.after = total, before, total - before
        self.least_dispersion = least_dispersion
        self.inverse = inverse
        self.share = self.after.hessian @ inverse
        pooled = inverse @ total.pull
        # The second term is zero but for rounding, which is large on nearly collinear columns.
        self.score = self.after.pull - self.after.hessian @ pooled
        self.score -= self.share @ (total.pull - total.hessian @ pooled)

    def information(self) -> Array:
        """The Hessian of a change, once the shared coefficients are fitted."""
        rest = np.eye(len(self.inverse)) - self.share
        return rest @ self.after.hessian @ rest.T + self.share @ self.before.hessian @ self.share.T

    def variances(self, directions: Array) -> Array:
        """The variance of `directions @ score` over independent rows; infinite where a side says nothing.

        It is the greater of the two sides' own sandwich and of what the pooled dispersion implies. The first
        bounds what an outlier or a burst of noise can do. The second covers a side that is too short to
        have met its share of rare events or of a long tail.
        """
        early = directions @ self.share
        late = directions - early
        own = row_forms(late, self.after.noise) + row_forms(early, self.before.noise)
        information = row_forms(late, self.after.hessian) + row_forms(early, self.before.hessian)
        # The dispersion is that of the kind of rows that both sides have, which alone enter the comparison.
        common = late @ self.after.hessian @ self.inverse
        dispersion = row_forms(common, self.total.noise) / np.maximum(
            row_forms(common, self.total.hessian), 1e-300
        )
        variance = np.maximum(own, np.maximum(dispersion, self.least_dispersion) * information)
        known = information > 1e-12 * (directions**2 @ np.diagonal(self.total.hessian))
        return np.where(known & (variance > 0), variance, np.inf)

    def may_exceed(self, directions: Array, critical: float) -> bool:
        """A cheap screen, which is false only if no statistic exceeds `critical`."""
        early = directions @ self.share
        own = row_forms(directions - early, self.after.noise) + row_forms(early, self.before.noise)
        return bool(((self.score @ directions.T) ** 2 > critical**2 * own).any())

    def statistics(self, directions: Array) -> Array:
        """The absolute z statistic of each direction."""
        return np.abs(self.score @ directions.T) / np.sqrt(self.variances(directions))
