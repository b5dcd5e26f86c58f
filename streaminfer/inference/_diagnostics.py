"""Checks that any method can run on its result: what is identified, what rests on few rows."""

from __future__ import annotations

import numpy as np

from streaminfer._block import Array, Matrix, quadratic_forms
from streaminfer.inference._fit import Finding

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
    return np.einsum("ij,ij->i", contrasts @ covariance, contrasts)


def influence_sums(x: Matrix, directions: Array, squares: Array, fourths: Array) -> tuple[Array, Array]:
    """Each term's sums of the rows' squared and fourth-power influence, which show if few rows carry it.

    With `u = x @ directions`, they are `squares @ u**2` and `fourths @ u**4`. Not all of `u` is held at once.
    """
    totals = np.zeros((len(squares), directions.shape[1])), np.zeros((len(fourths), directions.shape[1]))
    step, directions = max(256, 2**16 // directions.shape[1]), np.ascontiguousarray(directions)
    for start in range(0, x.shape[0], step):
        rows = slice(start, start + step)
        power = x[rows] @ directions
        for total, weights in zip(totals, (squares, fourths), strict=True):
            power *= power
            total += weights[:, rows] @ power
    return totals


def support(
    x: Matrix,
    curvature: Array,
    stands_for: Array,
    inverse: Array,
    transform: Array,
    event_weight: float | None,
) -> tuple[Array, Array]:
    """Which terms rest on few rows or events, and which on rows that they fit exactly.

    Each row of `x` has the weighted second derivative `curvature` and stands for `stands_for` rows of the
    stream; `inverse` is the inverse of the summed Hessian. `event_weight` is the mean weight of a row if
    the targets are events, else None. A row fitted exactly leaves no residual, so HC0 sees none of its noise.
    """
    spread = np.maximum(quadratic_forms(x, inverse), 0.0)
    leverage = curvature * spread
    # A predictor's variance is about one over the events behind it.
    doubt = (
        leverage
        if event_weight is None
        else np.maximum(leverage, np.minimum(spread * event_weight / 1.5, 1.0))
    )
    sizes = np.sqrt(np.maximum(variances(transform, inverse), 1e-300))
    weights = stands_for * curvature
    (total, doubtful, alone), (concentration,) = influence_sums(
        x,
        inverse @ transform.T / sizes,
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
