"""The default method."""

from __future__ import annotations

from typing import Any

from streaminfer.errors import ConfigurationError
from streaminfer.families._base import Family
from streaminfer.methods._base import Method, RowAlgorithm, Setup, joint_refusal
from streaminfer.methods._guide import Guide
from streaminfer.methods._newton._method import NEWTON_ON_ROWS, NEWTON_ON_SAMPLES, NewtonOnSamples


class ProxNewton(Method):
    """The proximal Robbins-Monro step in the metric of the running Hessian.

    Each block of rows is folded into a quadratic, at the estimate of its time. A bounded sample of the rows,
    weighted towards the influential ones, corrects what the quadratic misses. Least squares estimates are
    exact, and the others are within a small part of a standard error of the batch fit. Quantile and Huber
    regression keep the rows near the kinks of their loss instead, and fold in the others. It has no settings.

    Examples
    --------
    >>> import streaminfer as si
    >>> model = si.LinearRegression(method=si.methods.ProxNewton())
    >>> for x, y in [(0, 1.0), (1, 3.1), (2, 4.9), (3, 7.0)]:
    ...     model.learn_one({"x": x}, y)
    >>> round(model.snapshot()["x"].estimate, 2)
    1.98

    References
    ----------
    Lee, Lee and Won (2022). Statistical inference with implicit SGD: proximal Robbins-Monro vs.
    Polyak-Ruppert.
    """

    name = "prox-newton"

    def __init__(self) -> None:
        pass

    def _check(self, setup: Setup) -> None:
        if setup.covariance.from_iterates:
            raise ConfigurationError(
                f'covariance="{setup.covariance.name}" needs the path of an averaged iterate: '
                'use method="proxpr".'
            )

    def _on_rows(self, setup: Setup) -> Guide[Any]:
        return default_on_rows(setup)

    def _on_joint_rows(self, setup: Setup) -> RowAlgorithm[Any]:
        from streaminfer.methods._joint._method import JointOnRows

        if setup.constrained:
            raise joint_refusal(setup.loss, "constraints")
        return JointOnRows()

    def _on_samples(self, setup: Setup) -> NewtonOnSamples:
        return NEWTON_ON_SAMPLES


def default_on_rows(setup: Setup) -> Guide[Any]:
    """The default method's algorithm for a regression, whatever `setup` asks of the method that it guides."""
    if isinstance(setup.loss, Family) and setup.loss.scaled:
        from streaminfer.methods._kinked._method import KinkedOnRows

        return KinkedOnRows(setup)
    return NEWTON_ON_ROWS
