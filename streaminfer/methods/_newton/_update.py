"""One block's step: move the estimate, then fold the block into the sums there."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streaminfer._block import Array, Block, written_out
from streaminfer.covariance._expansion import Expansion, expand
from streaminfer.families._base import Family
from streaminfer.methods._base import Problem
from streaminfer.methods._newton._drawing import priorities
from streaminfer.methods._newton._losses import Losses
from streaminfer.methods._newton._solver import Quadratic, Solution, minimise, regular_inverse, starting_point
from streaminfer.methods._newton._state import NewtonState, advanced, losses_of
from streaminfer.methods._newton._sums import FoldedSums

# The prior precision of a coefficient times its column's size. It keeps the estimates at which rows are
# folded in finite under early separation, and is no part of the reported estimate.
_RIDGE = 0.1
# Beyond this coefficient times its column's size, the ridge gives way, as a heavy-tailed prior does. Or it
# would hold a steep fit far from where the rows put it.
_LARGE_EFFECT = 10.0
# Without events nothing separates, and a ridge need only pick one answer while rows are fewer than terms.
_FAINT_RIDGE = 1e-7
# Once the sums outweigh a block this many times, one Newton step is as good as a full solve.
_STEADY = 4


def ridge_of(state: NewtonState, problem: Problem, weight: float, theta: Array | None = None) -> Array:
    """The ridge for an estimate near `theta`, which by default is the state's own."""
    if problem.family.counts:
        effects = state.sizes * (state.sums.centre if theta is None else theta)
        excess = np.minimum(np.maximum(np.abs(effects) / _LARGE_EFFECT, 1.0), 100.0)
        return state.sizes**2 * (_RIDGE * weight) / (excess * excess) ** 2
    ridge = state.sizes**2 * (_FAINT_RIDGE * weight)
    if problem.constant is not None:
        ridge[problem.constant] = 0.0
    return ridge


def with_sizes(state: NewtonState, block: Block) -> NewtonState:
    return state if state.sizes.all() else replace(state, sizes=column_sizes(state.sizes, block))


def column_sizes(sizes: Array, block: Block) -> Array:
    """`sizes` with one, the geometric mean, for each column that `block` is the first to fill."""
    new = np.flatnonzero(sizes == 0)
    if not len(new):
        return sizes
    x = block.x[::16][:, new]
    if not (isinstance(x, np.ndarray) and len(x) > 100 and x.any(axis=0).all()):
        x = written_out(block.x)[:, new]
    x = abs(x)
    if isinstance(x, np.ndarray):
        counts, logs = (x > 0).sum(axis=0), np.log(np.where(x > 0, x, 1.0)).sum(axis=0)
    else:
        columns, values = x.indices[x.data > 0], x.data[x.data > 0]
        counts, logs = (np.bincount(columns, w, len(new)) for w in (None, np.log(values)))
    sizes = sizes.copy()
    sizes[new] = np.where(counts > 0, np.exp(logs / np.maximum(counts, 1)), 0.0)
    return sizes


def proximal_step(
    state: NewtonState, block: Block, problem: Problem, tolerance: float = 1e-2
) -> tuple[NewtonState, Array]:
    """The minimiser of the sums plus the exact loss of `block`, which must be `advanced` with the state."""
    state, loss = with_sizes(state, block), problem.family
    start = (
        state.sums.centre
        if state.n or state.pinned or state.pilot or loss.quadratic
        else starting_point(loss, block)
    )
    solve = partial(minimise, loss, block, constraints=problem.constraints, tolerance=tolerance)
    return state, ridged_minimum(state, block, problem, start, solve)


def ridged_minimum(
    state: NewtonState,
    block: Block,
    problem: Problem,
    start: Array,
    solve: Callable[[Quadratic, Array], Solution],
) -> Array:
    """`solve` minimises the loss of `block` plus a quadratic, which is the sums and the ridge."""
    sums = state.sums
    if state.pilot is not None:
        sums += state.pilot.widened(problem.width).moved(sums.centre)
    weight = sums.totals.mean_weight if sums.totals.weight or not len(block) else block.mean_weight
    ridge = ridge_of(state, problem, weight)
    for _ in range(10):
        solution = solve(sums.quadratic.with_ridge(ridge), start)
        start, used, ridge = solution.theta, ridge, ridge_of(state, problem, weight, solution.theta)
        if not (ridge < 0.8 * used).any():
            break
    return start


