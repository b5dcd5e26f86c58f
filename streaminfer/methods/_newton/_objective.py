"""What the reported estimate minimises: the sums, corrected by the reservoir, plus the newest rows' loss."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array, Block, gram, quadratic_forms, stacked
from streaminfer.families._base import Family
from streaminfer.inference._rank import whiten
from streaminfer.methods._newton._reservoir import Kept
from streaminfer.methods._newton._solver import Quadratic, regular_inverse
from streaminfer.methods._newton._state import NewtonState


@dataclass(frozen=True)
class Objective:
    """`quadratic` plus the loss of `exact`."""

    quadratic: Quadratic
    rows: Block
    """The reservoir's rows, then the tail, each with its own weight."""
    kept: Kept | None
    stands_for: Array
    """For each of `rows`, how many rows of the stream it represents."""
    counted: Array
    """For each of `rows`, how many times its exact loss is in the objective."""

    @property
    def sampled(self) -> int:
        """How many of `rows` come from the reservoir."""
        return 0 if self.kept is None else len(self.kept)

    @property
    def exact(self) -> Block:
        if self.kept is None and self.counted.all():
            return self.rows
        rows = replace(self.rows, weight=self.rows.weights * self.counted)
        return rows if self.counted[: self.sampled].any() else rows[self.sampled :]

    def hessian_of_rows(self, second: Array | float = 1.0) -> Array:
        used = slice(0 if self.counted[: self.sampled].any() else self.sampled, None)
        return gram(self.rows.x[used], (self.rows.weights * self.counted * second)[used])

    def without(self, directions: Array, metric: Array) -> Objective:
        """With the quadratic made flat along `directions`, which are orthonormal in `metric`."""
        keep, old = np.eye(len(metric)) - directions @ (directions.T @ metric), self.quadratic
        return replace(
            self, quadratic=Quadratic(old.centre, keep.T @ old.hessian @ keep, old.gradient @ keep)
        )


def objective_of(state: NewtonState, tail: Block, loss: Family, width: int) -> Objective:
    reservoir, quadratic = state.reservoir.thinned(width), state.sums.quadratic
    rows = tail
    ones = np.ones(len(rows))
    if not reservoir.parts:
        return Objective(quadratic, rows, None, ones, ones)
    (kept,) = reservoir.parts
    stands_for, counted = reservoir.stands_for(kept), np.zeros(len(kept))
    # A quadratic loss equals its expansion.
    if not loss.quadratic:
        stands_for = counted = _calibrated(kept, stands_for, quadratic.hessian)
        weights = kept.rows.weights * counted
        first = kept.first + kept.second * (kept.rows.predictor(quadratic.centre) - kept.eta)
        quadratic = Quadratic(
            quadratic.centre,
            quadratic.hessian - gram(kept.rows.x, weights * kept.second),
            quadratic.gradient - kept.rows.x.T @ (weights * first),
        )
    both = stacked([kept.rows, rows], width)
    return Objective(
        quadratic, both, kept, np.concatenate([stands_for, ones]), np.concatenate([counted, ones])
    )


def _calibrated(kept: Kept, stands_for: Array, hessian: Array) -> Array:
    """`stands_for`, adjusted so that the sample comes nearer to the known Hessian of all folded rows.

    For the rows of one level this is the ratio estimate: it removes the chance in how many were drawn.
    """
    x, curvature, drawn = kept.rows.x, kept.rows.weights * kept.second, stands_for > 1
    if not drawn.any():
        return stands_for
    sample = gram(x, curvature * stands_for)
    inverse = regular_inverse(sample, 1e-10)
    spread = np.maximum(quadratic_forms(x, inverse), 1e-300)
    shortfall = quadratic_forms(x, inverse @ (hessian - sample) @ inverse) / spread
    # Rows kept for certain stand for themselves alone, so the drawn ones make up the whole shortfall.
    part = quadratic_forms(x, inverse @ gram(x, curvature * stands_for * drawn) @ inverse) / spread
    return np.where(drawn, stands_for * (1 + np.clip(shortfall / np.maximum(part, 0.1), -0.5, 1.0)), 1.0)


def concave_directions(objective: Objective, second: Array, limit: float) -> tuple[Array, Array]:
    """Where the quadratic takes away more than `limit` of the rows' own curvature, and that curvature."""
    own = objective.hessian_of_rows(second)
    return concave_against(objective.quadratic, own, limit), own


def concave_against(quadratic: Quadratic, own: Array, limit: float) -> Array:
    """The directions along which `quadratic` takes away more than `limit` of the curvature `own`."""
    basis = whiten(own).basis
    values, vectors = np.linalg.eigh(basis.T @ quadratic.hessian @ basis)
    return basis @ vectors[:, values < -limit]
