"""The long-run covariance of scores that depend on one another, by batch means in bounded memory."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, Matrix, dense, scale_rows, widened
from streaminfer._records import record
from streaminfer.covariance._base import Covariance, Sandwich, Solved
from streaminfer.covariance._expansion import Expansion

_MOST_BATCHES = 128
# Joining shards coarsens nothing up to this many batches, which keeps merging associative.
_MOST_JOINED = 4096


@record("batch-means")
class BatchMeans(Covariance):
    """Score sums over consecutive batches. A batch is full at `length` rows; pairs join as they multiply.

    The default method keeps these under every covariance, since they also show whether rows are dependent.
    """

    sums: Array
    counts: Array
    length: int = 1

    name = "hac"
    allows_dependence = True
    needs_rows = False

    @staticmethod
    def empty(width: int = 0) -> BatchMeans:
        return BatchMeans(np.zeros((0, width)), np.zeros(0))

    def add(self, expansion: Expansion) -> BatchMeans:
        x, first = expansion.rows.x, expansion.score
        count, means = len(first), self
        # On a short stream, batches as long as they are many balance bias against noise.
        most = min(_MOST_BATCHES, max(16, int(np.sqrt(self.counts.sum() + count))))
        while len(means.counts) + count // means.length > most:
            means = means._paired()
        room = max(means.length - int(means.counts[-1]), 0) if len(means.counts) else 0
        if means.length >= count > 1000:
            # Long batches need not be cut to the row.
            parts, sizes = expansion.gradient[None], np.array([count])
        else:
            starts = np.arange(room, count, means.length)
            starts = np.concatenate([[0], starts]) if room else starts
            parts, sizes = _segment_sums(x, first, starts), np.diff(starts, append=count)
        sums = np.concatenate([widened(means.sums, x.shape[1]), parts[bool(room) :]])
        counts = np.concatenate([means.counts, sizes[bool(room) :]])
        if room:
            sums[len(means.counts) - 1] += parts[0]
            counts[len(means.counts) - 1] += sizes[0]
        return BatchMeans(sums, counts, means.length)

    def _paired(self) -> BatchMeans:
        starts = np.arange(0, len(self.counts), 2)
        if not len(starts):
            return BatchMeans(self.sums, self.counts, 2 * self.length)
        return BatchMeans(
            np.add.reduceat(self.sums, starts), np.add.reduceat(self.counts, starts), 2 * self.length
        )

    def map(self, forward: Array, backward: Array) -> BatchMeans:
        return BatchMeans(widened(self.sums, len(forward)) @ forward, self.counts, self.length)

    def decay(self, factor: float) -> BatchMeans:
        return BatchMeans(self.sums * factor, self.counts, self.length)

    def merge(self, other: BatchMeans) -> BatchMeans:
        width = max(self.sums.shape[1], other.sums.shape[1])
        sums = np.concatenate([widened(self.sums, width), widened(other.sums, width)])
        both = BatchMeans(sums, np.concatenate([self.counts, other.counts]), max(self.length, other.length))
        return both if len(both.counts) <= _MOST_JOINED else both._paired()

    def result(self, solved: Solved) -> Sandwich:
        deviations = self.deviations()
        return Sandwich(solved.hessian, deviations.T @ deviations, self.degrees_of_freedom)

    @property
    def degrees_of_freedom(self) -> float:
        return float(self.counts.sum() ** 2 / (self.counts @ self.counts)) - 1.0

    def deviations(self) -> Array:
        """Batches by columns; `deviations' deviations` estimates the covariance of the scores' total."""
        shares = self.counts / self.counts.sum()
        centred = self.sums - shares[:, None] * self.sums.sum(axis=0)
        return centred / np.sqrt(max(1.0 - shares @ shares, 1e-12))


def _segment_sums(x: Matrix, first: Array, starts: Array) -> Array:
    if isinstance(x, np.ndarray) and len(starts) < len(first) / 200:
        return np.array([first[a:b] @ x[a:b] for a, b in zip(starts, [*starts[1:], None], strict=True)])
    if isinstance(x, np.ndarray):
        return np.add.reduceat(scale_rows(x, first), starts)
    picks = type(x)(
        (first, np.arange(len(first)), np.append(starts, len(first))), shape=(len(starts), len(first))
    )
    return dense(picks @ x)
