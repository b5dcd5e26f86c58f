"""How much serial dependence inflates the variance of a sum of scores, from batch means."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, padded, widened
from streaminfer._records import record
from streaminfer.methods._drift._sums import DriftSums, row_forms

_MOST_BATCHES = 128
# Fewer rows cannot show how far dependence reaches, and a slow swing would pass for one change after another.
_FEWEST_ROWS = 4000
_FEWEST_BATCHES = 8


@record("drift-batches")
class Batches:
    """The scores' sums over consecutive batches of `length` rows; `rest` sums the unfinished one."""

    sums: Array
    rest: Array
    length: int = 25
    rows: int = 0

    @classmethod
    def empty(cls, width: int) -> Batches:
        return cls(np.zeros((0, width)), np.zeros(width))

    def extended(self, x: Array, slopes: Array) -> Batches:
        """With the scores `slopes[:, None] * x`. Batches double in length so that their number is bounded."""
        width = x.shape[1]
        sums, rest, length, done = widened(self.sums, width), padded(self.rest, width), self.length, 0
        while done < len(slopes):
            stop = min(len(slopes), done + length - (self.rows + done) % length)
            rest = rest + slopes[done:stop] @ x[done:stop]
            done = stop
            if (self.rows + done) % length == 0:
                sums, rest = np.vstack([sums, rest]), np.zeros(width)
                if len(sums) == _MOST_BATCHES:
                    sums, length = sums[::2] + sums[1::2], 2 * length
        return Batches(sums, rest, length, self.rows + done)

    def inflation(
        self, directions: Array, before: DriftSums, after: DriftSums, rows: int
    ) -> tuple[Array, Array]:
        """Each direction's long-run variance over that of independent rows, and its degrees of freedom.

        `before` sums the first `rows` rows, and `after` the rest. Only the first are used, so that a change
        does not pass for dependence.
        """
        count = rows // self.length
        if rows < _FEWEST_ROWS or count < _FEWEST_BATCHES:
            return np.full(len(directions), np.inf), np.ones(len(directions))
        sums = self.sums[:count] @ directions.T
        row_variances = row_forms(directions, before.noise) / rows
        sums /= np.sqrt(np.where(row_variances > 0, row_variances, np.inf) * self.length)
        sums -= sums.mean(axis=0)
        squares = np.maximum((sums**2).sum(axis=0), 1e-100)
        # Dependence that outlasts a batch shows as correlation between neighbours, estimated a little low.
        carry = np.clip((sums[1:] * sums[:-1]).sum(axis=0) / squares + 2.0 / count, 0.0, 0.98)
        stretch = (1.0 + carry) / (1.0 - carry)
        factors = np.maximum(squares / (count - 1) * stretch, 1.0)
        # Satterthwaite's count: few degrees of freedom where a few batches hold a level's rows.
        peakedness = np.maximum(((sums**2 / squares) ** 2).sum(axis=0), 1e-100)
        informed = np.minimum(count - 1.0, 3.0 / peakedness - 2.0)
        freedom = np.maximum(informed / stretch, 1.0)

        # Dependence follows the mix of rows: a level that was scattered may come in a run. So a direction
        # whose mix has changed is allowed the strongest dependence that is well measured in any.
        strongest = np.argmax(np.where(informed >= count / 5, factors, 0.0))
        ratios = row_forms(directions, after.hessian) / row_forms(directions, before.hessian)
        mixes = ratios * rows / (self.rows - rows)
        borrows = ~((mixes > 2 / 3) & (mixes < 3 / 2)) & (factors < factors[strongest])
        return (
            np.where(borrows, factors[strongest], factors),
            np.where(borrows, np.minimum(freedom, freedom[strongest]), freedom),
        )
