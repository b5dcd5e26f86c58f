"""Regression coefficients and confidence intervals on streams, in constant memory."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from streaminfer._api import *  # noqa: F403

__version__ = "0.1.0"

# Public name -> the module that holds it. Loaded on first use, so that `streaminfer --help` needs no NumPy.
_HOMES = {
    "LinearRegression": "estimators._linear",
    "LogisticRegression": "estimators._logistic",
    "PoissonRegression": "estimators._poisson",
    "GammaRegression": "estimators._gamma",
    "HuberRegression": "estimators._huber",
    "QuantileRegression": "estimators._quantile",
    "MEstimator": "estimators._m_estimator",
    "Grouped": "estimators._grouped",
    "Loss": "families._custom",
    "Snapshot": "inference._snapshot",
    "DriftAlarms": "methods._drift._alarms",
    "History": "monitor._history",
    "load": "checkpoint",
    "run": "stream",
    "arun": "stream",
    "StreamInferError": "errors",
}
_MODULES = ("connectors", "distributed", "errors", "methods", "monitor")

__all__ = [*_HOMES, *_MODULES]


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return importlib.import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    value = globals()[name] = getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(__all__)
