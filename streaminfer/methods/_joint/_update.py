"""One block's step: move the estimate, then fold the block into the sums there."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block, gram, quadratic_forms
from streaminfer.covariance._expansion import Expansion
from streaminfer.families._joint import Local
from streaminfer.methods._base import Problem
from streaminfer.methods._joint._rows import added, score_rows
from streaminfer.methods._joint._solver import minimise
from streaminfer.methods._joint._state import JointState, advanced, packed, parts_of, with_labels
from streaminfer.methods._newton._drawing import drawn
from streaminfer.methods._newton._solver import regular_inverse, starting_point
from streaminfer.methods._newton._state import NewtonState
from streaminfer.methods._newton._sums import FoldedSums, Totals
from streaminfer.methods._newton._update import column_sizes, exposed, ridge_of, ridged_minimum
from streaminfer.methods._predictors import Predictors

_FIRST_DISPERSION = 0.5


def with_sizes(state: NewtonState, block: Block, shape: Predictors) -> NewtonState:
    known = shape.coefficients(state.sizes).max(axis=1, initial=0.0)
    sizes = np.tile(column_sizes(known, block), shape.linear)
    return replace(state, sizes=np.r_[sizes, [1.0] * shape.dispersion])


def proximal_step(state: NewtonState, block: Block, problem: Problem) -> tuple[NewtonState, Array]:
    """The minimiser of the sums, a weak ridge and the exact loss of `block`."""
    loss, shape = parts_of(problem)
    state, start = with_sizes(state, block, shape), state.sums.centre
    if shape.dispersion and not (state.sums.totals.weight or state.pinned or state.pilot):
        start = np.r_[starting_point(problem.family, block), _FIRST_DISPERSION]
    return state, ridged_minimum(
        state, block, problem, start, lambda rest, at: minimise(loss, shape, block, rest, at, rough=True)
    )


def update(state: JointState, block: Block, problem: Problem) -> JointState:
    state, block = advanced(state, block, problem)
    (loss, shape), inner = parts_of(problem), state.newton
    if inner.pilot is not None and inner.sums.totals.weight > inner.pilot.totals.weight:
        inner = replace(inner, pilot=None)
    if inner.pinned:
        inner = with_sizes(inner, block, shape)
    else:
        inner, theta = proximal_step(inner, block, problem)
        inner = replace(inner, sums=inner.sums.moved(theta))
    theta, n = inner.sums.centre, inner.n + len(block)
    eta = shape.at(block, theta)
    local = loss.local(eta, block.y)
    scores = score_rows(shape, block, local.first)
    part = sums_of(shape, block, scores, theta, local)
    if not part.totals.weight:
        return replace(state, newton=replace(inner, n=n))

    sums = inner.sums + part
    priority = _priorities(inner, sums, block, scores, local, problem)
    ones = np.ones(len(block))
    chosen = drawn(priority, inner.n, inner.reservoir.threshold)
    reservoir = inner.reservoir.with_rows(_Offer(block, eta, local, ones), chosen)
    inner = added(inner, shape, scores, block, theta, local)
    inner = replace(exposed(inner, part, sums, sums), sums=sums, reservoir=reservoir, n=n)
    constant = state.constant + float(block.weights @ local.value - part.gradient @ theta)
    return JointState(shape, inner, constant, with_labels(state, block))


class _Offer(Expansion):
    """What the reservoir keeps of each row."""

    def __init__(self, rows: Block, eta: Array, local: Local, ones: Array) -> None:
        super().__init__(rows, eta, ones, packed(local))
        self.first = local.first


def sums_of(shape: Predictors, rows: Block, scores: Block, theta: Array, local: Local) -> FoldedSums:
    """Of `rows`, expanded at `theta`. The totals are those of the linear predictors."""
    weights, squares = rows.weights, rows.weights * rows.own_weights
    linear = slice(shape.held + shape.linear)
    totals = Totals(
        float(weights.sum()),
        float(squares.sum()),
        float(weights @ local.curvature[:, linear].sum(axis=1)),
        0.0,
        float(squares @ (local.first[:, linear] ** 2).sum(axis=1)),
    )
    hessian = shape.hessian(rows.x, local, weights)
    return FoldedSums(theta, hessian, scores.x.T @ weights, gram(scores.x, squares), 0 * theta, totals)


def _priorities(
    state: NewtonState, sums: FoldedSums, rows: Block, scores: Block, local: Local, problem: Problem
) -> Array:
    """The average of each row's shares of the Hessian, of the estimate's variance, and of the weight."""
    shape, totals, weights = parts_of(problem)[1], sums.totals, rows.weights
    by_weight = weights / totals.weight
    if not shape.width:
        return by_weight
    hessian = sums.hessian + np.diag(ridge_of(state, problem, totals.mean_weight))
    if shape.dispersion:
        hessian = with_plain_dispersion(hessian, sums.score_moment[-1, -1] / totals.mean_weight)
    inverse = regular_inverse(hessian)
    influence = np.abs(quadratic_forms(scores.x, inverse)) * weights * rows.own_weights
    influence /= max(float(np.sum(inverse * sums.score_moment)), 1e-300)

    # A row's rarity is the variance of its predictors, against that of a typical row.
    typical = sum(sums.hessian[place, place] for _, place in shape.places) / max(totals.curvature, 1e-200)
    parts = [inverse[place, place] for _, place in shape.places]
    metric = np.mean([part / max(float(np.sum(part * typical)), 1e-300) for part in parts], axis=0)
    rarity = np.abs(quadratic_forms(rows.x, metric)).clip(max=1e100)
    curvature = np.abs(local.curvature[:, : shape.held + shape.linear]).sum(axis=1)
    leverage = np.minimum(rarity * curvature * weights / max(totals.curvature, 1e-200), 1.0)
    return (leverage + influence + by_weight) / 3 * np.sqrt(rarity.clip(1.0, 1e4))


def with_plain_dispersion(hessian: Array, information: float) -> Array:
    """`hessian` with the dispersion set apart from the coefficients, and given this `information`."""
    hessian = np.pad(hessian[:-1, :-1], (0, 1))
    hessian[-1, -1] = information
    return hessian
