"""Choose the source for what the user gave."""

from __future__ import annotations

from typing import Any

from ._base import Source
from ._options import Options


def open_source(source: object, **options: Any) -> Source:
    """Open a path, glob, folder, `-`, `kafka://` address, table, reader or iterable as a `Source`."""
    Options(**options)
    if isinstance(source, Source):
        return source
    raise NotImplementedError