def update(state: NewtonState, block: Block, problem: Problem) -> NewtonState:
    state, block = advanced(state, block, problem)
    loss, totals = problem.family, state.sums.totals
    if state.pinned:
        return _fold(with_sizes(state, block), block, loss, problem)
    weight = len(block) if block.weight is None else block.weight.sum()
    if state.pilot is not None and totals.weight > state.pilot.totals.weight:
        state = replace(state, pilot=None)
    if (
        totals.weight >= (1 if loss.quadratic else _STEADY) * weight > 0
        and state.pilot is None
        and problem.constraints is None
    ):
        with np.errstate(over="ignore", invalid="ignore"):
            if quick := _fold_then_step(state, block, loss, problem):
                return quick
    state, theta = proximal_step(state, block, problem)
    state = replace(state, sums=state.sums.moved(theta))
    return _fold(state, block, loss, problem)


def _fold_then_step(state: NewtonState, block: Block, loss: Family, problem: Problem) -> NewtonState | None:
    """Fold at the old estimate and take one Newton step; None if the block moves the estimate too far."""
    old, expanded = state.sums, expand(loss, block, state.sums.centre)
    part = old.of_rows(expanded)
    if not part.totals.curvature < 1e3 * old.totals.curvature:
        return None
    if not state.sizes.all() and part.hessian.diagonal()[state.sizes == 0].any():
        return None
    sums = old + part
    quadratic = sums.quadratic
    if loss.counts:
        quadratic = quadratic.with_ridge(ridge_of(state, problem, old.totals.mean_weight))
    inverse = regular_inverse(quadratic.hessian)
    step = inverse @ quadratic.gradient
    if not step @ quadratic.gradient < old.totals.dispersion * (len(step) + 10):
        return None
    if not loss.quadratic and not np.abs(block.x @ step).max() < 0.5:
        return None
    return _recorded(state, expanded, part, sums.moved(old.centre - step), inverse, old, problem)


def _fold(state: NewtonState, block: Block, loss: Family, problem: Problem) -> NewtonState:
    """Fold `block` in at the state's centre."""
    old = state.sums
    expanded = expand(loss, block, old.centre)
    part = old.of_rows(expanded)
    sums = old + part
    inverse = regular_inverse(sums.hessian + np.diag(ridge_of(state, problem, sums.totals.mean_weight)))
    return _recorded(state, expanded, part, sums, inverse, sums, problem)


def _recorded(
    state: NewtonState,
    expanded: Expansion,
    part: FoldedSums,
    sums: FoldedSums,
    inverse: Array,
    basis: FoldedSums,
    problem: Problem,
) -> NewtonState:
    """The state after the rows of `expanded`, which were folded in as `part`, giving `sums`.

    `basis` holds the rows whose estimate they were expanded at.
    """
    n = state.n + len(expanded.rows)
    if not part.totals.weight:
        return replace(state, sums=sums, n=n)
    careful = state.n < state.careful_until or problem.setup.covariance.needs_leverage
    priority = priorities(expanded, part, sums, inverse, careful)
    drawn, uneven = priority.drawn(state.n, state.reservoir.threshold)
    family = problem.family
    losses = None if family.quadratic or family.scaled else losses_of(state)
    return replace(
        state,
        **_exposures(state, part, sums, basis),
        batches=state.batches.add(expanded),
        covariance=None if state.covariance is None else state.covariance.add(expanded),
        sums=sums,
        losses=losses and losses.merge(Losses.of(expanded, family, part.centre)),
        reservoir=state.reservoir.with_rows(expanded, drawn),
        n=n,
        careful_until=2 * n if uneven else state.careful_until,
    )


def exposed(state: NewtonState, part: FoldedSums, sums: FoldedSums, basis: FoldedSums) -> NewtonState:
    """The state with the exposure of `part`; the arguments are those of `_recorded`."""
    return replace(state, **_exposures(state, part, sums, basis))


def _exposures(state: NewtonState, part: FoldedSums, sums: FoldedSums, basis: FoldedSums) -> dict[str, Any]:
    pilot = 0.0 if state.pilot is None else state.pilot.totals.weight
    exposure = part.totals.weight / (basis.totals.weight + pilot) * (not state.pinned)
    shared = exposure * pilot / (sums.totals.weight + pilot)
    return {"exposure": state.exposure + exposure, "shared_exposure": state.shared_exposure + shared}
