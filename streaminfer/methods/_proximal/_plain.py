"""The plug-in covariances of the recursion as published, in the columns' own units."""

from __future__ import annotations

import functools
import operator
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array, padded
from streaminfer._records import record
from streaminfer.inference import _diagnostics as diagnostics
from streaminfer.inference._fit import Finding, Fit
from streaminfer.inference._rank import Whitening, estimable, whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._convergence import far_terms, open_terms, with_doubt
from streaminfer.methods._newton._sample_fit import has_negative_curvature
from streaminfer.methods._proximal import _checks as checks
from streaminfer.methods._proximal._path import Path
from streaminfer.methods._proximal._plan import Plan
from streaminfer.methods._proximal._steps import Steps

# The step's own moments change with the step size, so row k counts as this power of k.
_RECENCY = 6
# Along a direction, the steps forget their start as exp(-exposure).
_WARN_EXPOSURE, _LEAST_EXPOSURE = 3.0, 1.0
_ADVICE = "Use precondition=True, which is the default, or give it more rows or another step."
_FAR = f"the scores are far from summing to zero, so the interval means little. {_ADVICE}"
_FLAT = f"the loss was flat or wild along the iterates, so there is no interval. {_ADVICE}"
_SLOW = f"the steps have hardly begun to move these terms: their columns are small or rare. {_ADVICE}"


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
class Plain:
    iterate: Array
    n: int = 0
    epochs: tuple[Epoch, ...] = ()
    """The rows after the burn-in. If none was given, epochs double in length and the oldest go."""
    own: tuple[Array, Array, float] | None = None
    """For the finite-step correction: the step's own moments over recent rows, and their weight."""

    def widened(self, width: int) -> Plain:
        if width == len(self.iterate):
            return self
        own = self.own and (padded(self.own[0], width), padded(self.own[1], width), self.own[2])
        return Plain(padded(self.iterate, width), self.n, tuple(e.widened(width) for e in self.epochs), own)

    def after(self, steps: Steps, plan: Plan, problem: Problem) -> Plain:
        count = len(steps.sizes)
        n, epochs, own = self.n + count, self.epochs, self.own
        if plan.burning(n):
            return Plain(steps.end, n)
        scaling = problem.setup.covariance.from_iterates
        path = Path.of(steps.iterates()) if scaling else Path(count, steps.mean)
        hessian, pull, score_moment = steps.moments()
        traces, loads = steps.loads()
        reach = (traces / (1.0 + loads)).sum() / max(hessian.trace(), 1e-300)
        epoch = Epoch(path, hessian, pull, score_moment, reach * hessian)
        epochs = _extended(epochs, epoch, self.n, plan)
        if plan.correction and not plan.averaged:
            contraction, noise = steps.own_moments()
            fade, old = (self.n / n) ** _RECENCY, own or (0.0, 0.0, 0.0)
            own = (fade * old[0] + contraction, fade * old[1] + noise, fade * old[2] + count)
        return Plain(steps.end, n, epochs, own)

    def preview(self, steps: Steps | None, plan: Plan) -> Array:
        """The estimate after `steps`, without the work that only the covariance needs."""
        paths = tuple(Path(epoch.count, epoch.path.mean) for epoch in self.epochs)
        if steps is not None and not plan.burning(self.n + len(steps.sizes)):
            paths = _extended(paths, Path(len(steps.sizes), steps.mean), self.n, plan)
        if plan.averaged and paths:
            return functools.reduce(operator.add, paths).mean
        return self.iterate if steps is None else steps.end

    def fit(self, guide: Fit | None, plan: Plan, problem: Problem) -> Fit:
        estimate, transform = self.preview(None, plan), problem.transform
        if not self.epochs:
            return checks.burning(estimate, plan.burn_in)
        window = functools.reduce(operator.add, self.epochs)
        if has_negative_curvature(window.hessian):
            message = "The loss curves downwards along the iterates, so they are not at a minimum."
            return Fit(estimate, None, findings=(Finding("not-converged", message),))
        count, whitening = window.count, whiten(window.hessian)
        covariance = whitening.inverse @ window.score_moment @ whitening.inverse
        if not plan.averaged:
            last = self._last_iterate_covariance(window, whitening, plan)
            if last is None:
                message = (
                    "The step is too small for the weakest curvature: with decay=1, their product must "
                    f"exceed 1/2 for there to be an interval. {_ADVICE}"
                )
                return Fit(estimate, None, findings=(Finding("not-converged", message),))
            covariance = last
        fit = _with_rank(
            Fit(estimate, covariance, running_mean=plan.averaged), window, whitening, guide, problem
        )

        slow, stuck = (
            _slow_terms(window, whitening, e, transform) for e in (_WARN_EXPOSURE, _LEAST_EXPOSURE)
        )
        slow &= open_terms(fit, transform)
        stationary = estimate + whitening.inverse @ (window.pull - window.hessian @ estimate)
        share = 0.4 if plan.averaged else 1.0
        if guide is not None:
            stationary, share = guide.estimate, share + 1.0 - count / self.n
        far = far_terms(fit, stationary, share, transform) & ~slow
        fit = with_doubt(with_doubt(fit, _FAR, far), _SLOW, slow, unbounded=stuck & slow)
        if problem.setup.covariance.from_iterates:
            return checks.randomly_scaled(fit, window.path, count, transform)
        return fit

    def _last_iterate_covariance(self, window: Epoch, whitening: Whitening, plan: Plan) -> Array | None:
        """`size X`, where `B X + X B` is the scores' covariance. None unless `B` is positive definite.

        `B` is the mean Hessian less `decay / (2 n size)`, the rate at which the step size itself shrinks.
        The paper keeps that term only for decay = 1, where it never vanishes.
        """
        hessian, noise, count = self.own or (window.hessian, window.score_moment, window.count)
        size = plan.step_size(self.n)
        free = np.linalg.qr(whitening.null, mode="complete")[0][:, whitening.null.shape[1] :]
        values, vectors = np.linalg.eigh(free.T @ hessian @ free / count)
        values = np.maximum(values, 1e-15 * values.max(initial=1e-250))
        shrinking = plan.decay / (2 * self.n * size)
        if plan.decay == 1:
            values = values - shrinking
            if (values <= 0).any():
                return None
        elif plan.correction:
            values = np.maximum(values - shrinking, values / 2)
        vectors = free @ vectors
        return size * vectors @ (vectors.T @ noise @ vectors / count / (values + values[:, None])) @ vectors.T


def _extended(epochs: tuple[Any, ...], part: Any, before: int, plan: Plan) -> tuple[Any, ...]:
    """`epochs` with the rows that follow the first `before`. They are all `Epoch`s, or all `Path`s."""
    if epochs and (plan.burn_in is not None or 2 * epochs[-1].count < before):
        epochs = (*epochs[:-1], epochs[-1] + part)
    else:
        epochs = (*epochs, part)
    n = before + part.count
    while plan.burn_in is None and 8 * (n - sum(epoch.count for epoch in epochs[1:])) <= n:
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
    return with_doubt(fit, _FLAT, flat, unbounded=flat)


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
