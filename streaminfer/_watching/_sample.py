"""A bounded sample of the scored rows, by priority sampling (Duffield, Lund and Thorup 2007).

Two things need whole rows: the variance of a difference in AUC or calibration, which depends on both models'
predictions at once, and the guard of anytime intervals. A row's chance of being kept follows its *size*.
Sizes and priorities are kept as logarithms, so that forgetting cannot make them vanish.
"""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record


@record("scored-sample", since=2)
class Sample:
    rows: Array | None = None
    """For each row: its priority, size, weight and label, and then its predictions."""
    threshold: float = -np.inf
    """The highest priority that was not kept."""

    def add(self, columns: list[Array], sizes: Array, draws: Array, most: int) -> Sample:
        """`columns` begin with the weights, and `draws` are uniform."""
        priorities = sizes - np.log(draws)
        kept, threshold = _highest(priorities, self.threshold, most)
        new = np.column_stack([column[kept] for column in (priorities, sizes, *columns)])
        return self.merge(Sample(new, threshold), most)

    def merge(self, other: Sample, most: int) -> Sample:
        if self.rows is None or other.rows is None:
            return other if self.rows is None else self
        rows = np.concatenate([self.rows, other.rows])
        kept, threshold = _highest(rows[:, 0], max(self.threshold, other.threshold), most)
        return Sample(rows[kept], threshold)

    def decay(self, factor: float) -> Sample:
        if self.rows is None or not factor:
            return Sample()
        rows, shift = self.rows.copy(), 2 * float(np.log(factor))
        rows[:, :2] += shift
        rows[:, 2] *= factor
        return Sample(rows, self.threshold + shift)


def pooled(samples: tuple[Sample, ...]) -> tuple[Array, Array, Array, Array]:
    """How many rows each stands for, and their weights, labels and predictions (models by rows)."""
    parts = [(sample.rows, sample.threshold) for sample in samples if sample.rows is not None]
    rows = np.concatenate([rows for rows, _ in parts])
    stands_for = np.concatenate([np.exp((limit - own[:, 1]).clip(0, 700)) for own, limit in parts])
    return stands_for, rows[:, 2], rows[:, 3], rows[:, 4:].T


def _highest(priorities: Array, threshold: float, most: int) -> tuple[Array, float]:
    kept = np.flatnonzero(priorities > threshold)
    if len(kept) <= most:
        return kept, threshold
    threshold = float(np.partition(priorities[kept], -most - 1)[-most - 1])
    return kept[priorities[kept] > threshold], threshold
