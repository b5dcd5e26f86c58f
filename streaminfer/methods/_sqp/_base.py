"""What the three stochastic SQP methods support, and the algorithm that runs each on each kind of data."""

from __future__ import annotations

from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family
from streaminfer.inference._fit import Fit
from streaminfer.methods._base import Problem, SampleAlgorithm, Setup
from streaminfer.methods._sqp import _sample_fit, _samples
from streaminfer.methods._sqp._published_rows import PublishedOnRows
from streaminfer.methods._sqp._rows import GuardedOnRows
from streaminfer.methods._sqp._rule import SQPRule
from streaminfer.methods._sqp._samples import SQPSampleState


class StochasticSQP(SQPRule):
    """An SQP rule that an estimator can run."""

    def _check(self, setup: Setup) -> None:
        if setup.inequalities:
            raise ConfigurationError(
                f"{self.name} is a method for equality constraints. For inequalities use the default method, "
                "dual-averaging or riemannian."
            )
        if setup.half_life is not None:
            raise ConfigurationError(
                f"{self.name} takes ever smaller steps, so it cannot forget. Use the default method."
            )
        if setup.covariance.from_iterates:
            raise ConfigurationError(f'{self.name} has no theory for random scaling: use method="proxpr".')
        if not setup.covariance.plug_in and (self.output != "average" or not isinstance(setup.loss, Family)):
            raise ConfigurationError(
                f"{self.name} offers covariance={setup.covariance.name!r} only for a regression's "
                "mean iterate."
            )

    def _on_rows(self, setup: Setup) -> GuardedOnRows | PublishedOnRows:
        return GuardedOnRows(self) if self.safeguards else PublishedOnRows(self)

    def _on_samples(self, setup: Setup) -> SQPOnSamples:
        return SQPOnSamples(self)


class SQPOnSamples(SampleAlgorithm[SQPSampleState]):
    def __init__(self, method: SQPRule) -> None:
        self.method = method

    def init(self, problem: Problem) -> SQPSampleState:
        return _samples.init(self.method, problem)

    def update(self, state: SQPSampleState, z: object, problem: Problem) -> SQPSampleState:
        return _samples.update(self.method, state, z, problem)

    def fit(self, state: SQPSampleState, problem: Problem) -> Fit:
        return _sample_fit.fit(self.method, state, problem)
