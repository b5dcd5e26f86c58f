"""A monitor's settings, as the statistics need them."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from streaminfer.features._schema import Schema
from streaminfer.features._terms import Factor
from streaminfer.methods._base import Setup
from streaminfer.methods._drift._alarms import DriftAlarms

CLASSIFICATION, REGRESSION = TASKS = "classification", "regression"


@dataclass(frozen=True)
class Plan:
    """It holds nothing learned. `ModelMonitor` documents the settings."""

    label: str
    predictions: tuple[str, ...]
    """The model's column, and then the challenger's if there is one."""
    setup: Setup
    schema: Schema
    """For its roles and limits. It has no formula."""
    features: tuple[Factor, ...] = ()
    id: str | None = None
    task: str | None = None
    event: Any = None
    threshold: float = 0.5
    max_waiting: int = 100_000
    max_wait: float | None = None
    timed_wait: bool = False
    """Whether `max_wait` is in seconds, and not in rows."""
    min_change: float | Mapping[str, float] = 0.1
    alarms: DriftAlarms | None = None
    contrasts: tuple[str, ...] = ()

    @functools.cached_property
    def watching(self) -> DriftAlarms:
        """The settings of each watch. With features there are two, which share the false-alarm rate."""
        assert self.alarms is not None
        rate = max(self.alarms.false_alarm_rate / (2 if self.features else 1), 1e-12)
        return DriftAlarms(rate, self.alarms.every, min_change=self.alarms.min_change)

    @property
    def named_changes(self) -> dict[str, float]:
        """The least changes that are given by name, to the monitor or to its alarms."""
        given = (self.min_change, self.watching.min_change)
        return {name: size for own in given if isinstance(own, Mapping) for name, size in own.items()}

    @property
    def columns(self) -> tuple[str, ...]:
        """All that are read."""
        named = (self.label, *self.predictions, *(f.columns[0] for f in self.features), self.id)
        return tuple(name for name in dict.fromkeys((*named, *self.schema.role_columns)) if name is not None)
