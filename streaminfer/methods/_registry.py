"""The one list of methods. Each is loaded on first use, so that the default one never imports a compiler."""

from __future__ import annotations

import importlib

from streaminfer._text import did_you_mean
from streaminfer.errors import ConfigurationError
from streaminfer.methods._base import Method

METHODS = {
    "prox-newton": ("_default", "ProxNewton"),
    "proxrm": ("_proximal._proxrm", "ProxRM"),
    "proxpr": ("_proximal._proxpr", "ProxPR"),
    "stosqp": ("_sqp._stosqp", "StoSQP"),
    "merit-sqp": ("_sqp._merit", "MeritSQP"),
    "decomposed-sqp": ("_sqp._decomposed", "DecomposedSQP"),
    "dual-averaging": ("_projected._dual_averaging", "DualAveraging"),
    "riemannian": ("_projected._riemannian", "Riemannian"),
}
"""The name that `method=` takes, with the module and the class."""


def method_class(name: str) -> type[Method]:
    module, class_name = METHODS[name]
    return getattr(importlib.import_module(f"streaminfer.methods.{module}"), class_name)


def method_named(method: str | Method) -> Method:
    """The method of that name, with its default settings; a method object as it is."""
    if isinstance(method, Method):
        return method
    if not isinstance(method, str) or method not in METHODS:
        raise ConfigurationError(
            f"Unknown method {method!r}.{did_you_mean(method, METHODS)} The methods are {', '.join(METHODS)}."
        )
    return method_class(method)()
