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
from streaminfer.features._variables import ABSENT, Variables

_ROWS, _FEWEST_ROWS, _MOST_VALUES = 2048, 256, 2**19
_MOST_PARTS = 8


@record("covariates", since=2)
class Covariates:
    """Of `count` rows. Weights, priorities and sums are faded to the newest row."""

    count: int = 0
    total: float = 0.0
    sums: Array = field(default_factory=lambda: np.zeros(0))
    parts: tuple[Rows, ...] = ()
    priorities: Array = field(default_factory=lambda: np.zeros(0))
    threshold: float = 0.0

    def added(self, parts: Sequence[Rows], factor: float, block: Block) -> Covariates:
        """Faded by `factor`, and with the rows of `parts`. `block` has their working columns and weights."""
        old, count, weights = self.faded(factor), len(block), weights_of(block)
        draws = _draws(self.count, count)
        chosen = np.flatnonzero(draws < weights * (2.0**32 / old.threshold) if old.threshold else weights)
        new = replace(
            old,
            count=old.count + count,
            total=old.total + float(weights.sum()),
            sums=padded(old.sums, block.x.shape[1]) + weights @ block.x,
        )
        if not len(chosen):
            return new
        priorities = weights[chosen] * 2.0**32 / (draws[chosen] + 0.5)
        threshold = max(old.threshold, _threshold(np.concatenate([old.priorities, priorities]), parts[-1]))
        chosen, priorities = chosen[priorities > threshold], priorities[priorities > threshold]
        picked, start = [], 0
        for part in parts:
            own = chosen[(start <= chosen) & (chosen < start + len(part))]
            if len(own):
                picked.append(replace(part[own - start], weight=weights[own]))
            start += len(part)
        return new._with([joined(picked)] if picked else [], priorities, threshold)

    def faded(self, factor: float) -> Covariates:
        """With every row's weight times `factor`."""
        if factor == 1:
            return self
        # What is older than this counts for nothing, and the floor keeps its weight from vanishing.
        if factor * self.total < 1e-100:
            return Covariates(self.count)
        parts = tuple(replace(part, weight=factor * weights_of(part)) for part in self.parts)
        scaled = factor * self.total, factor * self.sums, parts, factor * self.priorities
        return Covariates(self.count, *scaled, factor * self.threshold)

    def merged(self, other: Covariates) -> Covariates:
        """With the rows of `other`, which has the same variables and working columns."""
        width = max(len(self.sums), len(other.sums))
        sums = padded(self.sums, width) + padded(other.sums, width)
        both = replace(self, count=self.count + other.count, total=self.total + other.total, sums=sums)
        threshold = max(self.threshold, other.threshold)
        if other.parts:
            priorities = np.concatenate([self.priorities, other.priorities])
            threshold = max(threshold, _threshold(priorities, other.parts[-1]))
        return both._with(other.parts, other.priorities, threshold)

    def translated(self, own: Variables, variables: Variables, forward: Array) -> Covariates:
        """In `variables`, which include its `own`, and in the working columns `present ones @ forward`."""
        parts = tuple(recoded(part, own, variables) for part in self.parts)
        return replace(self, sums=padded(self.sums, len(forward)) @ forward, parts=parts)

    def _with(self, more: Sequence[Rows], priorities: Array, threshold: float) -> Covariates:
        parts, priorities = (*self.parts, *more), np.concatenate([self.priorities, priorities])
        kept = priorities > threshold
        if not kept.all() or len(parts) > _MOST_PARTS:
            parts = (joined(parts)[np.flatnonzero(kept)],) if kept.any() else ()
        return replace(self, parts=parts, priorities=priorities[kept], threshold=threshold)


def weights_of(rows: Rows | Block) -> Array:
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


def _threshold(priorities: Array, example: Rows) -> float:
    """The priority that thins the sample to its size, once it has outgrown that by a quarter; else 0."""
    size = min(_ROWS, max(_FEWEST_ROWS, _MOST_VALUES // max(len(example.numbers) + len(example.codes), 1)))
    if len(priorities) <= 1.25 * size:
        return 0.0
    return float(np.partition(priorities, -size - 1)[-size - 1])


def _draws(done: int, count: int) -> Array:
    """Uniform 32-bit integers for the block after `done` rows: one table, turned by a hash of `done`."""
    turn = (done * 0x9E3779B97F4A7C15) % 2**64
    turn = ((turn ^ turn >> 31) * 0xBF58476D1CE4E5B9) % 2**64 >> 32
    return _table(count.bit_length())[:count] + np.uint32(turn)


@functools.cache
def _table(bits: int) -> Array:
    return np.random.PCG64(0).random_raw(2**bits).astype(np.uint32)
