"""What a text format gives the reader of chunks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import pyarrow as pa

from .._values._convert import Converter, Faults


class Rows(NamedTuple):
    """Rows of a chunk. Lines count from 0 at the chunk's start.

    Attributes
    ----------
    lines
        The line on which each row begins.
    bad_rows
        The rows with a cell that does not fit its column.
    bad_lines
        The lines that made no row.
    stop
        The line after the last one that these rows account for; None for the chunk's end.
    """

    batch: pa.RecordBatch
    lines: Sequence[int]
    bad_rows: Faults
    bad_lines: Faults
    stop: int | None = None


class TextFormat(Protocol):
    """A format's two ways of reading a chunk: quickly on any thread, and whatever it holds, in order."""

    converter: Converter
    header_lines: int

    def boundary(self, data: bytes, idle: bool) -> tuple[int, bool]:
        """See `Boundary`."""

    def quick(self) -> Callable[[bytes, int], Any]:
        """A function of a chunk's UTF-8 bytes and line count that touches no shared state.

        It gives None for a chunk that it cannot read exactly.
        """

    def finish(self, data: bytes, parsed: Any) -> Iterator[Rows]:
        """The chunk's rows, from what `quick` made of it."""
