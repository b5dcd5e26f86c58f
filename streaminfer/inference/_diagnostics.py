"""Checks that any method can run on its result: what is identified, what rests on few rows."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, compact
from streaminfer.inference._fit import Finding
from streaminfer.inference._influence import Influence

# With fewer supporting rows, a 95% HC0 interval covers less than about 93%.
_FEWEST_ROWS = 20
# Ten rows, or about seven events, for each coefficient.
_MOST_LEVERAGE = 0.1

UNIDENTIFIED = "the data cannot identify these terms: their columns are constant, or collinear with others."
TOO_FEW = "there are too few rows to identify these terms."
SEPARATED = (
    "the estimates run off to infinity, because these terms separate the events from the other rows "
    "(a level with no event, say)."
)


def finding(code: str, message: str, terms: Array) -> list[Finding]:
    """The finding about the terms marked true in `terms`, if there are any."""
    return [Finding(code, message, tuple(np.flatnonzero(terms).tolist()))] if terms.any() else []


def variances(contrasts: Array, covariance: Array) -> Array:
    return np.einsum("ij,ij->i", compact(contrasts) @ covariance, contrasts)


def support(
    influence: Influence, curvature: Array, stands_for: Array, event_weight: float | None
) -> tuple[Array, Array]:
    """Which terms rest on few rows or events, and which on rows that they fit exactly.

    Each row has the weighted second derivative `curvature` and stands for `stands_for` rows of the stream.
    `event_weight` is the mean weight of a row if the targets are events, else None. A row fitted exactly
    leaves no residual, so HC0 sees none of its noise.
    """
    spread = influence.spread
    leverage = curvature * spread
    # A predictor's variance is about one over the events behind it.
    doubt = (
        leverage
        if event_weight is None
        else np.maximum(leverage, np.minimum(spread * event_weight / 1.5, 1.0))
    )
    weights = stands_for * curvature
    (total, doubtful, alone), (concentration,) = influence.sums(
        np.array([weights, weights * doubt, weights * (leverage > 0.999)]),
        (weights * curvature)[None],
    )
    unbounded = alone > 0.5 * total
    few = (concentration * _FEWEST_ROWS > total**2) | (doubtful > _MOST_LEVERAGE * total)
    return few & ~unbounded, unbounded


def support_findings(few: Array, unbounded: Array) -> list[Finding]:
    return finding(
        "sparse",
        "these terms rest on single rows, which leave no residual to measure the noise by.",
        unbounded,
    ) + finding(
        "sparse", "these terms rest on few rows or events, so their intervals may be too narrow.", few
    )
