"""The recursion without preconditioning: the sums that its covariances need, and checks on its intervals."""

from __future__ import annotations

import functools
import operator
from dataclasses import replace
from typing import Protocol, Self, TypeVar

import numpy as np

from streaminfer._block import Array, padded
from streaminfer._records import record
from streaminfer.inference import _diagnostics as diagnostics
from streaminfer.inference._fit import Finding, Fit
from streaminfer.inference._rank import Whitening, estimable, whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._convergence import far_terms, not_converged, open_terms
from streaminfer.methods._newton._sample_fit import has_negative_curvature
from streaminfer.methods._proximal import _finite_step
from streaminfer.methods._proximal._no_interval import during_burn_in
from streaminfer.methods._proximal._path import Path
from streaminfer.methods._proximal._random_scaling import randomly_scaled
from streaminfer.methods._proximal._settings import LastIterate, Settings, Spectrum
from streaminfer.methods._proximal._steps import Steps

# Along a direction, the steps forget their start as exp(-exposure).
_WARN_EXPOSURE, _LEAST_EXPOSURE = 3.0, 1.0
_FORGET_AT = 8  # Without a burn-in, an epoch goes when the stream is this many times as long as at its end.
_ADVICE = "Use precondition=True, which is the default, or give it more rows or another step."
_FAR = f"the scores are far from summing to zero, so the interval means little. {_ADVICE}"
_FLAT = f"the loss was flat or wild along the iterates, so there is no interval. {_ADVICE}"
_SLOW = f"the steps have hardly begun to move these terms: their columns are small or rare. {_ADVICE}"
_SMALL_STEP = (
    "The step is too small for the weakest curvature: with decay=1, their product must exceed 1/2 for "
    f"there to be an interval. {_ADVICE}"
)


@record("proximal-epoch")
class Epoch:
    """Sums over consecutive rows, each at the iterate before its step."""

    path: Path
    hessian: Array
    pull: Array
    """The sum of `H t - g`: the scores sum to zero near `hessian^-1 pull`."""
    score_moment: Array
    exposure: Array
    """The sum of the contractions that the steps made."""

    @property
    def count(self) -> int:
        return self.path.count

    def __add__(self, later: Epoch) -> Epoch:
        return Epoch(*(a + b for a, b in zip(vars(self).values(), vars(later).values(), strict=True)))

    def widened(self, width: int) -> Epoch:
        sums = (self.hessian, self.pull, self.score_moment, self.exposure)
        return Epoch(self.path.widened(width), *(padded(array, width) for array in sums))


@record("proximal-plain")
class PlainRun:
    """The iterate in the columns' own units, and the sums along its path."""

    iterate: Array
    n: int = 0
    epochs: tuple[Epoch, ...] = ()
    """The rows after the burn-in. If none was given, epochs double in length and the oldest go."""
    own: _finite_step.Moments | None = None
    """For the finite-step correction."""

    def widened(self, width: int) -> PlainRun:
        if width == len(self.iterate):
            return self
        own = self.own and (padded(self.own[0], width), padded(self.own[1], width), self.own[2])
        return PlainRun(
            padded(self.iterate, width), self.n, tuple(e.widened(width) for e in self.epochs), own
        )

    def after(self, steps: Steps, settings: Settings, problem: Problem) -> PlainRun:
        count = len(steps.sizes)
        n, epochs, own = self.n + count, self.epochs, self.own
        if settings.in_burn_in(n):
            return PlainRun(steps.end, n)
        scaling = problem.setup.covariance.from_iterates
        path = Path.of(steps.iterates()) if scaling else Path(count, steps.mean)
        hessian, pull, score_moment = steps.moments()
        traces, loads = steps.loads()
        reach = (traces / (1.0 + loads)).sum() / max(hessian.trace(), 1e-300)
        epoch = Epoch(path, hessian, pull, score_moment, reach * hessian)
        epochs = _extended(epochs, epoch, self.n, settings)
        if settings.correction and not settings.averaged:
            own = _finite_step.moments_after(own, steps, self.n)
        return PlainRun(steps.end, n, epochs, own)

    def estimate(self, settings: Settings) -> Array:
        mean = self.mean_after(None, settings)[0]
        return self.iterate if mean is None else mean.mean

    def mean_after(self, steps: Steps | None, settings: Settings) -> tuple[Path | None, int | None]:
        """The average after `steps`, or None while the estimate is the iterate. It spares the work that only
        the covariance needs. Also the number of rows at which its oldest iterates go, if they will."""
        output, count = settings.recursion.output, 0 if steps is None else len(steps.sizes)
        if isinstance(output, LastIterate) or settings.in_burn_in(self.n + max(count, 1)):
            return None, None
        paths = tuple(Path(epoch.count, epoch.path.mean) for epoch in self.epochs)
        if steps is not None:
            paths = _extended(paths, Path(count, steps.mean), self.n, settings)
        paths = paths or (Path(0, self.iterate),)
        oldest_end = self.n + count - sum(path.count for path in paths[1:])
        until = _FORGET_AT * oldest_end if settings.burn_in is None and paths[1:] else None
        return Path(sum(path.count for path in paths), output.average(paths)), until

    def fit(self, guide: Fit | None, settings: Settings, problem: Problem) -> Fit:
        estimate, transform = self.estimate(settings), problem.transform
        if not self.epochs:
            return during_burn_in(estimate, settings.burn_in)
        window = functools.reduce(operator.add, self.epochs)
        if has_negative_curvature(window.hessian):
            message = "The loss curves downwards along the iterates, so they are not at a minimum."
            return Fit(estimate, None, findings=(Finding("not-converged", message),))
        count, whitening = window.count, whiten(window.hessian)
        if isinstance(output := settings.recursion.output, LastIterate):
            covariance = self._last_iterate_covariance(output, window, whitening, settings)
        else:
            covariance = output.covariance(whitening.inverse, window.score_moment)
        if covariance is None:
            return Fit(estimate, None, findings=(Finding("not-converged", _SMALL_STEP),))
        fit = _with_rank(
            Fit(estimate, covariance, running_mean=settings.averaged), window, whitening, guide, problem
        )

        slow, stuck = (
            _slow_terms(window, whitening, e, transform) for e in (_WARN_EXPOSURE, _LEAST_EXPOSURE)
        )
        slow &= open_terms(fit, transform)
        stationary = estimate + whitening.inverse @ (window.pull - window.hessian @ estimate)
        share = 0.4 if settings.averaged else 1.0
        if guide is not None:
            fit = replace(fit, anytime_covariance=guide.anytime_covariance, anytime_units=guide.anytime_units)
            stationary, share = guide.estimate, share + 1.0 - count / self.n
        far = far_terms(fit, stationary, share, transform) & ~slow
        fit = not_converged(not_converged(fit, _FAR, far), _SLOW, slow, unbounded=stuck & slow)
        if problem.setup.covariance.from_iterates:
            return randomly_scaled(fit, window.path, count, transform)
        return fit

    def _last_iterate_covariance(
        self, output: LastIterate, window: Epoch, whitening: Whitening, settings: Settings
    ) -> Array | None:
        """The published covariance, in the directions that the rows identify."""
        hessian, noise, count = self.own or (window.hessian, window.score_moment, window.count)
        free = np.linalg.qr(whitening.null, mode="complete")[0][:, whitening.null.shape[1] :]
        values, vectors = np.linalg.eigh(free.T @ hessian @ free / count)
        values = np.maximum(values, 1e-15 * values.max(initial=1e-250))
        if settings.correction:
            values = _finite_step.net_curvatures(values, self.n, settings.step_size(self.n), settings.decay)
        summed = output.covariance(
            Spectrum(values, free @ vectors), noise, self.n, settings.step, settings.decay
        )
        return None if summed is None else summed / count  # It is linear in `noise`, which is a sum.


