"""Where a stream of bytes comes from."""

from __future__ import annotations

from collections.abc import Callable
from typing import IO, NamedTuple


class Origin(NamedTuple):
    """What a reader needs to know of its stream, beyond the bytes.

    Attributes
    ----------
    alone
        It is the source's only stream, so must not be empty or lack a wanted column.
    file
        The file under the stream, if there is one to seek in.
    complete
        Asked at the end: whether a last line without a line end is whole.
    lines_before
        What to add to the line numbers of messages, when reading begins at a line that is not known.
    """

    name: str
    alone: bool
    file: IO[bytes] | None = None
    complete: Callable[[], bool] = lambda: True
    lines_before: Callable[[], int] = lambda: 0

    def place(self, line: int) -> str:
        """The place of a line counted from 0."""
        return f"{self.name}, line {self.lines_before() + line + 1}"
