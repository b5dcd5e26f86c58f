"""The intervals and warnings that follow from the sums of a loss given as callables."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer.covariance._base import Solved
from streaminfer.covariance._batch_means import BatchMeans
from streaminfer.covariance._robust import Robust
from streaminfer.inference import _diagnostics as checks
from streaminfer.inference._dependence import DEPENDENT, dependent
from streaminfer.inference._fit import Finding, Fit
from streaminfer.inference._rank import estimable, whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._newton._sample_solve import SampleSums, minimum

_FEW_SAMPLES = 10.0
_DRIFT_CHANCE = 1e-3


@np.errstate(all="ignore")  # A search that found no minimum may have ended very far out.
def fit_sums(
    sums: SampleSums,
    batches: BatchMeans,
    marks: Sequence[SampleSums],
    unsettled: tuple[int, ...],
    n: int,
    problem: Problem,
) -> Fit:
    """The result at the minimiser of `sums`. `marks` are the sums at earlier points of the stream."""
    setup, kind = problem.setup, problem.setup.covariance
    whitening = whiten(sums.hessian)
    solved = Solved(None, n, sums.theta, sums.hessian, whitening.basis, sums.score_variance)
    if isinstance(batches, kind):
        _, variance, freedom = (batches if len(batches.counts) > 1 else Robust()).result(solved)
    else:
        _, variance, freedom = kind().result(solved)
    fit = _sandwich(sums, variance, problem)
    findings = [*fit.findings, *(() if freedom else _drift(sums, marks, fit.estimate))]
    if not setup.covariance.allows_dependence and len(batches.counts) > 1:
        inverse = whitening.inverse
        serial = dependent(batches, inverse, checks.variances(inverse, sums.score_variance))
        noisy = sums.score_variance.diagonal() > 1e-12 * sums.score_moment.diagonal()
        findings += checks.finding("dependence", DEPENDENT, serial & noisy)
    unbounded = set(unsettled)
    if unsettled:
        message = (
            "the search for the minimum did not settle, so there is no interval. The loss may have no "
            "minimum or not be smooth, or start may be too far from it."
        )
        findings.append(Finding("not-converged", message, tuple(sorted(unbounded))))
    lone, thin = _thin_terms(sums, n)
    return replace(
        fit,
        unbounded=tuple(sorted({*unbounded, *lone, *fit.unbounded})),
        pivot="normal" if freedom is None else "t",
        degrees_of_freedom=None if freedom is None else max(freedom, 1.0),
        running_mean=problem.setup.half_life is None,
        effective_n=None if problem.setup.half_life is None else sums.weight**2 / sums.square_weight,
        findings=(*findings, *thin),
    )


def _thin_terms(sums: SampleSums, n: int) -> tuple[tuple[int, ...], tuple[Finding, ...]]:
    """The parameters whose samples are fitted exactly, and a warning on those with few samples."""
    sizes = np.array([sums.powers[0], sums.score_moment.diagonal()])
    counts = np.where(sums.powers[1:] > 0, sizes**2 / sums.powers[1:], np.inf)
    exact = (counts[0] < 1.001) | (n <= len(sums.theta))
    thin = exact | (counts.min(axis=0) < _FEW_SAMPLES)
    message = "few samples carry the information, so the interval cannot be trusted yet."
    return _indices(exact), (Finding("sparse", message, _indices(thin)),) if thin.any() else ()


@np.errstate(all="ignore")
def unsettled_terms(sums: SampleSums, problem: Problem) -> tuple[int, ...]:
    """The parameters that one more Newton step would still move; all of them if none stands out."""
    fit = _sandwich(sums, sums.score_variance, problem)
    moving = ~estimable(problem.transform, fit.null, fit.scale)
    if fit.covariance is not None and problem.constraints is None:
        whitening = whiten(sums.hessian)
        variances = np.diagonal(whitening.inverse @ sums.score_variance @ whitening.inverse)
        moving |= (fit.estimate - sums.theta) ** 2 > 1e-4 * variances
    return _indices(moving) or tuple(range(problem.width))


def _unidentified(null: Array | None, scale: Array | None, problem: Problem) -> tuple[Finding, ...]:
    lost = ~estimable(problem.transform, null, scale)
    message = "the samples do not identify these parameters: the loss has no curvature along them."
    return (Finding("unidentified", message, _indices(lost)),) if lost.any() else ()


def has_negative_curvature(hessian: Array) -> bool:
    scale = np.sqrt(np.abs(hessian.diagonal()))
    scale[scale < 1e-100] = 1.0
    return bool(np.linalg.eigvalsh(hessian / scale / scale[:, None])[0] < -1e-6)


def _sandwich(sums: SampleSums, variance: Array, problem: Problem) -> Fit:
    theta = minimum(sums, problem.constraints)
    if problem.constraints is not None:
        from streaminfer.constraints._inference import constrained_fit

        gradient = sums.gradient_at(theta)
        fit = constrained_fit(theta, sums.hessian, variance, gradient, sums.weight, problem, centred=True)
        return replace(fit, findings=(*fit.findings, *_unidentified(fit.null, fit.scale, problem)))
    if has_negative_curvature(sums.hessian):
        message = "The loss curves downwards at the estimate, so it is not a minimum. Try another start."
        return Fit(sums.theta, None, findings=(Finding("not-converged", message),))
    whitening = whiten(sums.hessian)
    basis, null, scale = whitening.basis, whitening.null, whitening.scale
    covariance = basis @ (basis.T @ variance @ basis) @ basis.T
    return Fit(theta, covariance, null, scale, findings=_unidentified(null, scale, problem))


def _drift(sums: SampleSums, marks: Sequence[SampleSums], theta: Array) -> tuple[Finding, ...]:
    """Whether the mean score at `theta` differs between the samples before a mark and those after."""
    usable = [mark for mark in marks if mark.weight and sums.weight - mark.weight >= 0.1 * sums.weight]
    if not usable:
        return ()
    from scipy import special

    early = usable[0]
    rest = sums.weight - early.weight
    early_mean = early.gradient_at(theta) / early.weight
    late_mean = (sums.gradient_at(theta) - early.gradient_at(theta)) / rest
    late_variance = sums.score_moment - early.score_moment - rest * np.outer(late_mean, late_mean)
    variance = early.score_variance / early.weight**2 + late_variance / rest**2
    gap = whiten(variance, np.sqrt(sums.score_moment.diagonal() + 1e-200) / sums.weight).basis.T @ (
        early_mean - late_mean
    )
    if not len(gap) or special.chdtrc(len(gap), gap @ gap) > _DRIFT_CHANCE:
        return ()
    message = (
        "Early and late samples disagree: the stream is sorted or has changed, and the result may differ "
        "from a batch fit. Shuffle the samples, or set half_life."
    )
    return (Finding("drift", message),)


def _indices(mask: Array) -> tuple[int, ...]:
    return tuple(np.flatnonzero(mask).tolist())
