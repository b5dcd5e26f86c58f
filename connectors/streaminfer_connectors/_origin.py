"""Where a stream of bytes comes from."""

from __future__ import annotations

from collections.abc import Callable
from typing import IO, NamedTuple

from ._csv_layout import Layout


class Origin(NamedTuple):
    """What a reader needs to know of its stream, beyond the bytes.

    Attributes
    ----------
    alone
        It is the source's only stream, so must not be empty or lack a wanted column.
    file
        The file under the stream, if there is one to seek in.
    previous
        The layout of the file that this one follows, for when it has no header of its own.
    complete
        Asked at the end: whether a last line without a line end is whole.
    lines_before
        What to add to the line numbers of messages, when reading begins at a line that is not known.
    """

    name: str
    alone: bool
    file: IO[bytes] | None = None
    previous: Layout | None = None
    complete: Callable[[], bool] = lambda: True
    lines_before: Callable[[], int] = lambda: 0

    def place(self, line: int) -> str:
        """The place of a line counted from 0."""
        return f"{self.name}, line {self.lines_before() + line + 1}"
