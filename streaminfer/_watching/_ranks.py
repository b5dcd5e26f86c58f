"""The distribution of one model's predictions in each class, for AUC and calibration.

Each class keeps a histogram whose bins follow the ranks, and so suit predictions of any range. While there
are few distinct predictions, each is a bin, and the results are exact. Then neighbours join, as in Dunning's
t-digest, into bins that are finest in the tails. A bin stands at the mean of its predictions' logits.
"""

from __future__ import annotations

import functools
from dataclasses import field

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record

BINS = 4096
"""A histogram is cut down to this many bins when it has three times as many."""
_WIDEST = np.pi / BINS
EPSILON = float(np.finfo(float).eps)


def logit(p: Array) -> Array:
    """0 and 1 are taken as `EPSILON` from those ends, as in scikit-learn's log loss."""
    p = p.clip(EPSILON, 1 - EPSILON)
    return np.log(p / (1 - p))


def expit(logits: Array) -> Array:
    return 1 / (1 + np.exp(-logits.clip(-700, 700)))


@record("rank-histogram", since=2)
class Histogram:
    values: Array = field(default_factory=lambda: np.zeros(0))
    """Sorted and distinct."""
    weights: Array = field(default_factory=lambda: np.zeros(0))
    squares: Array = field(default_factory=lambda: np.zeros(0))
    """The sums of the squared weights."""
    binned: bool = False
    """Whether unequal predictions have been joined."""

    @functools.cached_property
    def total(self) -> float:
        return float(self.weights.sum())

    @property
    def worth(self) -> float:
        """The number of equal rows that would say as much."""
        squares = float(self.squares.sum())
        return self.total**2 / squares if squares else 0.0

    @functools.cached_property
    def logits(self) -> Array:
        return logit(self.values)

    def merge(self, other: Histogram) -> Histogram:
        """`other` need not be sorted or distinct."""
        if not len(other.values):
            return self
        values = np.concatenate([self.values, other.values])
        order = np.argsort(values, kind="stable")
        values, weights = values[order], np.concatenate([self.weights, other.weights])[order]
        squares = np.concatenate([self.squares, other.squares])[order]
        starts = _starts(values)
        if len(starts) < len(values):
            values = values[starts]
            weights, squares = np.add.reduceat(weights, starts), np.add.reduceat(squares, starts)
        both = Histogram(values, weights, squares, self.binned or other.binned)
        return both if len(values) <= 3 * BINS else both._coarser()

    def decay(self, factor: float) -> Histogram:
        kept = self.squares * factor**2 > 1e-280
        weights, squares = self.weights[kept] * factor, self.squares[kept] * factor**2
        return Histogram(self.values[kept], weights, squares, self.binned)

    def share_below(self, values: Array) -> Array:
        """The share of the weight below each value, with half of any that ties. Sorted values are quicker."""
        at = np.searchsorted(self.values, values)
        near = at.clip(max=len(self.values) - 1)
        ties = (self.values[near] == values) * self.weights[near]
        return (np.append(0.0, self.weights.cumsum())[at] + ties / 2) / self.total

    def _coarser(self) -> Histogram:
        middles = (self.weights.cumsum() - self.weights / 2) / self.total
        starts = _starts((np.arccos((1 - 2 * middles).clip(-1, 1)) * (BINS / np.pi)).astype(np.intp))
        weights = np.add.reduceat(self.weights, starts)
        means = expit(np.add.reduceat(self.weights * self.logits, starts) / weights)
        # A bin of one value keeps it to the last digit, and so keeps its ties.
        means = means.clip(self.values[starts], self.values[np.append(starts[1:], 0) - 1])
        return Histogram(means, weights, np.add.reduceat(self.squares, starts), binned=True)


@record("ranks", since=2)
class Ranks:
    others: Histogram = Histogram()
    events: Histogram = Histogram()

    @property
    def has_both(self) -> bool:
        return self.others.total > 0 and self.events.total > 0

    def add(self, y: Array, p: Array, weights: Array) -> tuple[Ranks, Array]:
        """With these rows, and their `placements` among all rows so far."""
        order = np.argsort(p)
        rows = [order[y[order] == kind] for kind in (0, 1)]
        new = [Histogram(p[own], weights[own], weights[own] ** 2) for own in rows]
        both, placements = Ranks(self.others.merge(new[0]), self.events.merge(new[1])), np.empty(len(y))
        for kind, own in enumerate(rows):
            placements[own] = both._placed(kind, p[own])
        return both, placements

    def merge(self, other: Ranks) -> Ranks:
        return Ranks(self.others.merge(other.others), self.events.merge(other.events))

    def decay(self, factor: float) -> Ranks:
        return Ranks(self.others.decay(factor), self.events.decay(factor))

    def placements(self, y: Array, p: Array) -> Array:
        """The share of the other class that each row is ranked rightly against. In each class their mean is
        the AUC, and their spread gives its variance (DeLong, DeLong and Clarke-Pearson 1988)."""
        placements = np.empty(len(y))
        for kind in (0, 1):
            placements[y == kind] = self._placed(kind, p[y == kind])
        return placements

    @functools.cached_property
    def auc(self) -> float:
        if not self.has_both:
            return np.nan
        return min(float(self.events.weights @ self._placed(1, self.events.values)) / self.events.total, 1.0)

    @property
    def binning_variance(self) -> float:
        """About the squared error that the bins bring to `auc`: a millionth or two, squared. That matters
        only to the difference between two models that rank the rows almost alike."""
        variance = 0.0
        for own, other in ((self.events, self.others), (self.others, self.events)):
            if other.binned and self.has_both:
                # A bin's rank in the other class is known to within one of that class's bins. A heavier
                # bin than the widest is one prediction, whose ties are kept.
                below, shares = other.share_below(own.values), (own.weights / own.total).clip(max=_WIDEST)
                variance += float(shares**2 @ (below * (1 - below))) * _WIDEST**2 / 12
        return variance

    @functools.cached_property
    def points(self) -> tuple[Array, Histogram]:
        """The class of every bin, and the bins of both classes, those of the events last."""
        parts = self.others, self.events
        y = np.repeat([0.0, 1.0], [len(part.values) for part in parts])
        columns = ([part.values for part in parts], [p.weights for p in parts], [p.squares for p in parts])
        values, weights, squares = map(np.concatenate, columns)
        return y, Histogram(values, weights, squares)

    def _placed(self, kind: int, p: Array) -> Array:
        own, against = (self.events, self.others) if kind else (self.others, self.events)
        # Until the other class comes, a row's rank in its own is the best guess.
        against = against if against.total else own
        below = against.share_below(p) if against.total else np.full(len(p), 0.5)
        return below if kind else 1 - below


def _starts(values: Array) -> Array:
    """Where each run of equal values begins."""
    return np.flatnonzero(np.append(True, values[1:] != values[:-1]))
