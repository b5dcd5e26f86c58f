"""What dual averaging and the Riemannian method support, and the algorithm for each kind of data.

The default method's sums run beside the iterates. They give the covariance and the warnings that are about
the data, and unless the method runs as published, its start.
"""

from __future__ import annotations

from streaminfer.errors import ConfigurationError
from streaminfer.methods._base import Setup
from streaminfer.methods._projected._rows import ProjectedOnRows
from streaminfer.methods._projected._rule import ProjectedRule
from streaminfer.methods._projected._samples import ProjectedOnSamples


class ProjectedMethod(ProjectedRule):
    """A projected rule that an estimator can run."""

    def _check(self, setup: Setup) -> None:
        if not setup.constrained:
            raise ConfigurationError(f'{self.name} needs constraints. Without them it is method="proxpr".')
        if setup.half_life is not None:
            raise ConfigurationError(
                f"{self.name} cannot forget, as its steps only shrink. For half_life use the default method."
            )
        if setup.covariance.from_iterates:
            raise ConfigurationError(f"{self.name} has no theory for random scaling.")

    def _on_rows(self, setup: Setup) -> ProjectedOnRows:
        return ProjectedOnRows(self)

    def _on_samples(self, setup: Setup) -> ProjectedOnSamples:
        return ProjectedOnSamples(self)
