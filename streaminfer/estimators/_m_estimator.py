"""Inference on the minimiser of any smooth loss."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from river import base

from streaminfer._block import Array
from streaminfer.errors import (
    CallableError,
    CheckpointError,
    ConfigurationError,
    DataError,
    MergeError,
)
from streaminfer.estimators._settings import resolve
from streaminfer.families._custom import Loss
from streaminfer.families._links import IDENTITY
from streaminfer.methods._base import Method, Problem, on_samples

if TYPE_CHECKING:
    from streaminfer.inference._snapshot import Snapshot


class MEstimator(base.Estimator):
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
        self._terms = _term_names(names, len(theta))
        self._method, setup, parsed = resolve(method, loss, constraints, covariance, half_life)
        self._algorithm = on_samples(self._method, setup)
        transform = np.eye(len(theta))
        bound = None
        if parsed is not None:
            parsed.check_names(self._terms, ())
            bound = parsed.bind(self._terms, transform, start=theta)
        self._problem = Problem(setup, len(theta), transform, constraints=bound, start=theta)
        self._state = self._algorithm.init(self._problem)
        self._n = 0
        self._skipped = 0

    @property
    def n(self) -> int:
        """The number of samples learned."""
        return self._n

    @property
    def skipped(self) -> int:
        """Always 0: only the loss can read a sample, so none is judged missing."""
        return self._skipped

    def learn_one(self, z: Any = None) -> None:
        """Learn from one sample: anything that the loss's functions understand."""
        self._state = self._algorithm.update(self._state, z, self._problem)
        self._n += 1

    def learn_many(self, zs: Iterable[Any]) -> None:
        """Learn from each sample in turn, or from none if one fails.

        An array gives its rows, and a data frame or Arrow table gives its rows as dicts.
        """
        update, problem, state, count = self._algorithm.update, self._problem, self._state, 0
        for z in _samples(zs):
            try:
                state = update(state, z, problem)
            except CallableError as error:
                raise CallableError(f"{error} (at index {count} of this batch)") from error.__cause__
            count += 1
        self._state, self._n = state, self._n + count

    def snapshot(self, level: float = 0.95, anytime: bool | int = False) -> Snapshot:
        """The estimate and its intervals from all samples so far. It changes nothing."""
        from streaminfer.inference._snapshot import make_snapshot

        return make_snapshot(
            self._algorithm.fit(self._state, self._problem) if self._n else None,
            terms=self._terms,
            transform=self._problem.transform,
            n=self._n,
            skipped=self._skipped,
            level=level,
            anytime=anytime,
            method=self._method.name,
            model="m-estimator",
            link=IDENTITY,
            covariance=self._problem.setup.covariance,
        )

    def merge(self, other: MEstimator) -> MEstimator:
        """A new model that has learned the samples of both, which must have the same loss."""
        if not isinstance(other, MEstimator):
            raise MergeError(f"An MEstimator cannot be merged with a {type(other).__name__}.")
        if self._algorithm.merging is None or self.half_life is not None:
            raise MergeError("Only models with the prox-newton method and no half_life can be merged.")
        mine, theirs = self._identity(), other._identity()
        for key, value in mine.items():
            if value != theirs[key]:
                raise MergeError(f"The models differ in {key}: {value!r} and {theirs[key]!r}.")
        both = copy.copy(self)
        both._state = self._algorithm.merging(self._state, other._state, self._problem)
        both._n = self._n + other._n
        return both

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. It holds no code, so `streaminfer.load` must be given the loss again."""
        from streaminfer import checkpoint

        checkpoint.save(self, path)

    def _identity(self) -> dict[str, Any]:
        constraints = self._problem.constraints
        gradient = self.loss._gradient
        return {
            # A model that has crossed a process boundary holds a copy of its function, so names must do.
            "loss": getattr(gradient, "__qualname__", type(gradient).__qualname__),
            "names": self._terms,
            "method": self._method.name,
            "constraints": () if constraints is None else constraints.labels,
            "covariance": self.covariance,
            "half_life": self.half_life,
        }

    def _export(self) -> dict[str, Any]:
        return {"n": self._n, "skipped": self._skipped, "terms": self._terms, "state": self._state}

    def _restore(self, tree: Mapping[str, Any]) -> None:
        if tuple(tree["terms"]) != self._terms:
            raise CheckpointError(f"The checkpoint has parameters {tree['terms']}, not {self._terms}.")
        self._n, self._skipped, self._state = tree["n"], tree["skipped"], tree["state"]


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
