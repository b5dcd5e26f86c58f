"""Sums over the recent samples, kept by epochs that double in length so that the start can be forgotten."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from streaminfer._block import Array, padded
from streaminfer._records import record

_EPOCHS = 4  # The running epoch and three before it hold all but the first 1/16 to 1/8 of the samples.


@record("sqp-sums")
class EpochSums:
    """Each sample's gradient `g` and Hessian `H` are taken at the iterate `theta` that met it."""

    count: int
    theta: Array
    gradient: Array
    score_moment: Array
    hessian: Array
    anchor: Array
    """The sum of `H theta`."""
    fourth: Array
    """The sum of `g ** 4`."""

    def __add__(self, other: EpochSums) -> EpochSums:
        return EpochSums(
            self.count + other.count,
            self.theta + other.theta,
            self.gradient + other.gradient,
            self.score_moment + other.score_moment,
            self.hessian + other.hessian,
            self.anchor + other.anchor,
            self.fourth + other.fourth,
        )

    def widened(self, width: int) -> EpochSums:
        parts = self.theta, self.gradient, self.score_moment, self.hessian, self.anchor, self.fourth
        return EpochSums(self.count, *(padded(part, width) for part in parts))

    def gradient_at(self, theta: Array) -> Array:
        """The sum of the gradients, had all been taken at `theta`, to first order."""
        return self.gradient + (self.hessian @ theta - self.anchor)


def record_sample(
    epochs: tuple[EpochSums, ...], n: int, theta: Array, gradient: Array, hessian: Array
) -> tuple[EpochSums, ...]:
    """The epochs, newest first, with the sample that follows `n` others."""
    square = np.multiply.outer(gradient, gradient)
    sample = EpochSums(
        1, theta, gradient, square, hessian, hessian.dot(theta), np.minimum(square.diagonal(), 1e140) ** 2
    )
    return record_sums(epochs, n, sample)


def record_sums(epochs: tuple[EpochSums, ...], n: int, sums: EpochSums) -> tuple[EpochSums, ...]:
    """The same for several samples, which must not run past a power of two."""
    if n & (n - 1) == 0:
        return (sums, *epochs[: _EPOCHS - 1])
    return (epochs[0] + sums, *epochs[1:])


def windows(epochs: tuple[EpochSums, ...], n: int) -> Iterator[EpochSums]:
    """The sums over ever more of the newest epochs, from a quarter of the `n` samples on."""
    total = None
    for epoch in epochs:
        total = epoch if total is None else total + epoch
        if 4 * total.count >= n:
            yield total
