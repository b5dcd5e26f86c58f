"""The long-run covariance of scores that depend on one another, by batch means in bounded memory."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import pairwise

import numpy as np

from streaminfer._block import Array, Block, widened
from streaminfer._records import later, record
from streaminfer.covariance._base import Covariance, Sandwich, Solved, term_directions
from streaminfer.covariance._expansion import Expansion

_MOST_BATCHES = 128
# Joining shards coarsens nothing up to this many batches, which keeps merging associative.
_MOST_JOINED = 4096
# Under forgetting, a batch is dropped once its rows weigh this share of a typical row. Terms that rest on
# such rows have been stale for six half-lives.
FADED = 2.0**-16
# That leaves at most 710 batches, unless the rows' own weights are very uneven.
MOST_FADING = 1024
# A term rests on few batches if its variance comes from under this share of them.
_FEW = 0.45


@record("batch-means")
class BatchMeans(Covariance):
    """Score sums over consecutive batches. A batch is full at `length` rows; pairs join as they multiply.

    The default method keeps these under every covariance, since they also show whether rows are dependent.
    """

    sums: Array
    counts: Array
    length: int = 1
    weights: Array | None = later(2)
    """Under forgetting, each batch's total weight. The batches then grow with what the rows are worth, not
    with their number, and those that have faded are dropped."""

    name = "hac"
    allows_dependence = True
    allows_forgetting = True
    needs_rows = False
    takes_codes = True

    @staticmethod
    def empty(width: int = 0) -> BatchMeans:
        return BatchMeans(np.zeros((0, width)), np.zeros(0))

    def add(self, expansion: Expansion) -> BatchMeans:
        if (weight := expansion.rows.weight) is not None and not weight.all():
            if not weight.any():
                return self
            expansion = expansion[np.flatnonzero(weight)]
        (count, width), means = expansion.rows.x.shape, self._with_room_for(expansion.rows)
        room = max(means.length - int(means.counts[-1]), 0) if len(means.counts) else 0
        if means.length >= count > 1000:
            # Long batches need not be cut to the row.
            starts, parts = [0], expansion.gradient[None]
        else:
            starts = [0] * bool(room) + list(range(room, count, means.length))
            parts = expansion.run_sums(np.array(starts))
        sums = _continued(widened(means.sums, width), parts, room)
        counts = _continued(means.counts, np.array([b - a for a, b in pairwise([*starts, count])]), room)
        if means.weights is None:
            return BatchMeans(sums, counts, means.length)
        weights = _continued(means.weights, np.add.reduceat(expansion.rows.weights, starts), room)
        each = weights / counts
        oldest = np.argmax(each >= FADED * (_shares(weights) @ each))
        return BatchMeans(sums[oldest:].copy(), counts[oldest:], means.length, weights[oldest:])

    def _with_room_for(self, rows: Block) -> BatchMeans:
        """With batches long enough for `rows` too."""
        means = self
        if self.weights is None:
            most = batches_for(self.counts.sum() + len(rows), fading=False)
            while len(means.counts) + len(rows) // means.length > most:
                means = means._paired()
            return means
        shares = _shares(np.concatenate([self.weights, rows.weights]))
        worth = 1 / (shares**2 / np.concatenate([self.counts, np.ones(len(rows))])).sum()
        most = batches_for(worth, fading=True)
        while worth / means.length > most or len(means.counts) > MOST_FADING:
            means = means._paired()
        return means

    def _paired(self) -> BatchMeans:
        starts = np.arange(0, len(self.counts), 2)
        if not len(starts):
            return replace(self, length=2 * self.length)
        weights = None if self.weights is None else np.add.reduceat(self.weights, starts)
        return BatchMeans(
            np.add.reduceat(self.sums, starts), np.add.reduceat(self.counts, starts), 2 * self.length, weights
        )

    def map(self, forward: Array, backward: Array) -> BatchMeans:
        return replace(self, sums=widened(self.sums, len(forward)) @ forward)

    def decay(self, factor: float) -> BatchMeans:
        if self.weights is None:
            # The first call. A version 1 checkpoint's batches are too long for forgetting, and start again.
            return replace(BatchMeans.empty(self.sums.shape[1]), weights=np.zeros(0))
        return replace(self, sums=self.sums * factor, weights=self.weights * factor)

    def merge(self, other: BatchMeans) -> BatchMeans:
        width = max(self.sums.shape[1], other.sums.shape[1])
        sums = np.concatenate([widened(self.sums, width), widened(other.sums, width)])
        counts, length = np.concatenate([self.counts, other.counts]), max(self.length, other.length)
        both = BatchMeans(sums, counts, length)
        if self.weights is not None and other.weights is not None:
            both = replace(both, weights=np.append(self.weights, other.weights))
        return both if len(both.counts) <= _MOST_JOINED else both._paired()

    def result(self, solved: Solved) -> Sandwich:
        freedom = self.degrees_of_freedom
        return Sandwich(solved.hessian, _filling(self.deviations(), solved, freedom), freedom)

    @property
    def degrees_of_freedom(self) -> float:
        noise = self._noise_shares()
        return float(1 / (noise @ noise)) - 1.0 if len(noise) else 0.0

    def _noise_shares(self) -> Array:
        """Each batch's share of the variance of the scores' total, on a steady stream."""
        return _shares(self.counts if self.weights is None else _shares(self.weights) ** 2 / self.counts)

    def deviations(self) -> Array:
        """Batches by columns; `deviations' deviations` estimates the covariance of the scores' total."""
        shares = _shares(self.counts if self.weights is None else self.weights)
        centred = self.sums - shares[:, None] * self.sums.sum(axis=0)
        return centred / np.sqrt(max(1.0 - shares @ (2 * self._noise_shares() - shares), 1e-12))


def _filling(deviations: Array, solved: Solved, freedom: float) -> Array:
    """A term that rests on few of the batches, such as a late level, has too few to measure its variance by.
    It is given at least the variance that it would have on independent rows."""
    filling, directions = deviations.T @ deviations, term_directions(solved).T
    with np.errstate(divide="ignore", invalid="ignore"):
        shares = np.square(deviations @ directions.T)
        shares /= shares.sum(axis=0)
        # The squared shares of k equal normal batches add up to 3 / (k + 2), on average.
        few = 3 / np.square(shares).sum(axis=0) < _FEW * (freedom + 3)
    for direction in directions[few]:
        along = solved.score_moment @ direction
        independent = direction @ along
        if independent > (found := max(direction @ filling @ direction, 0.0)):
            along = along / np.sqrt(independent)
            filling += (1 - found / independent) * np.outer(along, along)
    return filling


def batches_for(rows: float, fading: bool) -> float:
    """The most batches for so many rows. About as long as they are many balances bias and noise."""
    # Fading batches have half as many degrees of freedom as they are worth, so there are more of them.
    return min(_MOST_BATCHES, max(16, 1.5 * math.sqrt(rows) if fading else int(math.sqrt(rows))))


def _shares(amounts: Array) -> Array:
    total = amounts.sum()
    return amounts / total if total > 0 else np.ones(len(amounts)) / max(len(amounts), 1)


def _continued(old: Array, new: Array, room: int) -> Array:
    """Both. If the last old batch has `room`, the first new one is the rest of it."""
    both = np.concatenate([old, new[bool(room) :]])
    if room:
        both[len(old) - 1] += new[0]
    return both