class _Stretch(Protocol):
    """Consecutive rows: an `Epoch`, or just its `Path`."""

    @property
    def count(self) -> int: ...

    def __add__(self, later: Self) -> Self: ...


Part = TypeVar("Part", bound=_Stretch)


def _extended(epochs: tuple[Part, ...], part: Part, before: int, settings: Settings) -> tuple[Part, ...]:
    """`epochs` with the rows that follow the first `before`."""
    if epochs and (settings.burn_in is not None or 2 * epochs[-1].count < before):
        epochs = (*epochs[:-1], epochs[-1] + part)
    else:
        epochs = (*epochs, part)
    n = before + part.count
    while settings.burn_in is None and _FORGET_AT * (n - sum(epoch.count for epoch in epochs[1:])) <= n:
        epochs = epochs[1:]
    return epochs


def _with_rank(fit: Fit, window: Epoch, whitening: Whitening, guide: Fit | None, problem: Problem) -> Fit:
    """`fit` with the terms that have no interval, and the reasons."""
    transform = problem.transform
    if guide is not None and guide.null is not None:
        fit = replace(
            fit, null=guide.null, scale=guide.scale, unbounded=guide.unbounded, findings=guide.findings
        )
    else:
        # One wild iterate can swamp the Hessian's sum, but not the exposure, to which a row adds at most 1.
        rank = whiten(window.exposure) if whitening.null.shape[1] else whitening
        message = diagnostics.TOO_FEW if window.count < problem.width else diagnostics.UNIDENTIFIED
        findings = diagnostics.finding("unidentified", message, ~estimable(transform, rank.null, rank.scale))
        fit = replace(fit, null=rank.null, scale=rank.scale, findings=tuple(findings))
    if window.count <= 2 * problem.width:
        few = Finding("sparse", "There are too few rows after the burn-in for an interval.")
        return replace(fit, unbounded=tuple(range(problem.width)), findings=(*fit.findings, few))
    flat = open_terms(fit, transform) & ~estimable(transform, whitening.null, whitening.scale)
    return not_converged(fit, _FLAT, flat, unbounded=flat)


def _slow_terms(window: Epoch, whitening: Whitening, least: float, transform: Array) -> Array:
    """The terms that owe much of their variance to directions with less than the `least` exposure."""
    basis = whitening.basis
    if whitening.null.shape[1]:
        null = np.linalg.qr(whitening.null)[0]
        basis = basis - null @ (null.T @ basis)
    basis = basis @ whiten(basis.T @ window.exposure @ basis).basis
    # These eigenvalues are one over the exposures, so the least exposures are found to full precision.
    values, vectors = np.linalg.eigh(basis.T @ basis)
    shares = (transform @ basis @ vectors) ** 2
    return shares[:, values * least > 1.0].sum(axis=1) > 0.25 * shares.sum(axis=1)
