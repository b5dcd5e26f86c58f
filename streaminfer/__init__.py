"""Regression coefficients and confidence intervals on streams, in constant memory."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from streaminfer.families._base import Family
from streaminfer.families._registry import FAMILIES, estimator_name

if TYPE_CHECKING:
    from streaminfer._api import *  # noqa: F403

__version__ = "0.1.0"

# Public name -> the module that holds it. Loaded on first use, so that `streaminfer --help` needs no NumPy.
_HOMES = {
    "MEstimator": "estimators._m_estimator",
    "ModelMonitor": "estimators._monitor",
    "MonitorSnapshot": "inference._monitor_snapshot",
    "Grouped": "estimators._grouped",
    "Loss": "families._custom",
    "Snapshot": "inference._snapshot",
    "DriftAlarms": "methods._drift._alarms",
    "History": "monitor._history",
    "load": "checkpoint",
    "fit": "_fitting",
    "run": "stream",
    "arun": "stream",
    "StreamInferError": "errors",
}
_MODULES = ("connectors", "distributed", "errors", "methods", "metrics", "monitor")


def _families() -> dict[str, type[Family]]:
    """By the name of their regression."""
    return {estimator_name(family): family for family in FAMILIES.values()}


__all__ = [*_families(), *_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if family := _families().get(name):
        return importlib.import_module(f"{__name__}.estimators._regressions").regression_for(family)
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted({*__all__, *_families()})
