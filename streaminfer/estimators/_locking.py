"""How the methods of every estimator, present or future, come to hold its lock."""

from __future__ import annotations

import copy
import functools
import inspect
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])


def takes_lock(method: F) -> F:
    """Mark a method that takes `self._lock` itself, because a wrapper would cost as much as a row."""
    vars(method)["takes_lock"] = True
    return method


def locked(method: F) -> F:
    """`method`, holding the model's lock."""

    @functools.wraps(method)
    def holding(self: Any, /, *arguments: Any, **named: Any) -> Any:
        with self._lock:
            return method(self, *arguments, **named)

    return takes_lock(cast(F, holding))


def on_a_copy(method: F) -> F:
    """`method`, which changes nothing, on a copy: the model goes on learning meanwhile. A copy is cheap."""

    @functools.wraps(method)
    def copying(self: Any, /, *arguments: Any, **named: Any) -> Any:
        return method(copy.copy(self), *arguments, **named)

    return takes_lock(cast(F, copying))


def guard_methods(cls: type) -> None:
    """Lock the `learn_*` and `predict_*` methods that `cls` defines, and take its `snapshot` of a copy."""
    for name, method in list(vars(cls).items()):
        if inspect.isfunction(method) and not vars(method).get("takes_lock"):
            if name.startswith(("learn_", "predict_")):
                setattr(cls, name, locked(method))
            # A user's own `snapshot` may keep notes on the model, and reaches ours through `super`.
            elif name == "snapshot" and cls.__module__.startswith("streaminfer."):
                setattr(cls, name, on_a_copy(method))
