"""The algorithms. Give an estimator one of these objects, or its name, as `method`."""

from __future__ import annotations

from typing import Any

from streaminfer.methods._base import Method as Method
from streaminfer.methods._registry import METHODS as _METHODS
from streaminfer.methods._registry import method_class as _method_class

_NAMES = {class_name: name for name, (_, class_name) in _METHODS.items()}

__all__ = list(_NAMES)


def __getattr__(name: str) -> Any:
    if name not in _NAMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _method_class(_NAMES[name])


def __dir__() -> list[str]:
    return sorted(__all__)
