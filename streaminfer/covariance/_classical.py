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
    """The information is the Hessian's expected value, as in statsmodels' `GLM`."""

    design: Array | None = None
    """The information, with each row taken where it was expanded. None if it is the Hessian."""

    name = "classical"
    model_based = True
    needs_rows = False
    takes_codes = True

    @classmethod
    def check(cls, family: Family) -> None:
        if family.scaled:
            raise ConfigurationError(
                f"The {family.name} loss is not a likelihood, so it has no classical covariance: "
                'use "robust".'
            )

    @classmethod
    def start(cls, family: Family, width: int) -> Classical | None:
        return (
            None if family.joint or family.information(np.zeros(1)) is None else cls(np.zeros((width, width)))
        )

    def add(self, expansion: Expansion) -> Classical:
        rows, family = expansion.rows, expansion.family
        expected = None if family is None else family.information(expansion.eta)
        return self.merge(
            Classical(gram(rows.x, rows.weight if expected is None else rows.weights * expected))
        )

    def merge(self, other: Classical) -> Classical:
        return self if self.design is None or other.design is None else Classical(self.design + other.design)

    def map(self, forward: Array, backward: Array) -> Classical:
        return self if self.design is None else Classical(forward.T @ self.design @ forward)

    def decay(self, factor: float) -> Classical:
        return self if self.design is None else Classical(self.design * factor)

    def result(self, solved: Solved) -> Sandwich:
        family = solved.family
        information = solved.hessian if self.design is None else self.design + _moved(solved)
        if family is None or (family.counts and not family.dispersed):
            return Sandwich(information, information)
        freedom = solved.n - solved.basis.shape[1]
        dispersion = max(solved.pearson, 0.0) / max(freedom, 1)
        if self.design is None:
            return Sandwich(solved.hessian, solved.hessian * dispersion, float(freedom))
        return Sandwich(information, information * dispersion, None if freedom > 0 else 0.0)


def _moved(solved: Solved) -> Array | float:
    """How the information has changed since the rows were added, by the sample of them."""
    rows, before, family = solved.sample, solved.expanded_at, solved.family
    if rows is None or rows.eta is None or before is None or family is None:
        return 0.0
    old = slice(len(before))
    now, then = family.information(rows.eta[old]), family.information(before)
    assert now is not None and then is not None
    return gram(rows.x[old], (rows.stands_for * rows.weights)[old] * (now - then))
