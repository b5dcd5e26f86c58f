"""Damped Newton on a quadratic plus the exact loss of some rows."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from streaminfer._block import Array, Block, dense, gram, is_positive_definite
from streaminfer._loops import in_c
from streaminfer.constraints._base import BoundConstraints
from streaminfer.families._base import Family
from streaminfer.families._links import IDENTITY, LOG, Probability

_MOST_STEPS = 120
# A fall in the loss, for a row of weight one, that is still well above the rounding error of a block's loss.
_SPENT = 1e-8


@dataclass(frozen=True)
class Quadratic:
    """`gradient' d + d' hessian d / 2`, where `d = theta - centre`."""

    centre: Array
    hessian: Array
    gradient: Array

    @staticmethod
    def zero(width: int) -> Quadratic:
        return Quadratic(np.zeros(width), np.zeros((width, width)), np.zeros(width))

    def slope(self, theta: Array) -> Array:
        return self.gradient + self.hessian @ (theta - self.centre)

    def with_ridge(self, ridge: Array) -> Quadratic:
        """Plus `ridge @ theta**2 / 2`."""
        hessian = self.hessian.copy()
        hessian.reshape(-1)[:: len(ridge) + 1] += ridge
        return Quadratic(self.centre, hessian, self.gradient + ridge * self.centre)


@dataclass(frozen=True)
class Solution:
    theta: Array
    converged: bool = True
    feasible: bool = True


def _conditioned(hessian: Array, jitter: float) -> tuple[Array, Array]:
    """The matrix with a unit diagonal, made regular, and the scale that was divided out."""
    diagonal = hessian.diagonal()
    scale = np.sqrt(np.where(diagonal > 1e-200, diagonal, 1.0))
    unit = hessian / scale / scale[:, None]
    unit.flat[:: len(unit) + 1] = 1.0 + jitter
    return unit, scale


def regular_inverse(hessian: Array, jitter: float = 1e-12) -> Array:
    """The inverse of a positive semi-definite matrix, large but finite in its null directions."""
    if 0 < len(hessian) <= 256 and (compiled := in_c("cholesky_inverse")):
        inverse = np.empty(hessian.shape)
        if compiled(np.ascontiguousarray(hessian, np.float64), jitter, inverse):
            return inverse
    unit, scale = _conditioned(hessian, jitter)
    if (factor := _large_factor(unit)) is not None:
        from scipy.linalg import lapack

        triangle = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        return (triangle.T + np.tril(triangle, -1)) / scale / scale[:, None]
    return np.linalg.inv(unit) / scale / scale[:, None]


def _large_factor(unit: Array) -> Array | None:
    """The Cholesky factor of a matrix that has one, and is large enough to repay importing SciPy."""
    if len(unit) < 150:
        return None
    from scipy.linalg import lapack

    factor, failed = lapack.dpotrf(unit.T, lower=True)
    return None if failed else factor


def restricted(inverse: Array, jacobian: Array) -> Array:
    """An inverse Hessian for steps that leave `jacobian @ theta` as it is."""
    pulled = inverse @ jacobian.T
    return inverse - pulled @ regular_inverse(jacobian @ pulled) @ pulled.T


def starting_point(loss: Family, rows: Block) -> Array:
    """Least squares on the link of a tempered target: within a few Newton steps of the answer."""
    weights, target = rows.weights, rows.y
    if loss.link != IDENTITY:
        mean = (weights @ target + 1e-3 * loss.counts * rows.mean_weight) / max(weights.sum(), 1e-300)
        if isinstance(loss.link, Probability):
            target = np.full(len(rows), loss.link.predictor(min(max(mean, 1e-4), 1 - 1e-4)))
        else:
            target = np.log(np.maximum(0.5 * (target + mean), 1e-300))
    return regular_inverse(gram(rows.x, rows.weight), 1e-10) @ (
        rows.x.T @ (weights * (target - rows.offsets))
    )


def minimise(
    loss: Family,
    rows: Block,
    quadratic: Quadratic,
    start: Array,
    constraints: BoundConstraints | None = None,
    *,
    bounded: bool = True,
    tolerance: float = 1e-6,
) -> Solution:
    """Minimise `quadratic` plus the loss of `rows`. Constraints that cannot hold are ignored, and reported.

    Unless `bounded`, the minimum may lie at infinity, and the search ends once the loss stops falling.
    `tolerance` bounds the last step's change of any row's predictor, in the loss's own unit.
    """
    theta, weights = _tamed(loss, rows, quadratic, start), rows.weights
    unit = loss.parameters[1] if loss.scaled else 1.0
    negligible = (
        max(1e-10 * rows.mean_weight, 1e-15 * weights.sum())
        if len(rows) and loss.counts and not bounded
        else 0.0
    )
    hessian, first_gain, may_release = None, None, bounded and loss.counts
    for count in range(_MOST_STEPS):
        eta = rows.predictor(theta)
        first, second = loss.derivatives(eta, rows.y)
        if loss.scaled:
            # Rows far from the fit have no curvature; a trace of the majoriser's keeps the step finite.
            second = second + 1e-3 * np.abs(first) / (np.abs(eta - rows.y) + unit)
        slope = quadratic.slope(theta)
        gradient = slope + rows.x.T @ (weights * first)
        if hessian is None or not loss.quadratic:
            hessian = quadratic.hessian + gram(rows.x, rows.weight if loss.quadratic else weights * second)
        step = (
            newton_step(hessian, gradient)
            if constraints is None
            else _constrained_step(hessian, gradient, theta, constraints)
        )
        if step is None:
            free = minimise(loss, rows, quadratic, start, bounded=bounded, tolerance=tolerance)
            return Solution(free.theta, free.converged, feasible=False)
        with np.errstate(over="ignore", invalid="ignore"):
            gain = float(step @ hessian @ step)
        if not (
            np.isfinite(gain) and (gain >= 0 or loss.quadratic or -gain < 1e-12 * abs(first_gain or 0.0))
        ):
            return Solution(theta, converged=False)
        first_gain = gain if first_gain is None else first_gain
        if loss.quadratic:
            theta = theta + step
            settled = count >= 3 or gain <= 1e-12 * first_gain or tolerance > 1e-3
            if settled and (count == 5 or not _leaves_rounding(rows, theta, gain)):
                return Solution(theta)
            continue

        change = rows.x @ step
        largest = float(np.abs(change).max(initial=0.0)) / unit
        if may_release and largest > 0.3 and gain < _SPENT * rows.mean_weight:
            may_release = False
            if solution := _without_spent_rows(loss, rows, quadratic, theta, constraints, tolerance):
                return solution
        length = (
            1.0
            if loss.scaled
            else min(1.0, 30.0 / max(float(np.abs(change) @ second / (second.sum() + 1e-300)), 1.0))
        )
        if largest > (tolerance if loss.scaled else 0.3):
            y = rows.y
            if loss.scaled:
                # Far from the fit the loss is straight, and a wild target would round its change away.
                reach = np.abs(change) + 1e3 * (unit + np.abs(first))
                y = np.clip(y, eta - reach, eta + reach)
            before = loss.value(eta, y)
            curve = float(step @ quadratic.hessian @ step)
            for _ in range(100):
                # What the loss adds to its tangent may not exceed the model's curvature by much.
                excess = weights @ (loss.value(eta + length * change, y) - before - length * first * change)
                if excess + 0.5 * length**2 * curve <= 0.9 * length * gain or length * largest <= tolerance:
                    break
                length *= 0.3
        theta = theta + length * step
        if largest <= tolerance or gain <= negligible or (loss.scaled and length * largest <= tolerance):
            return Solution(theta)
    return Solution(theta, converged=False)


def _leaves_rounding(rows: Block, theta: Array, gain: float) -> bool:
    """Whether a least squares step was so long that its rounding error may show in the residuals."""
    return bool(len(rows) and gain > 1e16 * (rows.weights @ (rows.predictor(theta) - rows.y) ** 2))


def _without_spent_rows(
    loss: Family,
    rows: Block,
    quadratic: Quadratic,
    theta: Array,
    constraints: BoundConstraints | None,
    tolerance: float,
) -> Solution | None:
    """The minimum without the rows that have no loss left at `theta`, if they have none there either.

    Such a row with a wild value still has most of the curvature, so Newton's steps only creep away from it.
    """

    def spent_at(point: Array) -> Array:
        first, second = loss.derivatives(rows.predictor(point), rows.y)
        return np.abs(first) + second < 100 * _SPENT

    spent = spent_at(theta)
    while spent.any():
        rest = rows[np.flatnonzero(~spent)]
        solution = minimise(loss, rest, quadratic, theta, constraints, tolerance=tolerance)
        if (still := spent_at(solution.theta))[spent].all():
            return solution
        spent &= still
    return None


def _tamed(loss: Family, rows: Block, quadratic: Quadratic, theta: Array) -> Array:
    """`theta`, moved so that no row sits far up an exponential, down which Newton walks one unit a step."""
    if loss.link != LOG or not len(rows):
        return theta
    target, metric = np.log(rows.y + 0.5 * loss.counts), None
    for _ in range(30):
        excess = (rows.predictor(theta) - target) * (rows.weights > 0)
        worst = int(excess.argmax() if loss.counts else excess.argmin())
        if excess[worst] * (1 if loss.counts else -1) < 20:
            break
        metric = regular_inverse(quadratic.hessian, 1e-6) if metric is None else metric
        x = dense(rows.x[worst : worst + 1])[0]
        if not x.any():
            break
        theta = theta - metric @ x * (excess[worst] / (x @ metric @ x))
    return theta


def newton_step(hessian: Array, gradient: Array) -> Array:
    unit, scale = _conditioned(hessian, 1e-13 * len(hessian))
    if (factor := _large_factor(unit)) is not None:
        from scipy.linalg import lapack

        return -lapack.dpotrs(factor, gradient / scale, lower=True)[0] / scale
    try:
        return -np.linalg.solve(unit, gradient / scale) / scale
    except np.linalg.LinAlgError:
        return np.full(len(gradient), np.nan)


def _constrained_step(
    hessian: Array, gradient: Array, theta: Array, constraints: BoundConstraints
) -> Array | None:
    """None if the constraints cannot hold."""
    from streaminfer.constraints._solve import minimise_quadratic

    unit, scale = _conditioned(hessian, 1e-11)
    if not is_positive_definite(unit):
        return np.full(len(theta), np.nan)
    solution = minimise_quadratic(unit * scale * scale[:, None], gradient, theta, constraints)
    return solution.theta - theta if solution.feasible else None
