"""The linear program of quantile regression, by an interior-point method on the rows that matter.

Each residual is split as `above - below`, both positive, and has a dual `share` between 0 and 1: 1 for a row
above the fit and 0 for one below. Mehrotra's predictor and corrector drive `above * (1 - share)` and
`below * share` to zero together (Portnoy and Koenker 1997).
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streaminfer._block import Array, Matrix, gram
from streaminfer.constraints._base import BoundConstraints
from streaminfer.methods._kinked._kink import typical

_MOST_STEPS = 300
# A step that moves a row this many times the largest residual, and lowers the loss, has no end.
_RUNAWAY = 1e3
# A residual this many times the typical one, such as a code for a missing value, would round the others away.
_WILD = 1e8


@dataclass(frozen=True)
class Program:
    """Minimise `slope' d + d' hessian d / 2` plus the weighted check loss of `residuals - x d`, over `d`."""

    x: Matrix
    residuals: Array
    weights: Array
    quantile: float
    slope: Array
    hessian: Array
    origin: Array
    """The constraints are on `origin + d`."""
    constraints: BoundConstraints | None = None

    def loss(self, move: Array) -> float:
        residuals = self.residuals - self.x @ move
        own = self.weights @ (residuals * (self.quantile - (residuals < 0)))
        return float(own + (self.slope + self.hessian @ move / 2) @ move)


class Minimum(NamedTuple):
    move: Array
    share: Array
    bounded: bool = True
    """If not, `move` is far along a direction in which the loss falls for ever."""
    converged: bool = True


def minimum(program: Program, reach: Array | None = None) -> Minimum:
    """`reach` is about how far the fit may move at each row: those beyond it begin as part of the slope."""
    sizes = np.abs(program.residuals)
    if sizes.max(initial=0.0) > (far := _WILD * typical(sizes)):
        # A row that the fit does not reach counts only by its side, so it can be brought nearer.
        found = _minimum(replace(program, residuals=np.clip(program.residuals, -far, far)), reach)
        if found.bounded and found.converged and np.abs(program.x @ found.move)[sizes > far].max() < far / 2:
            return found
    return _minimum(program, reach)


def _minimum(program: Program, reach: Array | None) -> Minimum:
    x, residuals, sizes = program.x, program.residuals, np.abs(program.residuals)
    least, limit = 200 + 20 * x.shape[1], _RUNAWAY * (float(sizes.max(initial=0.0)) or np.inf)
    # It is of all the rows, since those near the fit may leave out a whole group that has moved away.
    design = gram(x, program.weights)
    if reach is None and program.constraints is None:
        return _follow_path(program, design, limit, near=False)
    if reach is None or len(sizes) <= 2 * least:
        return _interior_point(program, design, limit)
    ratios = sizes / np.maximum(reach, 1e-200)
    near = ratios <= max(1.0, np.partition(ratios, least)[least])
    for _ in range(8):
        if near.mean() > 0.7:
            break
        rows, share = np.flatnonzero(near), (residuals > 0).astype(float)
        slope = program.slope + x.T @ (program.weights * ~near * (1 - program.quantile - share))
        part = replace(
            program, x=x[rows], residuals=residuals[rows], weights=program.weights[rows], slope=slope
        )
        found = _interior_point(part, design, limit)
        moves = x @ found.move
        crossed = np.flatnonzero(~near & ((residuals - moves) * residuals < 0))
        if not len(crossed):
            share[rows] = found.share
            return found._replace(share=share)
        # The rows that the fit crossed first, or nearly did, are the likeliest to matter.
        ratios = np.where(~near & (moves * residuals > 0), sizes / np.maximum(np.abs(moves), 1e-200), np.inf)
        count = min(3 * len(crossed), 2 * len(rows), int(np.isfinite(ratios).sum()))
        near[np.argpartition(ratios, count - 1)[:count]] = True
    return _interior_point(program, design, limit)


def _interior_point(program: Program, design: Array, limit: float) -> Minimum:
    """From a start that takes the fit to be near, which is quicker; if that fails, from one that does not."""
    found = _follow_path(program, design, limit, near=True)
    return found if found.converged else _follow_path(program, design, limit, near=False)


def _start(program: Program, unit: float, near: bool) -> tuple[Array, Array, Array, Array]:
    """Each row's `above`, `below`, `share` and `1 - share`."""
    residuals, tau = program.residuals, program.quantile
    if not near:
        # Without a slope, these shares meet the dual's equations, and so no step can run away.
        margin = max(float(np.average(np.abs(residuals), weights=program.weights)), unit)
        above, below = np.maximum(residuals, 0.0) + margin, np.maximum(-residuals, 0.0) + margin
        return above, below, np.full(len(residuals), 1 - tau), np.full(len(residuals), tau)
    gap = unit * max(min(tau, 1 - tau), 0.05)
    root = np.hypot(residuals, 2 * gap)
    lesser, greater = gap + 2 * gap**2 / (root + np.abs(residuals)), gap + (root + np.abs(residuals)) / 2
    above, below = np.where(residuals > 0, greater, lesser), np.where(residuals > 0, lesser, greater)
    return above, below, gap / below, gap / above


