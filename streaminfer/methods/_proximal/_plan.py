"""The settings of an implicit method, with the defaults filled in."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array


@dataclass(frozen=True)
class Plan:
    averaged: bool
    step: float
    decay: float
    precondition: bool
    burn_in: int | None
    correction: bool

    def step_size(self, n: int) -> float:
        return self.step * n**-self.decay

    def step_sizes(self, n: int, count: int) -> Array:
        """For the `count` rows that follow the first `n`."""
        return self.step * np.arange(n + 1.0, n + count + 1.0) ** -self.decay

    def burning(self, n: int) -> bool:
        """Whether row `n`, counted from 1, is part of the burn-in."""
        return self.burn_in is not None and n <= self.burn_in

    @property
    def weighted(self) -> bool:
        """Whether the average is weighted so that it is efficient at any step size."""
        return self.averaged and self.precondition and self.correction and self.burn_in is None
