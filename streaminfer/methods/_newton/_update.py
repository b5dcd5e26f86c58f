"""One block's step: move the estimate, then fold the block into the sums there."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block, quadratic_forms
from streaminfer.losses._base import PredictorLoss
from streaminfer.methods._base import Problem
from streaminfer.methods._newton._reservoir import Kept, draws
from streaminfer.methods._newton._solver import Quadratic, Solution, minimise, regular_inverse, starting_point
from streaminfer.methods._newton._state import State, advanced, loss_of, scaled_loss, with_held, with_spread
from streaminfer.methods._newton._sums import Sums

# The prior precision of a coefficient times its column's size. It keeps the estimates at which rows are
# folded in finite under early separation, and is no part of the reported estimate.
_RIDGE = 0.1
# Once the sums outweigh a block this many times, one Newton step is as good as a full solve.
_STEADY = 4
# A row of a kinked loss is held while fewer than about this many rows inform its predictor.
_HOLD_BELOW = 400
_MOST_HELD = 4096


def ridge_of(state: State, loss: PredictorLoss, weight: float) -> Array:
    return state.sizes**2 * (_RIDGE * weight if loss.counts else 0.0)


def with_sizes(state: State, block: Block) -> State:
    """The state with a size, the geometric mean, for each column that `block` is the first to fill."""
    new = np.flatnonzero(state.sizes == 0)
    if not len(new):
        return state
    x = abs(block.x[:, new])
    if isinstance(x, np.ndarray):
        counts, logs = (x > 0).sum(axis=0), np.log(np.where(x > 0, x, 1.0)).sum(axis=0)
    else:
        columns, values = x.indices[x.data > 0], x.data[x.data > 0]
        counts, logs = (np.bincount(columns, w, len(new)) for w in (None, np.log(values)))
    sizes = state.sizes.copy()
    sizes[new] = np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), 0.0)
    return replace(state, sizes=sizes)


def solve_with_scale(
    state: State,
    block: Block,
    rows: Block,
    quadratic: Quadratic,
    start: Array,
    problem: Problem,
    tolerance: float,
) -> tuple[State, Solution]:
    """Minimise over `rows`, and count the spread of the new ones among them, `block`, at the minimum.

    A scaled loss and its scale depend on each other, so the two are updated in turn until they agree.
    """
    n, solution = state.n + len(block), Solution(start)
    after = with_spread(state, block, start, problem)
    for _ in range(60):
        loss = scaled_loss(after, n, problem)
        solution = minimise(loss, rows, quadratic, solution.theta, problem.constraints, tolerance=tolerance)
        before, after = after, with_spread(state, block, solution.theta, problem)
        change = abs(scaled_loss(after, n, problem).parameters[1] / loss.parameters[1] - 1)
        # A bandwidth need only be about right; Huber's scale is part of what is estimated.
        if change <= (0.2 if loss.kinked else 10 * tolerance):
            break
    return before, solution


def proximal_step(
    state: State, block: Block, problem: Problem, tolerance: float = 1e-2
) -> tuple[State, Array]:
    """The minimiser of the sums plus the exact loss of `block`, which must be `advanced` with the state."""
    state = with_sizes(state, block)
    loss, sums = loss_of(problem), state.sums
    rows = with_held(state, block, problem.width)
    start = sums.centre if state.n or state.pinned or loss.quadratic else starting_point(loss, rows)
    weight = sums.totals.mean_weight if sums.totals.weight or not len(rows) else float(rows.weights.mean())
    quadratic = sums.quadratic.with_ridge(ridge_of(state, loss, weight))
    state, solution = solve_with_scale(state, block, rows, quadratic, start, problem, tolerance)
    return state, solution.theta


def update(state: State, block: Block, problem: Problem) -> State:
    state, block = advanced(state, block, problem)
    loss, totals = loss_of(problem), state.sums.totals
    if state.pinned:
        state = with_spread(with_sizes(state, block), block, state.sums.centre, problem)
        return _fold(
            state, block, loss if state.pinned_scale is None else loss.at(state.pinned_scale), problem
        )
    weight = len(block) if block.weight is None else block.weight.sum()
    if totals.weight > _STEADY * weight and not loss.scaled and problem.constraints is None:
        with np.errstate(over="ignore", invalid="ignore"):
            if quick := _fold_then_step(state, block, loss):
                return quick
    state, theta = proximal_step(state, block, problem)
    state = replace(state, sums=state.sums.moved(theta))
    return _fold(state, block, scaled_loss(state, state.n + len(block), problem), problem)


def _derivatives(loss: PredictorLoss, rows: Block, theta: Array) -> tuple[Array, Array, Array | None]:
    eta = rows.predictor(theta)
    return (eta, eta - rows.y, None) if loss.quadratic else (eta, *loss.steady_derivatives(eta, rows.y))


def _fold_then_step(state: State, block: Block, loss: PredictorLoss) -> State | None:
    """Fold at the old estimate and take one Newton step; None if the block moves the estimate too far."""
    old = state.sums
    eta, first, second = _derivatives(loss, block, old.centre)
    part = old.of_rows(block, first, second)
    sums = old + part
    if not part.totals.curvature < 1e3 * old.totals.curvature or (
        not state.sizes.all() and part.hessian.diagonal()[state.sizes == 0].any()
    ):
        return None
    quadratic = sums.quadratic
    if loss.counts:
        quadratic = quadratic.with_ridge(ridge_of(state, loss, old.totals.mean_weight))
    inverse = regular_inverse(quadratic.hessian)
    step = -(inverse @ quadratic.gradient)
    if not -(step @ quadratic.gradient) < old.totals.dispersion * (len(step) + 10):
        return None
    if not loss.quadratic and not np.abs(block.x @ step).max() < 0.5:
        return None
    return _recorded(state, block, block, eta, first, second, part, sums.moved(old.centre + step), inverse)


def _fold(state: State, block: Block, loss: PredictorLoss, problem: Problem) -> State:
    """Fold `block` in at the state's centre."""
    old, rows = state.sums, with_held(state, block, problem.width)
    eta, first, second = _derivatives(loss, rows, old.centre)
    part = old.of_rows(rows, first, second)
    sums = old + part
    inverse = regular_inverse(sums.hessian + np.diag(ridge_of(state, loss, sums.totals.mean_weight)))
    if not loss.kinked:
        return _recorded(state, block, rows, eta, first, second, part, sums, inverse)

    # A predictor's variance, against the noise of one row near the fit, counts the rows that inform it.
    doubt = (
        quadratic_forms(rows.x, regular_inverse(sums.score_moment))
        * rows.weights
        * sums.totals.mean_weight
        / 4
    )
    limit = max(1 / _HOLD_BELOW, np.sort(doubt)[-_MOST_HELD - 1] if len(rows) > _MOST_HELD else 0.0)
    hold, go = np.flatnonzero(doubt > limit), np.flatnonzero(doubt <= limit)
    batches = state.batches.added(block.x, block.weights * first[-len(block) :])
    state = replace(state, held=rows[hold] if len(hold) else None)
    assert second is not None
    part = old.of_rows(rows[go], first[go], second[go])
    state = _recorded(state, block, rows[go], eta[go], first[go], second[go], part, old + part, inverse)
    return replace(state, batches=batches)


