"""The mean of the iterates, and the fit that is reported from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from streaminfer._block import Array, padded
from streaminfer._records import record
from streaminfer.constraints._base import BoundConstraints
from streaminfer.constraints._solve import convexified, violation
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Problem
from streaminfer.methods._convergence import far_terms, not_converged
from streaminfer.methods._projected._rule import ProjectedRule
from streaminfer.methods._projected._steps import Iterates, face_of, nearest, pinned

# The variance of the gap between a converged average and the batch fit, at most, as a share of the fit's own.
_GAP_SHARE = 0.6
_LARGEST = 1e100


@record("projected-average")
class Average:
    iterates: Iterates
    mean: Array
    count: int
    """How many rows the mean stands for."""

    @staticmethod
    def starting(theta: Array, count: int, constraints: BoundConstraints) -> Average:
        return Average(Iterates.at(theta, constraints), theta, count)

    def joined(self, iterates: Iterates, count: int) -> Average:
        """With `iterates.theta` counted `count` times."""
        total = self.count + count
        return Average(iterates, self.mean + (iterates.theta - self.mean) * (count / max(total, 1)), total)

    @property
    def is_finite(self) -> bool:
        dual, guard = self.iterates.dual, self.iterates.guard
        parts = self.mean, self.iterates.theta, dual.theta, dual.force, guard.total, [guard.squared_pulls]
        return bool(np.abs(np.concatenate(parts)).max() < _LARGEST)


def constraints_of(problem: Problem) -> BoundConstraints:
    assert problem.constraints is not None
    return problem.constraints


def curvature_at(fit: Fit, problem: Problem) -> Array:
    """What the constraints add to a row's mean Hessian of the Lagrangian."""
    assert fit.constraints is not None
    return constraints_of(problem).hessian(fit.estimate, np.nan_to_num(fit.constraints.multipliers))


def as_published(
    method: ProjectedRule, old: Average | None, k: int, gradient: Callable[[Array], Array], problem: Problem
) -> Average:
    """After the paper's step on the kth row. A step that overflows is not taken."""
    constraints, width = constraints_of(problem), problem.width
    if old is None or len(old.mean) != width or len(old.iterates.manifold) != len(constraints.labels):
        start = old.iterates.theta if old else np.zeros(width) if problem.start is None else problem.start
        old = Average.starting(nearest(padded(start, width), np.eye(width), constraints), 0, constraints)
    with np.errstate(all="ignore"):
        new = old.joined(*method._published_step(old.iterates, k, gradient, constraints))
    return new if new.is_finite else old


def reported(
    method: ProjectedRule,
    batch: Fit,
    mean: Array,
    hessian: Array,
    problem: Problem,
    *,
    same_noise: bool = True,
) -> Fit:
    """The fit at `mean`, given `batch`, that of the rows' quadratic expansions, and a row's mean Hessian.

    `same_noise` is false if the two saw different draws of a random gradient.
    """
    constraints, solved = constraints_of(problem), batch.constraints
    if batch.covariance is None or solved is None:
        return batch
    lagrangian = hessian + curvature_at(batch, problem)
    metric = convexified(lagrangian, np.abs(np.diagonal(hessian)))
    # Early iterates pull the mean off the active constraints, and so does their curvature.
    estimate = nearest(
        mean, metric if method.precondition else np.eye(len(mean)), pinned(constraints, solved.active)
    )
    gap = estimate - batch.estimate
    face, residual = face_of(constraints, estimate, solved.active, metric), lagrangian @ gap
    residual -= residual @ face.inverse @ constraints.jacobian(estimate)[face.rows]
    feasibility = float(violation(constraints.value(estimate), constraints.equality).max())
    solved = replace(solved, feasibility=feasibility, stationarity=float(np.abs(residual).max()))
    fit = method._with_covariance(replace(batch, estimate=estimate, constraints=solved), constraints)
    if fit.covariance is None:
        return fit

    far = far_terms(fit, batch.estimate, _GAP_SHARE if same_noise else 2.0, problem.transform)
    if solved.limits is not None:
        far &= solved.limits[0] < solved.limits[1]
    if same_noise:
        # The gap vanishes faster than the standard error. Until it has, the interval must allow for it.
        fit = replace(fit, covariance=fit.covariance + np.outer(gap, gap))
    advice = (
        "The rows may be sorted: use the default method." if method.precondition else "Use precondition=True."
    )
    return not_converged(
        fit, f"the iterate is far from the minimum, so there is no interval. {advice}", far, unbounded=far
    )
