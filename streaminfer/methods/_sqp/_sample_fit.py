"""The result on a loss given by callables: the estimate, its interval, and the reasons to give none."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer.constraints._base import BoundConstraints
from streaminfer.constraints._inference import constrained_fit
from streaminfer.constraints._point import Point
from streaminfer.inference._diagnostics import finding
from streaminfer.inference._fit import Finding, Fit
from streaminfer.inference._rank import estimable, whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._convergence import without_interval
from streaminfer.methods._newton._sample_fit import has_negative_curvature
from streaminfer.methods._sqp import _interval
from streaminfer.methods._sqp._geometry import Frame, constraints_of, restore
from streaminfer.methods._sqp._rule import SQPRule
from streaminfer.methods._sqp._samples import SQPSampleState
from streaminfer.methods._sqp._window import EpochSums, windows

_FEW_SAMPLES = 10
_AGREEMENT = 3.0  # In the standard errors of the newest samples.
_FLAT = "the loss has no curvature in this direction, so the samples so far do not identify it."
_SPARSE = "few samples carry the information, so the interval cannot be trusted yet."
_MORE = "Give it more samples, or a start nearer the solution."


def fit(method: SQPRule, state: SQPSampleState, problem: Problem) -> Fit:
    """The fit over the newest samples, and over older ones that agree and narrow the intervals."""
    with np.errstate(all="ignore"):
        fits = (_window_fit(method, state, sums, problem) for sums in windows(state.epochs, state.n))
        newest, converged = next(fits)
        if not converged or newest.covariance is None:
            return newest
        allowed = _AGREEMENT**2 * newest.covariance.diagonal() + 1e-18 * (1 + newest.estimate**2)
        agreeing = [newest]
        for longer, _ in fits:
            moved = (longer.estimate - newest.estimate) ** 2 > allowed
            if longer.covariance is None or (moved & ~_hidden(newest, problem)).any():
                break
            agreeing.append(longer)
    return min(agreeing, key=_volume)


def _hidden(result: Fit, problem: Problem) -> Array:
    """The parameters that the samples do not identify."""
    return ~estimable(problem.transform, result.null, result.scale)


def _volume(result: Fit) -> float:
    """The logarithm of the product of the variances."""
    assert result.covariance is not None
    return float(np.log(np.maximum(result.covariance.diagonal(), 1e-40)).sum())


def _window_fit(
    method: SQPRule, state: SQPSampleState, sums: EpochSums, problem: Problem
) -> tuple[Fit, bool]:
    constraints, iterate = constraints_of(problem), state.iterate
    point = {"average": sums.theta / sums.count, "last": iterate.theta, "random": state.drawn}[method.output]
    theta = restore(constraints, point, iterate.scale)
    result = _sandwich(sums, theta, problem)
    converged = result.covariance is not None
    if converged:
        gap = _gap(sums, theta, problem)
        known = ~_hidden(result, problem)
        far = _interval.unconverged(method, result, gap, sums.count, iterate.clock, problem.transform)
        if method.output != "average":
            far |= _travelling(
                sums, restore(constraints, sums.theta / sums.count, iterate.scale), result, problem
            )
        early = sums.count < 2 * (_FEW_SAMPLES + problem.width) or iterate.clock <= 1
        converged = not (early or (known & far).any() or _infeasible(sums, point, result, constraints))
        if converged:
            result = replace(result, findings=(*result.findings, *_sparse(sums, result)))
            dual = iterate.multipliers
            result = _interval.with_interval(
                method, result, gap, sums.count, iterate.clock, iterate.sketch_error, dual
            )
        else:
            result = without_interval(result, _interval.not_converged(_MORE))
    if result.covariance is None:
        result = replace(result, findings=tuple({f.code: f for f in result.findings}.values()))
        if method.output != "average":
            result = _as_it_stands(result, sums, point, problem)
    return replace(result, running_mean=method.output == "average"), converged


def _sandwich(sums: EpochSums, theta: Array, problem: Problem) -> Fit:
    noise = sums.score_moment - np.outer(sums.gradient, sums.gradient) / sums.count
    if problem.constraints is not None:
        result = constrained_fit(
            theta, sums.hessian, noise, sums.gradient_at(theta), sums.count, problem, centred=True
        )
    elif has_negative_curvature(sums.hessian):
        return Fit(theta, None, findings=(_interval.not_converged("The loss curves downwards there."),))
    else:
        whitening = whiten(sums.hessian)
        result = Fit(theta, whitening.inverse @ noise @ whitening.inverse, whitening.null, whitening.scale)
    lost = _hidden(result, problem)
    return replace(result, findings=(*result.findings, *finding("unidentified", _FLAT, lost)))


def _gap(sums: EpochSums, theta: Array, problem: Problem) -> Array:
    """Minus the Newton step from `theta` along the constraints."""
    gradient = sums.gradient_at(theta)
    if problem.constraints is None:
        return whiten(sums.hessian).inverse @ gradient
    point = Point.at(theta, sums.hessian, gradient, problem.constraints, None, None)
    multipliers = Frame(point.jacobian / point.scale).multipliers(gradient / point.scale)
    basis = point.local(np.arange(len(multipliers)), multipliers).basis
    return basis @ (gradient @ basis)


def _travelling(sums: EpochSums, mean: Array, result: Fit, problem: Problem) -> Array:
    """The parameters in which the iterates' `mean` is far off: one of them may be near only by chance."""
    assert result.covariance is not None
    allowed = max(_AGREEMENT**2, sums.count / 4) * result.covariance.diagonal() + 1e-12 * (1 + mean**2)
    far = _gap(sums, mean, problem) ** 2 > allowed
    return far if result.constraints is None else far & ~result.constraints.fixed


def _infeasible(sums: EpochSums, point: Array, result: Fit, constraints: BoundConstraints) -> bool:
    """Whether no feasible point was found as near to the iterate, `point`, as one sample's noise reaches."""
    assert result.covariance is not None
    theta, offset = result.estimate, point - result.estimate
    sizes = np.abs(constraints.jacobian(theta)) @ np.abs(theta)
    reach = sums.count * abs(np.trace(result.covariance)) + 1e-12 * (1 + theta @ theta)
    return not (offset @ offset <= reach and (np.abs(constraints.value(theta)) <= 1e-8 * (1 + sizes)).all())


def _as_it_stands(result: Fit, sums: EpochSums, point: Array, problem: Problem) -> Fit:
    """With no interval to centre, the iterate itself and its KKT residuals, not its feasible neighbour's."""
    if problem.constraints is None or result.constraints is None:
        return result
    residuals = _interval.residuals(problem.constraints, point, sums.gradient_at(point) / sums.count)
    return replace(result, estimate=point, constraints=replace(result.constraints, limits=None, **residuals))


def _sparse(sums: EpochSums, result: Fit) -> list[Finding]:
    """A warning on the parameters whose gradient is made by a handful of samples."""
    assert result.covariance is not None
    few = sums.score_moment.diagonal() ** 2 < _FEW_SAMPLES * sums.fourth
    few &= result.covariance.diagonal() > 1e-18 * (1 + result.estimate**2)
    return finding("sparse", _SPARSE, few)
