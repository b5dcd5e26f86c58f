"""All that a monitor keeps of the rows that have both a prediction and a label."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block
from streaminfer._keyed._keys import mixed
from streaminfer._records import record
from streaminfer._roles import Roles
from streaminfer._watching import _metrics
from streaminfer._watching._calibration import calibration_line
from streaminfer._watching._plan import Plan
from streaminfer._watching._ranks import Ranks, logit
from streaminfer._watching._sample import Sample
from streaminfer._watching._seen import Seen
from streaminfer._watching._sums import ValueSums
from streaminfer.features._rows import Rows

# Rows of each class. The larger sample must give a variance to about 2%; the smaller only sizes a guard.
_SAMPLED, _SAMPLED_IN_PAIRS = 2048, 8192


@record("scored", since=2)
class Scored:
    sums: ValueSums = ValueSums()
    samples: tuple[Sample, ...] = (Sample(), Sample())
    """A classifier has one for each class; a regressor uses the first."""
    ranks: tuple[Ranks, ...] = ()
    """One for each model of a classifier."""
    lines: tuple[tuple[float, float], ...] = ()
    """Each model's last calibration line, from which the next is sought."""
    origin: float = 0.0
    """Of a regressor's labels."""

    def add(self, rows: Rows, plan: Plan, seen: Seen) -> Scored:
        """With `rows`, whose weights are above zero."""
        predictions = np.asarray(rows.numbers)
        if not seen.classifies:
            scored = self if plan.setup.half_life is None else self._recentred(rows)
            return scored._with_numbers(rows.y, predictions, rows.roles)
        y = seen.events(rows.y, plan)
        return self._with_classes(y, predictions.clip(0, 1), rows.roles, plan.threshold)

    def _with_classes(self, y: Array, predictions: Array, roles: Roles, threshold: float) -> Scored:
        """`y` is 1 for an event, and else 0."""
        weights = np.ones(len(y)) if roles.weight is None else roles.weight
        ranks, lines, ranked, influences = [], [], [], []
        for k, p in enumerate(predictions):
            own, placements = (self.ranks[k] if self.ranks else Ranks()).add(y, p, weights)
            line, logits = calibration_line(own, *self.lines[k : k + 1]), logit(p)
            ranks.append(own)
            lines.append(line[:2])
            ranked.append((placements, line.residuals(y, logits), logits))
            if len(predictions) > 1:
                influences.append(_metrics.ranked_influence(y, placements, logits, own, line))
                influences[-1][0] = placements - (own.auc if own.has_both else 0.5)
        values = _metrics.classifier_values(y, predictions, threshold, ranked)
        # The rows that weigh most in the variance of a difference are the likeliest to be kept.
        notable = influences[1] - influences[0] if influences else values.T[4:5]
        draws, samples = self._draws(predictions[0]), []
        for kind, sample in enumerate(self.samples):
            if len(rows := np.flatnonzero(y == kind)):
                columns = [weights[rows], y[rows], *predictions[:, rows]]
                sizes = _sizes(columns[0], notable[:, rows])
                sample = sample.add(columns, sizes, draws[rows], _most(len(ranks)))
            samples.append(sample)
        return Scored(self.sums.add(Block(values, y, *roles)), tuple(samples), tuple(ranks), tuple(lines))

    def _recentred(self, rows: Rows) -> Scored:
        shift = self.sums.count and self.sums.drift(np.ones(1), 1, rows.y - self.origin, rows.weight)
        if not shift:
            return self
        origin = self.origin + shift
        forward = _metrics.moved_origin(len(self.sums.totals), self.origin - origin)
        return replace(self, sums=self.sums.map(forward), origin=origin)

    def _with_numbers(self, y: Array, predictions: Array, roles: Roles) -> Scored:
        origin = self.origin if self.sums.count else float(np.median(y))
        values = _metrics.regressor_values(y, predictions, origin)
        weights = np.ones(len(y)) if roles.weight is None else roles.weight
        sizes, draws = _sizes(weights, values.T[3::3]), self._draws(predictions[0])
        sample = self.samples[0].add([weights, y, *predictions], sizes, draws, _SAMPLED)
        return Scored(self.sums.add(Block(values, y, *roles)), (sample, Sample()), origin=origin)

    def decay(self, factor: float) -> Scored:
        return replace(
            self,
            sums=self.sums.decay(factor),
            samples=tuple(sample.decay(factor) for sample in self.samples),
            ranks=tuple(ranks.decay(factor) for ranks in self.ranks),
        )

    def merge(self, other: Scored) -> Scored:
        if not (self.sums.count and other.sums.count):
            return self if self.sums.count else other
        sums = other.sums
        if other.origin != self.origin:
            sums = sums.map(_metrics.moved_origin(len(sums.totals), other.origin - self.origin))
        pairs = zip(self.samples, other.samples, strict=True)
        return replace(
            self,
            sums=self.sums.merge(sums),
            samples=tuple(mine.merge(theirs, _most(len(self.ranks))) for mine, theirs in pairs),
            ranks=tuple(map(Ranks.merge, self.ranks, other.ranks)),
        )

    def _draws(self, p: Array) -> Array:
        """A uniform number for each row, from its place and its prediction, so that shards differ."""
        places = np.arange(self.sums.count, self.sums.count + len(p), dtype=np.uint64)
        words = mixed(places + np.ascontiguousarray(p).view(np.uint64) * np.uint64(0x9E3779B97F4A7C15))
        return ((words >> np.uint64(12)).view(np.int64) + 0.5) / 2.0**52


def _most(classifiers: int) -> int:
    return _SAMPLED_IN_PAIRS if classifiers > 1 else _SAMPLED


def _sizes(weights: Array, notable: Array) -> Array:
    """The logarithm of each row's size: its squared weight, times more where a row of `notable` is large."""
    squares = np.square(notable)
    means = squares.mean(axis=1)
    scales = np.divide(1, means, out=np.zeros(len(means)), where=means > 1e-200)
    sizes = np.log(1 + np.dot(scales, squares))
    return sizes if (weights == 1).all() else sizes + 2 * np.log(weights)
