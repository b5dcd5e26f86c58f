"""The libraries that only some users need."""

from __future__ import annotations

import importlib

from ._base import SourceError


def require(extra: str, purpose: str, *modules: str) -> None:
    """Import `modules`, or say how to install them. `purpose` begins the sentence, as in "Reading Kafka"."""
    for module in modules:
        try:
            importlib.import_module(module)
        except ImportError as error:
            raise SourceError(
                f'{purpose} needs the {extra} extra: pip install "streaminfer[{extra}]".'
            ) from error
