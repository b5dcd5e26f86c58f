"""The likelihood's own covariance: the inverse information, times the dispersion."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array, gram
from streaminfer.covariance._base import Covariance, Sandwich, Solved
from streaminfer.covariance._expansion import Expansion
from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family


@dataclass(frozen=True)
class Classical(Covariance):
    """The information is the Hessian, except in a family such as gamma, where it is `design`."""

    design: Array | None = None
    """The weighted sum of `x x'`."""

    name = "classical"
    model_based = True
    needs_rows = False

    @classmethod
    def check(cls, family: Family) -> None:
        if family.scaled:
            raise ConfigurationError(
                f"The {family.name} loss is not a likelihood, so it has no classical covariance: "
                'use "robust".'
            )

    @classmethod
    def start(cls, family: Family, width: int) -> Classical | None:
        return None if family.quadratic or family.counts else cls(np.zeros((width, width)))

    def add(self, expansion: Expansion) -> Classical:
        return self.merge(Classical(gram(expansion.rows.x, expansion.rows.weight)))

    def merge(self, other: Classical) -> Classical:
        return self if self.design is None or other.design is None else Classical(self.design + other.design)

    def map(self, forward: Array, backward: Array) -> Classical:
        return self if self.design is None else Classical(forward.T @ self.design @ forward)

    def decay(self, factor: float) -> Classical:
        return self if self.design is None else Classical(self.design * factor)

    def result(self, solved: Solved) -> Sandwich:
        if solved.family is None or solved.family.counts:
            return Sandwich(solved.hessian, solved.hessian)
        freedom = solved.n - solved.basis.shape[1]
        dispersion = max(solved.pearson, 0.0) / max(freedom, 1)
        if self.design is None:
            return Sandwich(solved.hessian, solved.hessian * dispersion, float(freedom))
        return Sandwich(self.design, self.design * dispersion, None if freedom > 0 else 0.0)
