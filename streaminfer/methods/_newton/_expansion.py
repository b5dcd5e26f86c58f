"""Rows with their loss's derivatives at one estimate."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from streaminfer._block import Array, Block, gram, quadratic_forms
from streaminfer.losses._base import PredictorLoss
from streaminfer.methods._newton._solver import regular_inverse

if TYPE_CHECKING:
    from streaminfer.methods._newton._sums import Sums


class Expanded:
    """`second` is None if it is all ones. `score` is the weighted first derivative."""

    def __init__(self, rows: Block, eta: Array, first: Array, second: Array | None) -> None:
        self.rows, self.eta, self.first, self.second = rows, eta, first, second
        self.score = first if rows.weight is None else rows.weight * first
        self.squared_score = self.score * self.score

    @property
    def curvature(self) -> Array | None:
        """The weighted second derivative; None if it is all ones."""
        weight, second = self.rows.weight, self.second
        return weight if second is None else second if weight is None else weight * second

    def __getitem__(self, rows: Array) -> Expanded:
        second = None if self.second is None else self.second[rows]
        return Expanded(self.rows[rows], self.eta[rows], self.first[rows], second)


def expand(loss: PredictorLoss, rows: Block, theta: Array) -> Expanded:
    eta = rows.predictor(theta)
    if loss.quadratic:
        return Expanded(rows, eta, eta - rows.y, None)
    return Expanded(rows, eta, *loss.derivatives(eta, rows.y))


def expand_kinked(
    loss: PredictorLoss, rows: Block, theta: Array, sums: Sums, new: slice = slice(None)
) -> tuple[Expanded, Array]:
    """Also each row's doubt: about one over the number of rows, near the fit, that inform its predictor.

    The `new` rows are those that `sums` lacks. A kinked loss has scores of much the same size everywhere,
    so their second moment measures leverage where the Hessian, resting on a narrow band, cannot.
    """
    plain = expand(loss, rows, theta)
    weights, totals = rows.weights, sums.totals
    moment = sums.score_moment + gram(rows.x[new], plain.squared_score[new])
    spread = quadratic_forms(rows.x, regular_inverse(moment))
    rarity = spread * (totals.squared_score + plain.squared_score[new].sum()) / len(theta)
    mean_weight = (totals.squared_weight + weights[new] @ weights[new]) / max(
        totals.weight + weights[new].sum(), 1e-300
    )
    # The smoothing pools its rows, and those before the new ones are no fair sample.
    parts = slice(new.start or 0), new
    second = np.concatenate(
        [loss.steady_derivatives(plain.eta[p], rows.y[p], rarity[p].clip(max=1e4))[1] for p in parts]
    )
    return Expanded(rows, plain.eta, plain.first, second), spread * weights * mean_weight / 4
