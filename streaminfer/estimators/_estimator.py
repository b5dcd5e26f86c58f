"""What every estimator shares: its counts, merging and saving, over its core."""

from __future__ import annotations

import copy
import os
from collections.abc import Iterable
from typing import Any, ClassVar, Generic, Self, TypeVar

from river import base

from streaminfer import checkpoint
from streaminfer._model import Core, adopt, pinned
from streaminfer._storage._settings import merge_difference
from streaminfer.errors import MergeError
from streaminfer.inference._source_warnings import Tallies, added, with_tallies

C = TypeVar("C", bound=Core)


class Estimator(base.Estimator, Generic[C]):
    """A `Model` that is also a river estimator."""

    _core: C
    _tallies: Tallies = ()
    _free_in_merges: ClassVar[tuple[str, ...]] = ("alarms",)
    """Settings, beyond the limits, that leave the estimate as it is. All others must agree in a merge."""

    @property
    def n(self) -> int:
        """The number of rows learned."""
        return self._core.n

    @property
    def skipped(self) -> int:
        """The number of rows left out for a missing value, or as malformed on a live source."""
        return self._core.skipped

    def learn_many(self, table: Any, /, *arguments: Any, **named: Any) -> None:
        raise NotImplementedError

    def snapshot(self, level: float = 0.95, anytime: bool | int = False) -> Any:
        raise NotImplementedError

    def _snapshot(self, level: float, anytime: bool | int) -> Any:
        """The core's result, with the warnings of the sources. Those concern every group."""
        result = self._core.snapshot(level, anytime)
        if not self._tallies:
            return result
        if isinstance(result, dict):
            result.update({name: with_tallies(one, self._tallies) for name, one in result.items()})
            return result
        return with_tallies(result, self._tallies)

    def merge(self, other: Self) -> Self:
        """Join two models that have learned different rows. Neither changes.

        Parameters
        ----------
        other
            A model with the same settings. Both need the default method and no `half_life`.

        Returns
        -------
        model
            A new model that has learned the rows of both.

        Raises
        ------
        MergeError
            If the settings differ, or the method keeps no sums that add up.
        """
        if type(other) is not type(self):
            raise MergeError(f"A {type(self).__name__} cannot be merged with a {type(other).__name__}.")
        if reason := self._core.why_not_mergeable() or other._core.why_not_mergeable():
            raise MergeError(f"The models cannot be merged: {reason}.")
        if found := merge_difference(self, other, self._free_in_merges):
            how = "are grouped by different columns" if found.name == "by" else f"differ in {found.name}"
            raise MergeError(f"The models {how}: {found.first} and {found.second}.")
        both = copy.copy(self)
        both._core.absorb(other._core)
        both._tallies = added(self._tallies, other._tallies)
        return both

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint for `streaminfer.load`. It holds thousands of raw rows, and no code.

        Parameters
        ----------
        path
            The file. It is replaced whole or not at all.
        """
        checkpoint.save(self, path)

    def __copy__(self) -> Self:
        model = object.__new__(type(self))
        vars(model).update(vars(self), _core=copy.copy(self._core))
        return model


class TableEstimator(Estimator[C]):
    """An estimator that reads the columns of its rows itself."""

    def refine(self, batches: Iterable[Any], y: str | None = None) -> None:
        """Make one more pass over the rows already learned, in any order, at the present estimate.

        The pass is a Newton step on the batch fit, and gives the batch fit's covariance.

        Parameters
        ----------
        batches
            The same rows again: tables, or the arguments of `learn_many` as tuples.
        y
            The target's column, if there is no formula.
        """
        refiner = pinned(self)
        for batch in [batches] if hasattr(batches, "shape") else batches:
            refiner.learn_many(*(batch if isinstance(batch, tuple) else (batch, y)))
        adopt(self, refiner)
