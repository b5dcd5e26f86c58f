"""What every estimator shares: its counts, merging and saving, over its core."""

from __future__ import annotations

import copy
import inspect
import os
from collections.abc import Iterable
from typing import Any, ClassVar, Generic, Self, TypeVar

from river import base

from streaminfer import checkpoint
from streaminfer._loops import Latch
from streaminfer._loops._lock import new_lock
from streaminfer._model import Core, adopt, pinned
from streaminfer._storage._settings import merge_difference
from streaminfer.errors import ConfigurationError, MergeError
from streaminfer.estimators._locking import guard_methods
from streaminfer.inference._source_warnings import Tallies, added, with_tallies

C = TypeVar("C", bound=Core)


class Estimator(base.Estimator, Generic[C]):
    """A `Model` that is also a river estimator, and that several threads may use at once.

    A subclass's `learn_*` and `predict_*` methods hold the model's lock, and its `snapshot` is taken of a
    copy. Any other method that reads or changes the core must take `self._lock`.
    """

    _core: C
    _lock: Latch
    _tallies: Tallies = ()
    _free_in_merges: ClassVar[tuple[str, ...]] = ("alarms",)
    """Settings, beyond the limits, that leave the estimate as it is. All others must agree in a merge."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        guard_methods(cls)

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        model = super().__new__(cls)
        # Python 3.11 reads attributes more quickly from a dict of the model's own than from a shared one.
        model.__dict__ = {"_lock": new_lock()}
        return model

    @property
    def n(self) -> int:
        """The number of rows learned."""
        with self._lock:
            return self._core.n

    @property
    def skipped(self) -> int:
        """The number of rows left out for a missing value, or as malformed on a live source."""
        with self._lock:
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
            A model with the same settings. Both need the default method and no `half_life` in rows.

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
        both, other = copy.copy(self), copy.copy(other)
        both._core.absorb(other._core)
        both._tallies = added(both._tallies, other._tallies)
        return both

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint for `streaminfer.load`. It holds thousands of raw rows, and no code.

        Parameters
        ----------
        path
            The file. It is replaced whole or not at all.
        """
        checkpoint.save(self, path)

    def clone(self, new_params: dict[str, Any] | None = None, include_attributes: bool = False) -> Self:
        """Make a model with the same settings, as river's `clone` does.

        Parameters
        ----------
        new_params
            Settings to change, by name.
        include_attributes
            Whether the clone also has all that this model has learned. Then only the limits, `missing` and
            `on_alarm` can change: the other settings have shaped what was learned.

        Returns
        -------
        model

        Raises
        ------
        ConfigurationError
            If what was learned does not fit the new settings.
        """
        clone = super().clone(new_params)
        if include_attributes:
            source = copy.copy(self)
            found = merge_difference(source, clone, ()) if new_params else None
            if found and source.n:
                raise ConfigurationError(
                    f"The {source.n:,} rows were learned with {found.name}={found.first}, so a clone that "
                    f"keeps them cannot have {found.second}. Leave out include_attributes to start afresh."
                )
            if not found:
                clone._core.restore(source._core.export())
            built = {"_core", "_lock", *self._get_params(), *(vars(clone) if new_params else ())}
            vars(clone).update(copy.deepcopy({k: v for k, v in vars(source).items() if k not in built}))
        return clone

    def __setattr__(self, name: str, value: Any) -> None:
        """A setting is read at construction alone, so a later value would be reported and never used."""
        own = self.__dict__
        if name[0] != "_" and "_core" in own and own.get(name, value) is not value:
            ours = next(cls for cls in type(self).__mro__ if cls.__module__.startswith("streaminfer."))
            if name in inspect.signature(ours).parameters and repr(own[name]) != repr(value):
                raise ConfigurationError(
                    f"{name} is fixed when the model is made. Use model.clone({{{name!r}: ...}}); for a "
                    "limit, add include_attributes=True to keep what was learned."
                )
        super().__setattr__(name, value)

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            state = {**vars(self), "_core": copy.copy(self._core)}
        del state["_lock"]
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=new_lock())

    def __copy__(self) -> Self:
        model = object.__new__(type(self))
        model.__setstate__(self.__getstate__())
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
