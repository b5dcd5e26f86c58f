"""What the runner, the command, `Grouped`, checkpoints and Dask know of a model.

A model is the object that a user holds. Its constructor's arguments are its settings, and are attributes of
the same names. What it has learned is in its `Core`, which users do not see.
"""

from __future__ import annotations

import copy
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeAlias, TypeVar, runtime_checkable

from streaminfer._loops import Latch
from streaminfer.inference._fit import Alarm
from streaminfer.inference._snapshot import Snapshot
from streaminfer.inference._source_warnings import Tallies

Result: TypeAlias = Snapshot | dict[str, Snapshot]
"""A snapshot, or one for each group."""


@dataclass(frozen=True)
class Needs:
    """What a source should know of a model."""

    columns: tuple[str, ...] | None = None
    """The columns that it reads; None for all."""
    text: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    target: str | None = None
    has_formula: bool = False
    knots_from_rows: bool = False
    """Whether its first rows place the knots of a spline, so that every shard must be given those."""
    parts: tuple[tuple[str, ...], ...] = ()
    """Sets of columns that may come in rows of their own. Groups are read from the first."""


class Core(Protocol):
    """What a model has learned. A change is made whole or not at all. `copy.copy` gives a separate one."""

    @property
    def n(self) -> int:
        """The rows learned."""

    @property
    def skipped(self) -> int:
        """The rows left out."""

    @property
    def taken(self) -> int:
        """The rows taken in. They may be more than `n`: a monitor also keeps what has no label yet."""

    @property
    def width(self) -> int:
        """The most terms in one fit."""

    @property
    def needs(self) -> Needs | None:
        """None if only the user's own functions can read a row."""

    @property
    def alarms(self) -> Mapping[str | None, tuple[Alarm, ...]]:
        """The newest alarms by group, where there are some. A model without groups has the one key None."""

    @property
    def ordered(self) -> bool:
        """Whether it watches the rows in their order, so that shards cannot be read side by side."""

    @property
    def needs_pilot(self) -> bool:
        """Whether shards do better if they start from a fit of the first rows."""

    def snapshot(self, level: float, anytime: bool | int) -> Any:
        """A `Result`."""

    def reject(self, count: int, reason: str) -> None:
        """Count rows that a source dropped as malformed."""

    def export(self) -> object:
        """All that it has learned, as immutable plain data (see `_records`)."""

    def restore(self, state: object) -> None:
        """Take what `export` gave, here or in a model with the same settings."""

    def why_not_mergeable(self) -> str | None:
        """Why its sums do not add to those of other rows, if they do not."""

    def absorb(self, other: Self) -> None:
        """Add the rows of a model with the same settings."""

    def seed(self) -> None:
        """Forget the rows, but start from their estimate: for a shard of the same kind of rows."""

    def pin(self) -> None:
        """Forget the rows, and take the next ones at their estimate: for a further pass over the same rows.

        Raises `ConfigurationError` if the model makes one pass only.
        """

    def adopt(self, refined: Self) -> None:
        """Take the result of a pinned copy that has read the same rows again."""

    def keep_drift(self, result: Any) -> None:
        """Go on giving any `drift` warning of its own `Result`, which a further pass could not find again."""


@runtime_checkable
class Model(Protocol):
    _tallies: Tallies
    _lock: Latch

    @property
    def _core(self) -> Core: ...

    @property
    def n(self) -> int: ...

    @property
    def skipped(self) -> int: ...

    def learn_many(self, table: Any, /, *arguments: Any, **named: Any) -> None: ...

    def snapshot(self, level: float = ..., anytime: bool | int = ...) -> Any: ...

    def merge(self, other: Any) -> Self: ...

    def clone(self) -> Self: ...


M = TypeVar("M", bound=Model)


def core_of(model: Model) -> Core:
    return model._core


def taken_by(model: Model) -> int:
    with model._lock:
        return model._core.taken


def lock_of(model: Model) -> Latch:
    """Hold it to read or change the core of a model that other threads may have."""
    return model._lock


def tallies_of(model: Model) -> Tallies:
    """The warnings of the model's sources. They are beside its core, being alike for every kind of model."""
    return model._tallies


def set_tallies(model: Model, tallies: Tallies) -> None:
    model._tallies = tallies


def is_model(value: object) -> bool:
    return not isinstance(value, type) and isinstance(value, Model)


def pinned(model: M) -> M:
    """An empty copy for a further pass: let it learn, merge it with others like it, then `adopt` it."""
    refiner = copy.copy(model)
    refiner._core.pin()
    return refiner


def adopt(model: M, refined: M) -> None:
    with model._lock:
        model._core.adopt(refined._core)


def keep_drift(model: Model, result: Result) -> None:
    with model._lock:
        model._core.keep_drift(result)


def seeded(model: M) -> M:
    """An empty copy that starts from the model's estimate."""
    shard = copy.copy(model)
    shard._core.seed()
    shard._tallies = ()
    return shard
