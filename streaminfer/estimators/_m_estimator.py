"""Inference on the minimiser of any smooth loss."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.errors import (
    CallableError,
    ConfigurationError,
    DataError,
)
from streaminfer.estimators._estimator import Estimator
from streaminfer.estimators._sample_core import SampleCore
from streaminfer.estimators._settings import resolve
from streaminfer.families._custom import Loss
from streaminfer.inference._snapshot import Snapshot
from streaminfer.methods._base import Method, Problem


class MEstimator(Estimator[SampleCore]):
    """The minimiser of the mean of any smooth loss, with its confidence intervals.

    Parameters
    ----------
    loss
        The loss of one sample, as a `Loss`.
    start
        Where the search starts. It sets the number of parameters, and the loss must be defined there.
    names
        The parameters' names, for results and constraints; `x0`, `x1`, ... if not given.
    method
        A method's name, or an object from `streaminfer.methods`.
    constraints
        Text over the names, such as `"a + b = 1"`, or SciPy's constraint objects.
    covariance
        `"robust"` (the sandwich), or another kind that the method offers.
    half_life
        The number of samples after which a sample counts half; None never forgets.

    Examples
    --------
    The mean and the logarithm of the standard deviation, by maximum likelihood:

    >>> import numpy as np
    >>> import streaminfer as si
    >>> def gradient(theta, z):
    ...     residual = (z - theta[0]) / np.exp(theta[1])
    ...     return [-residual / np.exp(theta[1]), 1 - residual**2]
    >>> model = si.MEstimator(si.Loss(gradient), start=[0.0, 0.0], names=["mean", "log_sd"])
    >>> model.learn_many(np.random.default_rng(0).normal(3.0, 2.0, size=200))
    >>> snap = model.snapshot()
    >>> print(f"{snap['mean'].lower:.2f} to {snap['mean'].upper:.2f}")
    2.76 to 3.30

    References
    ----------
    Lee, Lee and Won (2022). Statistical inference with implicit SGD: proximal Robbins-Monro vs.
    Polyak-Ruppert. ICML.
    """

    _free_in_merges = ("start", "names")

    def __init__(
        self,
        loss: Loss,
        start: Sequence[float] | Array | float,
        *,
        names: Sequence[str] | None = None,
        method: str | Method = "prox-newton",
        constraints: Any = None,
        covariance: str = "robust",
        half_life: float | None = None,
    ) -> None:
        if not isinstance(loss, Loss):
            raise ConfigurationError(f"loss must be a streaminfer.Loss(gradient=...), not {loss!r}.")
        self.loss = loss
        self.start = start
        self.names = names
        self.method = method
        # river's clone cannot copy an empty tuple.
        self.constraints = None if isinstance(constraints, tuple) and not constraints else constraints
        self.covariance = covariance
        self.half_life = half_life

        theta = _starting_point(start)
        terms = _term_names(names, len(theta))
        chosen, setup, parsed = resolve(method, loss, constraints, covariance, half_life)
        transform = np.eye(len(theta))
        bound = None
        if parsed is not None:
            parsed.check_names(terms, ())
            bound = parsed.bind(terms, transform, start=theta)
        self._core = SampleCore(
            chosen, Problem(setup, len(theta), transform, constraints=bound, start=theta), terms
        )

    def learn_one(self, z: Any = None) -> None:
        """Learn from one sample. Only the loss can read it, so none is ever skipped as missing.

        Parameters
        ----------
        z
            Anything that the loss's functions understand.
        """
        core = self._core
        core.state = core.algorithm.update(core.state, z, core.problem)
        core.n += 1

    def learn_many(self, zs: Iterable[Any]) -> None:
        """Learn from each sample in turn, or from none if one fails.

        Parameters
        ----------
        zs
            The samples. An array gives its rows, and a data frame or Arrow table gives its rows as dicts.
        """
        core = self._core
        update, problem, state, count = core.algorithm.update, core.problem, core.state, 0
        for z in _samples(zs):
            try:
                state = update(state, z, problem)
            except CallableError as error:
                raise CallableError(f"{error} (at index {count} of this batch)") from error.__cause__
            count += 1
        core.state, core.n = state, core.n + count

    def snapshot(self, level: float = 0.95, anytime: bool | int = False) -> Snapshot:
        """Compute the estimate and its intervals from all samples so far. It changes nothing.

        Parameters
        ----------
        level, anytime
            As for a regression's `snapshot`.

        Returns
        -------
        Snapshot
        """
        return self._snapshot(level, anytime)


def _starting_point(start: Any) -> Array:
    try:
        theta = np.array(start, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        theta = np.empty(0)
    if theta.ndim != 1 or not len(theta) or not np.isfinite(theta).all():
        raise ConfigurationError(f"start must hold one finite number for each parameter, not {start!r}.")
    return theta


def _term_names(names: Sequence[str] | None, count: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"x{index}" for index in range(count))
    terms = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not all(isinstance(term, str) and term for term in terms) or len(set(terms)) != len(terms):
        raise ConfigurationError(f"names must be distinct strings, not {names!r}.")
    if len(terms) != count:
        raise ConfigurationError(f"There are {len(terms)} names for the {count} parameters in start.")
    return tuple(str(term) for term in terms)


def _samples(zs: Any) -> Iterable[Any]:
    if isinstance(zs, list | tuple) or (isinstance(zs, np.ndarray) and zs.ndim):
        return zs
    if hasattr(zs, "to_pylist"):
        return zs.to_pylist()
    if hasattr(zs, "columns"):
        import narwhals

        return narwhals.from_native(zs, eager_only=True).iter_rows(named=True)
    if isinstance(zs, Mapping | str | bytes | np.ndarray) or not isinstance(zs, Iterable):
        raise DataError(f"learn_many takes a sequence of samples, not a {type(zs).__name__}; see learn_one.")
    return zs
