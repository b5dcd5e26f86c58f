"""The sums over all rows, brought to the reported estimate."""

from __future__ import annotations

from dataclasses import dataclass

from streaminfer._block import Array, gram
from streaminfer.inference._batch_means import BatchMeans
from streaminfer.methods._newton._estimate import Estimate
from streaminfer.methods._newton._sums import Totals


@dataclass(frozen=True)
class Moments:
    """Sums over all rows at the estimate, and the derivatives of the estimate's own rows."""

    hessian: Array
    gradient: Array
    score_moment: Array
    totals: Totals
    batches: BatchMeans
    first: Array
    second: Array


def moments_at(result: Estimate) -> Moments:
    sums, rows, kept, theta = result.state.sums, result.rows, result.kept, result.solution.theta
    first, second = result.loss.steady_derivatives(rows.predictor(theta), rows.y)
    weights, exact = rows.weights, result.exact.weights
    # How much of each row's squared score the sums lack: all of a new row's, a change for a sampled one.
    lacking = first**2 * (result.counted > 0)
    old = 0 if kept is None else len(kept)
    folded = 0.0 if result.sample_only else 1.0
    if kept is not None and not result.loss.kinked:
        lacking[:old] = first[:old] ** 2 - folded * kept.first**2
    lacking *= result.stands_for * weights
    new = weights[old:]
    totals = sums.totals + Totals(
        float(new.sum()),
        float(new @ new),
        float(new @ second[old:]),
        float(lacking.sum()) - (1 - folded) * sums.totals.pearson,
        float(lacking @ weights) - (1 - folded) * sums.totals.squared_score,
    )
    used = slice(old if result.loss.quadratic or result.loss.kinked else 0, None)
    tail, batches = result.tail, result.state.batches
    return Moments(
        result.quadratic.hessian + gram(rows.x[used], (exact * second)[used]),
        result.quadratic.slope(theta) + rows.x.T @ (exact * first),
        folded * sums.score_moment + gram(rows.x, lacking * weights),
        totals,
        batches.added(tail.x, tail.weights * first[-len(tail) :]) if len(tail) else batches,
        first,
        second,
    )