def _recorded(
    state: State,
    block: Block,
    rows: Block,
    eta: Array,
    first: Array,
    second: Array | None,
    part: Sums,
    sums: Sums,
    inverse: Array,
) -> State:
    """The state after `block`, for which `rows` were folded in as `part`, giving `sums`."""
    n, width = state.n + len(block), len(inverse)
    if not part.totals.weight:
        return replace(state, sums=sums, n=n)
    share = part.totals.weight / sums.totals.weight
    score = first if rows.weight is None else rows.weight * first

    # Leverage costs as much as the sums do, so it is taken as even until a block suggests otherwise.
    careful_until = state.careful_until
    even = width * share / len(rows)
    surprise = score * score * (sums.totals.weight / max(sums.totals.squared_score, 1e-300))
    novel = np.einsum("ij,ij->i", inverse, part.hessian).max() > 3 * share
    if novel or state.n < careful_until or share > 0.3:
        spread = np.maximum(quadratic_forms(rows.x, inverse), 0.0)
        leverage = spread * rows.weights * (1.0 if second is None else second)
        priority = (
            leverage
            + spread * surprise * (sums.totals.curvature / sums.totals.weight)
            + even * rows.weights / rows.weights.mean()
        ) / 3
        if leverage.max() > 30 * even:
            careful_until = 2 * n
    else:
        priority = (2 * rows.weights / rows.weights.mean() if rows.weight is not None else 2.0) + surprise * (
            len(rows) / part.totals.weight
        )
        priority *= even / 3

    reservoir, key = state.reservoir, priority / draws(state.n, len(rows))
    chosen = np.flatnonzero(key > reservoir.threshold)
    if len(chosen):
        curvature = np.ones(len(chosen)) if second is None else second[chosen]
        kept = Kept(rows[chosen], eta[chosen], first[chosen], curvature, priority[chosen], key[chosen])
        reservoir = reservoir.added(kept, width)
    return State(
        sums,
        reservoir,
        state.batches.added(rows.x, score, part.gradient),
        state.sizes,
        n,
        state.exposure + share * (not state.pinned),
        careful_until,
        state.held,
        state.spread,
        state.pinned,
        state.pinned_scale,
    )
