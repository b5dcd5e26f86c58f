"""What every format's reader offers."""

from __future__ import annotations

from typing import Protocol

from .._base import Cursor
from .._cursor_source import Batches


class Reader(Protocol):
    """Reads one stream in one format.

    Attributes
    ----------
    seekable
        A part of the file can be read by itself, so the file can be cut into shards.
    share
        How much of the file has been read, from 0 to 1. None where the file's offset tells.
    """

    seekable: bool
    share: float | None

    def read(self, start: Cursor) -> Batches:
        """The batches from a cursor on; an empty one is the beginning."""
