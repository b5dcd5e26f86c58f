"""What is kept of the rows' covariates, so that an effect can be averaged over them afterwards.

It is the exact sum of each working column, and a priority sample of the rows (Duffield, Lund and Thorup
2007). A row's priority is its weight over a uniform draw, and the rows above a threshold are kept. Each then
stands for its own weight or the threshold, whichever is greater.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import field, replace

import numpy as np

from streaminfer._block import Array, Block, padded
from streaminfer._records import record
from streaminfer.features._rows import Rows, joined
from streaminfer.features._slopes import Moment, SlopeSums
from streaminfer.features._variables import ABSENT, Variables

_ROWS, _FEWEST_ROWS, _MOST_VALUES = 2048, 256, 2**19
_MOST_PARTS, _GLANCE = 16, 32


@record("covariates", since=2)
class Covariates:
    """Of `count` rows. Weights, priorities and sums are faded to the newest row."""

    count: int = 0
    total: float = 0.0
    sums: Array = field(default_factory=lambda: np.zeros(0))
    parts: tuple[Rows, ...] = ()
    priorities: Array = field(default_factory=lambda: np.zeros(0))
    threshold: float = 0.0
    slopes: SlopeSums | None = None

    def added(
        self, parts: Sequence[Rows], factor: float, block: Block, slopes: SlopeSums | None, moment: Moment
    ) -> Covariates:
        """Faded by `factor`, and with the rows of `parts`. `block` has their working columns and weights,
        and `slopes` their sums at that `moment`."""
        old, count, weights = self.faded(factor), len(block), block.weight
        draws, scale = _draws(self.count, count), 2.0**32 / old.threshold if old.threshold else np.inf
        if weights is None:
            chosen = np.flatnonzero(draws <= np.uint32(min(scale, 2**32 - 1)))
            total, sums, own = float(count), _ones(count) @ block.x, np.ones(len(chosen))
        else:
            chosen = np.flatnonzero(draws < weights * scale if old.threshold else weights)
            total, sums, own = float(weights.sum()), weights @ block.x, weights[chosen]
        priorities = own * 2.0**32 / (draws[chosen] + 0.5)
        threshold = old._threshold_with(priorities, parts[-1])
        kept = priorities > threshold
        picked = [_picked(parts, chosen[kept], own[kept], moment)] if kept.any() else []
        sums += padded(old.sums, len(sums))
        return old._with(count, total, sums, picked, priorities[kept], threshold, slopes)

    @functools.cached_property
    def has_no_arm(self) -> bool:
        """Whether its first few rows show that every variable is a number with values other than 0 and 1."""
        if not self.parts or len(self.parts[0].codes):
            return False
        numbers = np.array(self.parts[0][:_GLANCE].numbers, ndmin=2)
        return bool(((numbers != 0) & (numbers != 1)).any(axis=1).all())

    def faded(self, factor: float) -> Covariates:
        """With every row's weight times `factor`."""
        if factor == 1:
            return self
        # What is older than this counts for nothing, and the floor keeps its weight from vanishing.
        if factor * self.total < 1e-100:
            return Covariates(self.count)
        parts = tuple(replace(part, weight=factor * weights_of(part)) for part in self.parts)
        scaled = factor * self.total, factor * self.sums, parts, factor * self.priorities
        return Covariates(
            self.count, *scaled, factor * self.threshold, self.slopes and self.slopes.faded(factor)
        )

    def merged(self, other: Covariates) -> Covariates:
        """With the rows of `other`, which has the same variables and working columns."""
        width = max(len(self.sums), len(other.sums))
        sums = padded(self.sums, width) + padded(other.sums, width)
        threshold = max(self.threshold, other.threshold)
        if other.parts:
            threshold = max(threshold, self._threshold_with(other.priorities, other.parts[-1]))
        return self._with(
            other.count, other.total, sums, other.parts, other.priorities, threshold, other.slopes
        )

    def translated(self, own: Variables, variables: Variables, forward: Array) -> Covariates:
        """In `variables`, which include its `own`, and in the working columns `present ones @ forward`."""
        parts = tuple(recoded(part, own, variables) for part in self.parts)
        return replace(
            self,
            sums=padded(self.sums, len(forward)) @ forward,
            parts=parts,
            slopes=self.slopes and self.slopes.mapped(forward),
        )

    def _threshold_with(self, priorities: Array, example: Rows) -> float:
        """The threshold, raised to thin the sample to its size if `priorities` take it a quarter past."""
        variables = max(len(example.numbers) + len(example.codes), 1)
        size = min(_ROWS, max(_FEWEST_ROWS, _MOST_VALUES // variables))
        if len(self.priorities) + len(priorities) <= 1.25 * size:
            return self.threshold
        both = np.concatenate([self.priorities, priorities])
        return max(self.threshold, float(np.partition(both, -size - 1)[-size - 1]))

    def _with(
        self,
        count: int,
        total: float,
        sums: Array,
        more: Sequence[Rows],
        priorities: Array,
        threshold: float,
        slopes: SlopeSums | None,
    ) -> Covariates:
        """With `count` more rows, of which `more` may be kept. `sums` are those of all rows."""
        parts, priorities = (*self.parts, *more), np.concatenate([self.priorities, priorities])
        kept = priorities > threshold
        if not kept.all() or len(parts) > _MOST_PARTS:
            parts = (joined(parts)[np.flatnonzero(kept)],) if kept.any() else ()
        slopes = self.slopes.merged(slopes) if self.slopes and slopes else self.slopes or slopes
        return Covariates(
            self.count + count, self.total + total, sums, parts, priorities[kept], threshold, slopes
        )


def _picked(parts: Sequence[Rows], places: Array, weights: Array, moment: Moment) -> Rows:
    """A copy of the rows at the sorted `places` of `parts`, with these `weights` and their `moment`."""
    picked, start = [], 0
    for part in parts:
        first, last = places.searchsorted((start, start + len(part)))
        if first < last:
            picked.append(part[places[first:last] - start])
        start += len(part)
    rows = picked[0] if len(picked) == 1 else joined(picked)
    others = (rows.others or {}) | {name: values[places] for name, values in moment.items()} or None
    return Rows(rows.numbers, rows.codes, rows.y, weights, rows.offset, others, rows.sources)


def weights_of(rows: Rows) -> Array:
    return np.ones(len(rows)) if rows.weight is None else rows.weight


def recoded(rows: Rows, own: Variables, variables: Variables) -> Rows:
    """`rows`, read under `own`, with a vector for each of `variables`."""
    numbers = np.zeros((len(variables.numeric), len(rows)))
    for name, values in zip(own.numeric, rows.numbers, strict=False):
        numbers[variables.positions[name]] = values
    codes = np.empty((len(variables.categories), len(rows)), dtype=np.int32)
    for vector, (name, code_of) in zip(codes, variables.codes.items(), strict=True):
        place = own.positions[name] if name in own.codes else len(rows.codes)
        renumbered = np.array([code_of[level] for level in own.codes.get(name, [ABSENT])])
        vector[:] = renumbered[rows.codes[place] if place < len(rows.codes) else 0]
    return replace(rows, numbers=numbers, codes=codes)


@functools.lru_cache(maxsize=2)
def _ones(count: int) -> Array:
    return np.ones(count)


def _draws(done: int, count: int) -> Array:
    """Uniform 32-bit integers for the block after `done` rows: one table, turned by a hash of `done`."""
    turn = (done * 0x9E3779B97F4A7C15) % 2**64
    turn = ((turn ^ turn >> 31) * 0xBF58476D1CE4E5B9) % 2**64 >> 32
    return _table(count.bit_length())[:count] + np.uint32(turn)


@functools.cache
def _table(bits: int) -> Array:
    # With a seed that people use, the draws would be the very numbers that their simulated rows are made of.
    return np.random.PCG64(0x5B1E_C0DA_7A3F_91D6_E24B).random_raw(2**bits).astype(np.uint32)
