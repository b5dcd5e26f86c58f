"""NumPy, loaded on first use: the command lists the families and their flags without waiting for it."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

__all__ = ["Array", "np"]


class _LazyNumPy:
    def __getattr__(self, name: str) -> Any:
        value = vars(self)[name] = getattr(importlib.import_module("numpy"), name)
        return value


if TYPE_CHECKING:
    import numpy as np

    from streaminfer._block import Array
else:
    np, Array = _LazyNumPy(), Any
