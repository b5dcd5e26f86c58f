"""The algorithms. Give an estimator one of these objects, or its name, as `method`."""

from __future__ import annotations

import importlib
from typing import Any

from streaminfer._text import did_you_mean
from streaminfer.errors import ConfigurationError
from streaminfer.methods._base import Method

# Name -> module and class. Loaded on first use, so that the default method never imports a compiler.
_TABLE = {
    "prox-newton": ("_newton._method", "ProxNewton"),
    "proxrm": ("_proximal._proxrm", "ProxRM"),
    "proxpr": ("_proximal._proxpr", "ProxPR"),
    "stosqp": ("_sqp._stosqp", "StoSQP"),
    "merit-sqp": ("_sqp._merit", "MeritSQP"),
    "decomposed-sqp": ("_sqp._decomposed", "DecomposedSQP"),
    "dual-averaging": ("_projected._dual_averaging", "DualAveraging"),
    "riemannian": ("_projected._riemannian", "Riemannian"),
}

__all__ = [class_name for _, class_name in _TABLE.values()]


def __getattr__(name: str) -> Any:
    for module, class_name in _TABLE.values():
        if class_name == name:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


def _resolve(method: str | Method) -> Method:
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in _TABLE:
        raise ConfigurationError(
            f"Unknown method {method!r}.{did_you_mean(method, _TABLE)} The methods are {', '.join(_TABLE)}."
        )
    return __getattr__(_TABLE[method][1])()
