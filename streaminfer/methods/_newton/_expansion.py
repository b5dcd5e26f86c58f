"""The expansion of a loss with a kink, whose curvature must be smoothed."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, Block, gram, quadratic_forms
from streaminfer.covariance._expansion import Expansion, expand
from streaminfer.families._base import Family
from streaminfer.methods._newton._solver import regular_inverse
from streaminfer.methods._newton._sums import FoldedSums


def expand_kinked(
    loss: Family, rows: Block, theta: Array, sums: FoldedSums, new: slice = slice(None)
) -> tuple[Expansion, Array]:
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
    return Expansion(rows, plain.eta, plain.first, second), spread * weights * mean_weight / 4
