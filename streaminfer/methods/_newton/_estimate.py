"""The reported estimate: the sums, corrected by the reservoir, plus the exact loss of the newest rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array, Block, gram, quadratic_forms, stacked
from streaminfer.inference._rank import whiten
from streaminfer.losses._base import PredictorLoss
from streaminfer.methods._base import Problem
from streaminfer.methods._newton._reservoir import Kept
from streaminfer.methods._newton._solver import Quadratic, Solution, minimise, regular_inverse, starting_point
from streaminfer.methods._newton._state import State, advanced, loss_of, scaled_loss, with_held
from streaminfer.methods._newton._update import proximal_step, solve_with_scale


@dataclass(frozen=True)
class Estimate:
    """A minimiser, and the objective that it minimises: `quadratic` plus the loss of `rows`."""

    state: State
    loss: PredictorLoss
    solution: Solution
    quadratic: Quadratic
    rows: Block
    """The reservoir's rows, then the held ones and the tail, each with its own weight."""
    tail: Block
    kept: Kept | None
    stands_for: Array
    """For each of `rows`, how many rows of the stream it represents."""
    counted: Array
    """For each of `rows`, how many times its exact loss is in the objective."""
    separated: Array | None = None
    """Directions along which the estimate runs to infinity, and those that no row informs."""
    sample_only: bool = False
    """Whether the sums were unusable, and the reservoir alone stands for the folded rows."""

    @property
    def exact(self) -> Block:
        return replace(self.rows, weight=self.rows.weights * self.counted)


def estimate(state: State, tail: Block, problem: Problem) -> Estimate:
    state, tail = advanced(state, tail, problem)
    loss, width = loss_of(problem), problem.width
    reservoir = state.reservoir.thinned(width)
    kept = reservoir.parts[0] if reservoir.parts else None
    rows = with_held(state, tail, width)
    stands_for = counted = np.ones(len(rows))
    quadratic = state.sums.quadratic
    if kept is not None:
        share = reservoir.stands_for(kept)
        stands_for = np.concatenate([share, stands_for])
        # A quadratic loss equals its expansion. A kinked one is too unlike it, row by row, to sample the gap.
        if loss.quadratic or loss.kinked:
            share = np.zeros(len(kept))
        else:
            quadratic = _less_expansions(quadratic, kept, share)
        counted = np.concatenate([share, counted])
        newest, rows = rows, stacked([kept.rows, rows], width)
    result = Estimate(
        state, loss, Solution(state.sums.centre), quadratic, rows, tail, kept, stands_for, counted
    )
    exact = newest if kept is not None and not counted[0] else result.exact

    start = state.sums.centre
    if state.n and not loss.quadratic:
        start = proximal_step(state, tail, problem)[1]
    elif not (loss.quadratic or state.pinned):
        start = starting_point(loss, exact)
    if loss.scaled:
        state, solution = solve_with_scale(state, tail, exact, quadratic, start, problem, 1e-6)
        result = replace(result, state=state, loss=scaled_loss(state, state.n + len(tail), problem))
    else:
        solution = minimise(loss, exact, quadratic, start, problem.constraints, bounded=False)
    result = replace(result, solution=solution)

    if loss.quadratic or loss.kinked:
        return result
    usable = solution.converged and (kept is None or _is_convex(result))
    if loss.counts and (not usable or _may_be_separated(result)):
        result = _without_separated_rows(result, start, problem)
        usable = result.solution.converged and (kept is None or _is_convex(result))
    if usable or kept is None:
        return result
    quadratic = Quadratic.zero(width)
    solution = minimise(result.loss, result.exact, quadratic, start, problem.constraints, bounded=False)
    return replace(result, solution=solution, quadratic=quadratic, sample_only=True)


def _less_expansions(quadratic: Quadratic, kept: Kept, counted: Array) -> Quadratic:
    """`quadratic` without the expansions of the `kept` rows, whose exact loss is to take their place."""
    rows, weights = kept.rows, kept.rows.weights * counted
    first = kept.first + kept.second * (rows.predictor(quadratic.centre) - kept.eta)
    return Quadratic(
        quadratic.centre,
        quadratic.hessian - gram(rows.x, weights * kept.second),
        quadratic.gradient - rows.x.T @ (weights * first),
    )


def _derivatives(result: Estimate, theta: Array) -> tuple[Array, Array]:
    return result.loss.derivatives(result.rows.predictor(theta), result.rows.y)


def _is_convex(result: Estimate) -> bool:
    """Whether the correction left most of the rows' own curvature standing, in every direction."""
    own = gram(result.rows.x, result.exact.weights * _derivatives(result, result.solution.theta)[1])
    basis = whiten(own).basis
    return bool(np.linalg.eigvalsh(basis.T @ result.quadratic.hessian @ basis).min(initial=0.0) > -0.9)


def _perfectly_fitted(result: Estimate, theta: Array) -> Array:
    """The rows whose predictor is on its way to infinity: no residual, and nothing that pins it."""
    first, second = _derivatives(result, theta)
    perfect = (np.abs(first) < 1e-6) & (second < 1e-6)
    if perfect.any():
        weights = result.exact.weights
        inverse = regular_inverse(gram(result.rows.x, weights * second), 1e-14 * len(theta))
        perfect &= quadratic_forms(result.rows.x, inverse) * result.rows.weights.mean() > 1e4
    return perfect


def _may_be_separated(result: Estimate) -> bool:
    """Separated rows that were folded in show as a direction with curvature but next to no residual."""
    sums = result.state.sums
    if result.kept is not None:
        basis = whiten(sums.hessian).basis
        if (
            np.linalg.eigvalsh(basis.T @ sums.score_moment @ basis).min(initial=np.inf)
            < 0.4 * sums.totals.mean_weight
        ):
            return True
    return bool(_perfectly_fitted(result, result.solution.theta).any())


def _without_separated_rows(result: Estimate, start: Array, problem: Problem) -> Estimate:
    """The estimate from the rows that are not perfectly fitted, with the directions that they leave open.

    The reservoir holds the rows that would contradict a separation, since their priority is the highest.
    """
    loss, rows, theta = result.loss, result.rows, result.solution.theta
    if result.kept is not None:
        flat = Quadratic.zero(problem.width)
        theta = minimise(loss, result.exact, flat, start, problem.constraints, bounded=False).theta
    perfect = _perfectly_fitted(result, theta)
    if not perfect.any():
        return result
    rest = replace(result, counted=result.counted * ~perfect)
    whitening = whiten(gram(rows.x, rest.exact.weights))
    quadratic, null = result.quadratic, whitening.null
    if null.shape[1] > whiten(gram(rows.x, result.exact.weights)).null.shape[1]:
        keep = np.eye(problem.width) - null @ (null.T * whitening.scale**2)
        quadratic = Quadratic(quadratic.centre, keep.T @ quadratic.hessian @ keep, quadratic.gradient @ keep)
        rest = replace(rest, quadratic=quadratic, separated=null)
    solution = minimise(loss, rest.exact, quadratic, theta, problem.constraints, bounded=False)
    # Without separation the rows were outliers. They drop out only if the others' fit has them right.
    if rest.separated is None and np.abs(_derivatives(result, solution.theta)[0][perfect]).max() > 1e-6:
        return result
    return replace(rest, solution=solution)
