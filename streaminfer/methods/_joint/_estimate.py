"""The reported estimate: the sums, corrected by the reservoir, plus the newest rows' exact loss."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from streaminfer._block import Array, Block, stacked
from streaminfer.families._joint import Local
from streaminfer.inference._rank import Whitening, whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._joint._solver import minimise
from streaminfer.methods._joint._state import JointState, advanced, parts_of, unpacked
from streaminfer.methods._joint._update import proximal_step
from streaminfer.methods._newton._objective import Objective, concave_against
from streaminfer.methods._newton._solver import Quadratic, Solution
from streaminfer.methods._newton._state import pinned_at
from streaminfer.methods._predictors import Predictors

# An outcome with a smaller probability than this may be on its way to being impossible.
_SPENT = 1e-6


@dataclass(frozen=True)
class Estimate:
    state: JointState
    tail: Block
    objective: Objective
    solution: Solution
    local: Local
    """Of the objective's rows, at the solution."""
    design: Whitening
    """Its null directions are those that no row informs."""
    informed: Whitening
    """Its null directions are those, and the ones along which the estimate runs to infinity."""
    sample_only: Array
    """Directions along which the sums were of no use, and the reservoir alone stands for the folded rows."""

    @property
    def finite(self) -> Array:
        """The estimate, but left at the sums' centre along the directions that `informed` lacks."""
        null, theta = self.informed.null, self.solution.theta
        return theta - null @ (null.T @ (self.informed.scale**2 * (theta - self.state.newton.sums.centre)))


def estimate(state: JointState, tail: Block, problem: Problem) -> Estimate:
    state, tail = advanced(state, tail, problem)
    loss, shape = parts_of(problem)
    objective = _objective(state, tail, shape)
    rows, exact = objective.rows, objective.exact
    start = proximal_step(state.newton, tail, problem)[1]

    # The rows alone have a likelihood, whose maximum shows which directions run to infinity.
    probe = minimise(loss, shape, exact, Quadratic.zero(shape.width), start)
    eta, present = shape.at(rows, probe.theta), 1.0 * (rows.weights > 0)
    design, informed = (
        whiten(shape.hessian(rows.x, loss.pattern(eta, rows.y, spent), present)) for spent in (0.0, _SPENT)
    )
    metric = np.diag(informed.scale**2)
    objective = objective.without(informed.null, metric)
    pulls = metric @ informed.null
    spring = (rows.mean_weight or 1.0) * pulls @ pulls.T

    def own_hessian(local: Local) -> Array:
        return shape.hessian(rows.x, local, exact.weights) + spring

    solution, sample_only = probe, np.zeros((shape.width, 0))
    at_probe = local = loss.local(eta, rows.y)
    for limit in (0.5, 0.2, -np.inf, None) if objective.kept is not None else ():
        quadratic = objective.quadratic
        held = Quadratic(probe.theta, quadratic.hessian + spring, quadratic.slope(probe.theta))
        solution = minimise(loss, shape, exact, held, probe.theta)
        local = loss.local(shape.at(rows, solution.theta), rows.y)
        sound = solution.converged and not concave_against(quadratic, own_hessian(local), 0.7).size
        if sound or limit is None:
            break
        own = own_hessian(at_probe)
        directions = concave_against(quadratic, own, limit)
        objective, sample_only = objective.without(directions, own), np.hstack([sample_only, directions])
    return Estimate(state, tail, objective, solution, local, design, informed, sample_only)


def _objective(state: JointState, tail: Block, shape: Predictors) -> Objective:
    reservoir, quadratic = state.newton.reservoir.thinned(shape.columns), state.newton.sums.quadratic
    ones = np.ones(len(tail))
    if not reservoir.parts:
        return Objective(quadratic, tail, None, ones, ones)
    (kept,) = reservoir.parts
    stands_for, old = reservoir.stands_for(kept), unpacked(kept)
    weights = kept.rows.weights * stands_for
    first = old.first + old.bent(shape.at(kept.rows, quadratic.centre) - kept.eta)
    quadratic = replace(
        quadratic,
        hessian=quadratic.hessian - shape.hessian(kept.rows.x, old, weights),
        gradient=quadratic.gradient - shape.gradient(kept.rows.x, first, weights),
    )
    stands_for = np.r_[stands_for, ones]
    return Objective(quadratic, stacked([kept.rows, tail], shape.columns), kept, stands_for, stands_for)


def pin_for_next_pass(state: JointState, tail: Block, problem: Problem) -> JointState:
    """An empty state that folds rows in at the estimate."""
    return JointState(parts_of(problem)[1], pinned_at(estimate(state, tail, problem).solution.theta, problem))
