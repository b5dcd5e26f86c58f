"""The reported estimate, and what is done when its objective has no plain minimum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array, Block, quadratic_forms
from streaminfer.families._base import Family
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._newton._objective import Objective, concave_directions, objective_of
from streaminfer.methods._newton._solver import Quadratic, Solution, minimise, regular_inverse, starting_point
from streaminfer.methods._newton._state import NewtonState, advanced, pinned_at
from streaminfer.methods._newton._update import proximal_step


@dataclass(frozen=True)
class Estimate:
    state: NewtonState
    tail: Block
    loss: Family
    objective: Objective
    solution: Solution
    separated: Array | None = None
    """Directions along which the estimate runs to infinity, and those that no row informs."""
    outward: Array | None = None
    """A step along the separated directions after which the separated rows are fitted perfectly."""
    sample_only: Array | None = None
    """Directions along which the sums were of no use, and the reservoir alone stands for the folded rows."""

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        return self.loss.derivatives(self.objective.rows.predictor(theta), self.objective.rows.y)


def estimate(state: NewtonState, tail: Block, problem: Problem) -> Estimate:
    state, tail = advanced(state, tail, problem)
    loss, start = problem.family, state.sums.centre
    objective = objective_of(state, tail, loss, problem.width)
    if state.n and not loss.quadratic:
        start = proximal_step(state, tail, problem)[1]
    elif not (loss.quadratic or state.pinned):
        start = starting_point(loss, objective.exact)
    solution = minimise(loss, objective.exact, objective.quadratic, start, problem.constraints, bounded=False)
    result = Estimate(state, tail, loss, objective, solution)
    if loss.quadratic:
        return result
    if _is_sound(result) and not (loss.counts and _may_be_separated(result)):
        return result

    # The rows alone make a convex problem, whose solution shows what went wrong with the corrected one.
    probe = solution.theta
    if objective.kept is not None:
        flat = Quadratic.zero(problem.width)
        probe = minimise(loss, objective.exact, flat, start, problem.constraints, bounded=False).theta
    if loss.counts:
        result, probe = _without_perfect_rows(result, probe, start, problem)
    for limit in (0.5, 0.2, -np.inf):
        if _is_sound(result) or objective.kept is None:
            break
        directions, metric = concave_directions(result.objective, result.derivatives(probe)[1], limit)
        known = directions if result.sample_only is None else np.hstack([result.sample_only, directions])
        result = replace(result, objective=result.objective.without(directions, metric), sample_only=known)
        result = _solved(result, probe, problem)
    return result


def pin_for_next_pass(state: NewtonState, tail: Block, problem: Problem) -> NewtonState:
    """An empty state that folds rows in at the estimate."""
    result = estimate(state, tail, problem)
    return pinned_at(_past_separated_rows(result), problem)


def _past_separated_rows(result: Estimate) -> Array:
    """The estimate, moved outward until the separated rows have little score for the reservoir to remove."""
    theta, objective = result.solution.theta, result.objective
    if result.outward is None:
        return theta
    weights = objective.rows.weights
    left_out = weights * objective.stands_for * (objective.counted == 0)
    for share in (0.0, *np.geomspace(0.01, 1.0, 20)):
        point = theta + share * result.outward
        if left_out @ np.abs(result.derivatives(point)[0]) < 0.3 * objective.rows.mean_weight:
            break
    return point


def _solved(result: Estimate, start: Array, problem: Problem) -> Estimate:
    """`result` solved again from `start`, where it stays along any separated direction."""
    objective, quadratic = result.objective, result.objective.quadratic
    if result.separated is not None:
        sizes = np.maximum(
            result.objective.hessian_of_rows().diagonal(), result.state.sums.hessian.diagonal()
        )
        pulls = result.separated * np.where(sizes > 0, sizes, 1.0)[:, None]
        spring = 1e-9 * pulls @ regular_inverse(result.separated.T @ pulls) @ pulls.T
        quadratic = Quadratic(start, quadratic.hessian + spring, quadratic.slope(start))
    return replace(
        result,
        solution=minimise(result.loss, objective.exact, quadratic, start, problem.constraints, bounded=False),
    )


def _is_sound(result: Estimate) -> bool:
    """Whether the solver ended at a minimum that keeps a good part of the rows' own curvature."""
    if not result.solution.converged or result.objective.kept is None:
        return result.solution.converged
    return not concave_directions(result.objective, result.derivatives(result.solution.theta)[1], 0.7)[0].size


def _perfectly_fitted(result: Estimate, theta: Array) -> Array:
    """The rows whose predictor is on its way to infinity: no residual, and nothing that pins it."""
    rows, (first, second) = result.objective.rows, result.derivatives(theta)
    perfect = (np.abs(first) < 1e-6) & (second < 1e-6)
    if perfect.any():
        inverse = regular_inverse(result.objective.hessian_of_rows(second), 1e-14 * len(theta))
        perfect &= quadratic_forms(rows.x, inverse) * rows.mean_weight > 1e4
    return perfect


def _may_be_separated(result: Estimate) -> bool:
    """Separated rows that were folded in show as a direction with curvature but next to no residual."""
    sums = result.state.sums
    if result.objective.kept is not None:
        basis = whiten(sums.hessian).basis
        ratios = np.linalg.eigvalsh(basis.T @ sums.score_moment @ basis)
        if ratios.min(initial=np.inf) < 0.4 * sums.totals.mean_weight:
            return True
    return bool(_perfectly_fitted(result, result.solution.theta).any())


def _without_perfect_rows(
    result: Estimate, probe: Array, finite: Array, problem: Problem
) -> tuple[Estimate, Array]:
    """The estimate from the rows that `probe` does not fit perfectly, and a point to solve again from.

    The reservoir holds the rows that would contradict a separation, since their priority is the highest.
    Along a separated direction the estimate is left at that of `finite`.
    """
    perfect = _perfectly_fitted(result, probe)
    if not perfect.any():
        return result, probe
    objective = replace(result.objective, counted=result.objective.counted * ~perfect)
    whitening = whiten(objective.hessian_of_rows())
    null = whitening.null
    if null.shape[1] > whiten(result.objective.hessian_of_rows()).null.shape[1]:
        metric = np.diag(whitening.scale**2)
        outward = null @ (null.T @ metric @ (probe - finite))
        probe = probe - outward
        rest = replace(result, objective=objective.without(null, metric), separated=null, outward=outward)
        return _solved(rest, probe, problem), probe
    # Without separation the rows are outliers. They drop out only if the others' fit has them right.
    rest = _solved(replace(result, objective=objective), probe, problem)
    right = np.abs(result.derivatives(rest.solution.theta)[0][perfect]).max() < 1e-6
    return (rest, rest.solution.theta) if right and rest.solution.converged else (result, probe)
