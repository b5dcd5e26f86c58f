"""The default method."""

from __future__ import annotations

from typing import Any

import numpy as np

from streaminfer._block import Block
from streaminfer.errors import ConfigurationError
from streaminfer.inference._fit import Fit
from streaminfer.losses._base import PredictorLoss
from streaminfer.methods._base import Data, Method, Problem, Setup
from streaminfer.methods._newton import _result, _state, _update


class ProxNewton(Method):
    """The proximal Robbins-Monro step in the metric of the running Hessian.

    Each block of rows is folded into a quadratic, at the estimate of its time. A bounded sample of the rows,
    weighted towards the influential ones, corrects what the quadratic misses. Least squares estimates are
    exact, and the others are within a small part of a standard error of the batch fit. It has no settings.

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
        if setup.covariance == "random-scaling":
            raise ConfigurationError(
                'covariance="random-scaling" needs the path of an averaged iterate: use method="proxpr".'
            )

    def _block_size(self, n: int, width: int) -> int:
        # Not a power of two: columns that far apart in memory would evict each other from the cache. Narrow
        # blocks grow with the stream, which spreads the fixed cost of a step.
        return 4000 if width > 64 or n < 64_000 else 8000 if n < 192_000 else 16_000

    def _init(self, problem: Problem) -> Any:
        if isinstance(problem.setup.loss, PredictorLoss):
            return _state.init(problem)
        from streaminfer.methods._newton import _samples

        return _samples.init(problem)

    def _update(self, state: Any, data: Data, problem: Problem) -> Any:
        if isinstance(data, Block):
            return _update.update(state, data, problem)
        from streaminfer.methods._newton import _samples

        return _samples.update(state, data, problem)

    def _fit(self, state: Any, tail: Block | None, problem: Problem) -> Fit:
        if isinstance(state, _state.State):
            return _result.fit(state, no_rows(problem.width) if tail is None else tail, problem)
        from streaminfer.methods._newton import _samples

        return _samples.fit(state, problem)


def no_rows(width: int) -> Block:
    return Block(np.zeros((0, width)), np.zeros(0))


def guided_block_size(n: int, width: int) -> int:
    """For a method that runs beside this one and starts from its fit: short blocks first, then its own."""
    return min(max(n, 1000, 10 * width), ProxNewton()._block_size(n, width))
