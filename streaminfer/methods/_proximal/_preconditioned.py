"""Two safeguards: a warm start, and steps in coordinates where the mean Hessian is the identity.

Both come from the guide, the default method that runs beside the steps. So does the sandwich.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array, padded
from streaminfer._records import record
from streaminfer.inference._fit import Fit
from streaminfer.inference._rank import whiten
from streaminfer.methods._base import Problem
from streaminfer.methods._convergence import far_terms, not_converged
from streaminfer.methods._proximal import _finite_step
from streaminfer.methods._proximal._no_interval import during_burn_in
from streaminfer.methods._proximal._path import Path
from streaminfer.methods._proximal._random_scaling import randomly_scaled
from streaminfer.methods._proximal._settings import LastIterate, Settings, Spectrum
from streaminfer.methods._proximal._steps import Steps

# Rows are novel if, in some direction, those before them hold less than this share of the information.
_NOVEL = 0.6
_SHORTEST_BRIDGE = 200
_FAR = (
    "the scores are far from summing to zero, so the interval means little. The rows may be sorted, or "
    'step and decay ill chosen; method="prox-newton" is not affected.'
)


@record("proximal-reference")
class Preconditioner:
    """The guide's estimate and summed Hessian after `n` rows. `basis basis'` is the inverse of `hessian`."""

    n: int
    theta: Array
    hessian: Array
    basis: Array

    @staticmethod
    def of(n: int, theta: Array, hessian: Array) -> Preconditioner:
        return Preconditioner(n, theta, hessian, whiten(hessian).basis)

    @property
    def metric(self) -> Array:
        """The preconditioner: the inverse of the mean Hessian."""
        return self.n * self.basis @ self.basis.T

    def solve(self, vector: Array) -> Array:
        return self.basis @ (vector @ self.basis)

    def carried(self, theta: Array, old: Preconditioner) -> Array:
        """Where one batch step on the rows since `old` takes `theta`."""
        return self.theta + self.solve(old.hessian @ (theta - old.theta))


@record("proximal-whitened")
class PreconditionedRun:
    """The iterate and its average. The first rows are a batch step, which is the warm start."""

    iterate: Array
    reference: Preconditioner
    average: Path | None = None
    """None during the burn-in."""
    wandering: Path | None = None
    """The iterates that random scaling is measured on."""
    variance: float = 0.0
    """That of the iterate, in units of one row's sandwich."""

    @staticmethod
    def starting(theta: Array) -> PreconditionedRun:
        width = len(theta)
        return PreconditionedRun(
            theta, Preconditioner(0, theta, np.zeros((width, width)), np.zeros((width, 0)))
        )

    @property
    def n(self) -> int:
        return self.reference.n

    def widened(self, width: int) -> PreconditionedRun:
        extra, old = width - len(self.iterate), self.reference
        if not extra:
            return self
        basis = np.pad(old.basis, ((0, extra), (0, 0)))
        return PreconditionedRun(
            padded(self.iterate, width),
            Preconditioner(old.n, padded(old.theta, width), padded(old.hessian, width), basis),
            self.average and self.average.widened(width),
            self.wandering and self.wandering.widened(width),
            self.variance,
        )

    def shifted(self, theta: Array) -> PreconditionedRun:
        """With the estimates moved as far as it takes to bring the reference to `theta`."""
        shift = theta - self.reference.theta
        average = self.average and replace(self.average, mean=self.average.mean + shift)
        return replace(self, iterate=self.iterate + shift, average=average)

    def is_novel(self, new: Preconditioner) -> bool:
        """Whether the rows up to `new` say too much for steps with the old preconditioner to take it in."""
        shares = np.linalg.eigvalsh(new.basis.T @ self.reference.hessian @ new.basis)
        return not len(shares) or shares[0] < _NOVEL

    def after_batch_step(
        self, new: Preconditioner, scores: Array | None, settings: Settings
    ) -> PreconditionedRun:
        """After rows that are taken in one batch step. `scores` are theirs at its end, for random scaling."""
        old = self.reference
        variance = 1 / new.n + (self.variance * old.n - 1) * old.n / new.n**2
        if settings.in_burn_in(new.n):
            return PreconditionedRun(new.carried(self.iterate, old), new, variance=variance)
        before = self.average or Path(0, self.iterate)
        average = Path(before.count + new.n - old.n, new.carried(before.mean, old))
        wandering = self.wandering and replace(self.wandering, mean=average.mean)
        if scores is not None:
            piece = replace(Path.of(-scores @ new.metric), mean=average.mean)
            wandering = wandering + piece if wandering else piece
        return PreconditionedRun(new.carried(self.iterate, old), new, average, wandering, variance)

    def after(
        self, steps: Steps, new: Preconditioner, settings: Settings, problem: Problem
    ) -> PreconditionedRun:
        variance = self.variance if settings.averaged else _finite_step.variance_after(self.variance, steps)
        if settings.in_burn_in(new.n) or not settings.averaged:
            return PreconditionedRun(steps.end, new, variance=variance)
        piece = Path(len(steps.sizes), steps.mean)
        average, wandering = self.average + piece if self.average else piece, self.wandering
        if settings.weighted and self.average:
            mean = _finite_step.weighted_average(self.average.mean, self.reference.hessian, steps, new.solve)
            average = Path(average.count, mean)
        if problem.setup.covariance.from_iterates:
            points = steps.iterates() - (steps.scores() @ self.reference.metric if settings.weighted else 0.0)
            wandering = wandering + Path.of(points) if wandering else Path.of(points)
        return PreconditionedRun(steps.end, new, average, wandering, variance)

    def estimate(self, settings: Settings) -> Array:
        mean = self.mean_after(None, settings)[0]
        return self.iterate if mean is None else mean.mean

    def mean_after(self, steps: Steps | None, settings: Settings) -> tuple[Path | None, None]:
        """As `PlainRun.mean_after`, with the Hessian taken to have grown evenly. No iterate ever goes."""
        output, before = settings.recursion.output, self.average or Path(0, self.iterate)
        if isinstance(output, LastIterate) or settings.in_burn_in(self.n + 1):
            return None, None
        if steps is None:
            return before, None
        count = len(steps.sizes)
        mean = steps.mean - (self.reference.metric @ steps.score() / count if settings.weighted else 0.0)
        return Path(before.count + count, output.average((before, Path(count, mean)))), None

    def fit(self, guide: Fit | None, settings: Settings, problem: Problem) -> Fit:
        assert guide is not None
        estimate, n, transform = self.estimate(settings), self.n, problem.transform
        if settings.in_burn_in(n):
            return during_burn_in(estimate, settings.burn_in)
        if guide.covariance is None:
            return replace(guide, estimate=estimate, running_mean=settings.averaged)
        rows = self.average.count if settings.averaged and self.average else n
        if isinstance(output := settings.recursion.output, LastIterate):
            factor = max(
                n * self.variance if settings.correction else _limiting_factor(output, n, settings), 1.0
            )
            share = 1 - 1 / factor
        else:
            factor, share = n / rows, 0.0 if settings.weighted else 1.4 - rows / n
        fit = replace(
            guide, estimate=estimate, covariance=factor * guide.covariance, running_mean=settings.averaged
        )
        fit = not_converged(fit, _FAR, far_terms(fit, guide.estimate, share, transform))
        if self.wandering and self.wandering.count >= min(rows, _SHORTEST_BRIDGE):
            return randomly_scaled(fit, self.wandering, rows, transform)
        return fit


def _limiting_factor(output: LastIterate, n: int, settings: Settings) -> float:
    """The published covariance over the sandwich. Where the mean Hessian is the identity, it is a number."""
    one = np.ones((1, 1))
    covariance = output.covariance(Spectrum(one[0], one), one, n, settings.step, settings.decay)
    assert covariance is not None  # Too small a step is refused at construction.
    return n * covariance.item()
