"""Loops that are written in Python beside the method they belong to, and again in C under the same name."""

from __future__ import annotations

import functools
import importlib
import logging
from collections.abc import Callable
from types import ModuleType
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

try:
    _MODULE: ModuleType | None = importlib.import_module("streaminfer._loops._compiled")
except ImportError:
    _MODULE = None
    logging.getLogger("streaminfer").warning(
        "streaminfer was installed without its C module, so it is slower; the results are the same. "
        "To build the module, install a C compiler and then install streaminfer again."
    )


def in_c(name: str) -> Any:
    """The C module's function or class of this name, or None if it is not built."""
    return getattr(_MODULE, name, None)


def twinned(plain: F) -> F:
    """Use the twin in C of a function or class, where it is built. Arguments go by position."""

    @functools.wraps(plain, updated=())
    def either(*arguments: Any) -> Any:
        return (in_c(plain.__name__) or plain)(*arguments)

    return cast(F, either)
