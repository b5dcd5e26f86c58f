"""The same recursion in coordinates where the mean Hessian is the identity."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, padded
from streaminfer._records import record
from streaminfer.inference._fit import Fit
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._convergence import far_terms, with_doubt
from streaminfer.methods._proximal import _checks as checks
from streaminfer.methods._proximal._path import Path
from streaminfer.methods._proximal._plan import Plan
from streaminfer.methods._proximal._steps import Steps

# Rows are novel if, in some direction, those before them hold less than this share of the information.
_NOVEL = 0.6
_SHORTEST_BRIDGE = 200
_FAR = (
    "the scores are far from summing to zero, so the interval means little. The rows may be sorted, or "
    'step and decay ill chosen; method="prox-newton" is not affected.'
)


@record("proximal-reference")
class Reference:
    """The guide's estimate and summed Hessian after `n` rows. `basis basis'` is the inverse of `hessian`."""

    n: int
    theta: Array
    hessian: Array
    basis: Array

    @staticmethod
    def of(n: int, theta: Array, hessian: Array) -> Reference:
        return Reference(n, theta, hessian, whiten(hessian).basis)

    @property
    def metric(self) -> Array:
        """The preconditioner: the inverse of the mean Hessian."""
        return self.n * self.basis @ self.basis.T

    def solve(self, vector: Array) -> Array:
        return self.basis @ (vector @ self.basis)


@record("proximal-whitened")
class Whitened:
    iterate: Array
    reference: Reference
    average: Path | None = None
    """None during the burn-in."""
    wandering: Path | None = None
    """The iterates that random scaling is measured on."""
    variance: float = 0.0
    """That of the iterate, in units of one row's sandwich."""

    @staticmethod
    def starting(theta: Array) -> Whitened:
        width = len(theta)
        return Whitened(theta, Reference(0, theta, np.zeros((width, width)), np.zeros((width, 0))))

    @property
    def n(self) -> int:
        return self.reference.n

    def widened(self, width: int) -> Whitened:
        extra, old = width - len(self.iterate), self.reference
        if not extra:
            return self
        basis = np.pad(old.basis, ((0, extra), (0, 0)))
        return Whitened(
            padded(self.iterate, width),
            Reference(old.n, padded(old.theta, width), padded(old.hessian, width), basis),
            self.average and self.average.widened(width),
            self.wandering and self.wandering.widened(width),
            self.variance,
        )

    def shifted(self, theta: Array) -> Whitened:
        """With the estimates moved as far as it takes to bring the reference to `theta`."""
        shift = theta - self.reference.theta
        average = self.average and replace(self.average, mean=self.average.mean + shift)
        return replace(self, iterate=self.iterate + shift, average=average)

    def is_novel(self, new: Reference) -> bool:
        """Whether the rows up to `new` say too much for steps with the old preconditioner to take it in."""
        shares = np.linalg.eigvalsh(new.basis.T @ self.reference.hessian @ new.basis)
        return not len(shares) or shares[0] < _NOVEL

    def jumped(self, new: Reference, scores: Array | None, plan: Plan) -> Whitened:
        """After rows that are taken in one batch step. `scores` are theirs at its end, for random scaling."""
        old = self.reference

        def carried(theta: Array) -> Array:
            return new.theta + new.solve(old.hessian @ (theta - old.theta))

        variance = 1 / new.n + (self.variance * old.n - 1) * old.n / new.n**2
        if plan.burning(new.n):
            return Whitened(carried(self.iterate), new, variance=variance)
        before = self.average or Path(0, self.iterate)
        average = Path(before.count + new.n - old.n, carried(before.mean))
        wandering = self.wandering and replace(self.wandering, mean=average.mean)
        if scores is not None:
            piece = replace(Path.of(-scores @ new.metric), mean=average.mean)
            wandering = wandering + piece if wandering else piece
        return Whitened(carried(self.iterate), new, average, wandering, variance)

    def after(self, steps: Steps, new: Reference, plan: Plan, problem: Problem) -> Whitened:
        variance = self.variance if plan.averaged else _variance_after(self.variance, steps)
        if plan.burning(new.n) or not plan.averaged:
            return Whitened(steps.end, new, variance=variance)
        piece = Path(len(steps.sizes), steps.mean)
        average, wandering = self.average + piece if self.average else piece, self.wandering
        if plan.weighted and self.average:
            # Weighted by curvature. The sum of the scores is that of the steps over their sizes, which
            # the plain mean leaves out: it is a weight of 1 / size on the last iterate.
            pull = self.reference.hessian @ (self.average.mean - steps.mean) - steps.score()
            average = Path(average.count, steps.mean + new.solve(pull))
        if problem.setup.covariance.from_iterates:
            points = steps.iterates() - (steps.scores() @ self.reference.metric if plan.weighted else 0.0)
            wandering = wandering + Path.of(points) if wandering else Path.of(points)
        return Whitened(steps.end, new, average, wandering, variance)

    def preview(self, steps: Steps | None, plan: Plan) -> Array:
        """The estimate after `steps`, with the Hessian taken to have grown evenly."""
        if not plan.averaged or self.average is None:
            return self.iterate if steps is None else steps.end
        if steps is None:
            return self.average.mean
        mean = steps.mean - (
            self.reference.metric @ steps.score() / len(steps.sizes) if plan.weighted else 0.0
        )
        return (self.average + Path(len(steps.sizes), mean)).mean

    def fit(self, guide: Fit | None, plan: Plan, problem: Problem) -> Fit:
        assert guide is not None
        estimate, n, transform = self.preview(None, plan), self.n, problem.transform
        if plan.burning(n):
            return checks.burning(estimate, plan.burn_in)
        if guide.covariance is None:
            return replace(guide, estimate=estimate, running_mean=plan.averaged)
        rows = self.average.count if plan.averaged and self.average else n
        if plan.averaged:
            factor, share = n / rows, 0.0 if plan.weighted else 1.4 - rows / n
        else:
            factor = max(n * self.variance if plan.correction else _limiting_factor(n, plan), 1.0)
            share = 1 - 1 / factor
        fit = replace(
            guide, estimate=estimate, covariance=factor * guide.covariance, running_mean=plan.averaged
        )
        fit = with_doubt(fit, _FAR, far_terms(fit, guide.estimate, share, transform))
        if self.wandering and self.wandering.count >= min(rows, _SHORTEST_BRIDGE):
            return checks.randomly_scaled(fit, self.wandering, rows, transform)
        return fit


def _variance_after(variance: float, steps: Steps) -> float:
    """Follow `v <- (1 - size * contraction) v + size^2 * noise`, with these steps' own two factors."""
    traces, loads = steps.loads()
    shares = traces / (1.0 + loads) ** 2 / max(traces.sum(), 1e-300)
    contraction, noise = shares @ (2.0 + loads), shares.sum()
    kept = np.cumprod(np.maximum(1.0 - contraction * steps.sizes[::-1], 0.0))[::-1]
    return float(variance * kept[0] + noise * steps.sizes**2 @ np.append(kept[1:], 1.0))


def _limiting_factor(n: int, plan: Plan) -> float:
    """The Lyapunov covariance over the sandwich, where the mean Hessian is the identity."""
    return plan.step**2 / (2 * plan.step - 1) if plan.decay == 1 else n * plan.step_size(n) / 2