def _follow_path(program: Program, design: Array, limit: float, near: bool) -> Minimum:
    x, weights, tau, constraints = program.x, program.weights, program.quantile, program.constraints
    residuals, move, total = program.residuals, np.zeros(x.shape[1]), weights.sum()
    unit = typical(np.abs(residuals)) or 1.0
    rounding = 1e-15 * unit
    # A faint spring keeps the steps finite where the loss has no minimum.
    spring = program.hessian + design * (1e-4 * min(tau, 1 - tau) / len(weights) / max(limit, unit))
    above, below, share, rest = _start(program, unit, near)
    gap, unmet = float(weights @ (above * rest + below * share)) / (2 * total), 1.0
    together = constraints is not None or bool(program.hessian.any())
    tolerance = 1e-10 if constraints is None else 1e-8

    for _ in range(_MOST_STEPS):
        stiffness = 1 / (above / rest + below / share)
        solve = _newton(gram(x, weights * stiffness) + spring, program.origin + move, constraints)
        slope, score = program.slope + spring @ move, share - (1 - tau)
        aim_above: Array | float = 0.0
        aim_below: Array | float = 0.0
        for corrector in (False, True):
            target = residuals - aim_above / rest + aim_below / share
            step = solve(slope - x.T @ (weights * (score + stiffness * target)))
            if step is None:
                if constraints is None:
                    return Minimum(move, share, converged=False)
                return _interior_point(replace(program, constraints=None), design, limit)
            moves = x @ step
            shift = stiffness * (target - moves)
            rise, fall = (
                (aim_above + above * shift) / rest - above,
                (aim_below - below * shift) / share - below,
            )
            primal = 1 / max(1.0, -1.0005 * min((rise / above).min(), (fall / below).min()))
            dual = 1 / max(1.0, -1.0005 * (shift / share).min(), 1.0005 * (shift / rest).max())
            if together:
                primal = dual = min(primal, dual)
            after = (above + primal * rise) * (rest - dual * shift) + (below + primal * fall) * (
                share + dual * shift
            )
            reached = weights @ after / (2 * total)
            if not corrector:
                aim = gap * min(max((reached / gap) ** 3, 1e-4), 1.0)
                # After a short predictor, its second-order term is a poor guide.
                trust = min(1.0, 10 * min(primal, dual))
                aim_above, aim_below = aim + trust * rise * shift, aim - trust * fall * shift
        assert step is not None
        move, residuals, gap = move + primal * step, residuals - primal * moves, reached
        above, below = above + primal * rise, below + primal * fall
        share, rest, unmet = share + dual * shift, rest - dual * shift, unmet * (1 - dual)
        if np.abs(residuals).max() > limit:
            if program.loss(1.01 * move) < program.loss(move) < program.loss(0 * move):
                return Minimum(move, share, bounded=False)
            if near:
                return Minimum(move, share, converged=False)
        if gap < tolerance * unit and unmet < 1e-8:
            # A poor start overstates the size of a residual, so it is measured again.
            unit = typical(np.abs(residuals) * (np.minimum(share, rest) < 1e-4)) or unit
            if gap < max(10 * tolerance * unit, rounding):
                return Minimum(move, share)
        if gap < 1e-15 * rounding:
            break
    return Minimum(move, share, converged=bool(gap < 1e-6 * unit and unmet < 1e-4))


def _newton(
    hessian: Array, theta: Array, constraints: BoundConstraints | None
) -> Callable[[Array], Array | None]:
    """Gives the Newton step from `theta` for a gradient, or None if there is none."""
    from scipy.linalg import lapack

    diagonal = hessian.diagonal()
    scale = np.sqrt(np.where(diagonal > 1e-200, diagonal, 1.0))
    unit = hessian / scale / scale[:, None]
    for jitter in (1e-14 * len(unit) if constraints is None else 1e-11, 1e-9, 1e-5):
        np.fill_diagonal(unit, 1.0 + jitter)
        factor, failed = lapack.dpotrf(unit, lower=True)
        if not failed:
            break
    if failed or not np.isfinite(factor).all():
        return lambda gradient: None
    if constraints is None:
        return lambda gradient: -lapack.dpotrs(factor, gradient / scale, lower=True)[0] / scale
    return functools.partial(_constrained_step, unit * scale * scale[:, None], theta, constraints)


def _constrained_step(
    hessian: Array, theta: Array, constraints: BoundConstraints, gradient: Array
) -> Array | None:
    from streaminfer.constraints._solve import minimise_quadratic

    solution = minimise_quadratic(hessian, gradient, theta, constraints)
    return solution.theta - theta if solution.feasible else None
