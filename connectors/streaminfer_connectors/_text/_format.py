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
    """A format whose records end at line ends. It reads a chunk, a run of whole records, in two steps.

    `fast_parser` may parse the chunk ahead, on any thread. `rows` then gets the chunks in order, and must
    read whatever the fast parser did not.

    Attributes
    ----------
    converter
        Turns cells into their column's kind. Its decimal marks are saved in the cursor.
    header_lines
        How many lines come before the first record.
    """

    converter: Converter
    header_lines: int

    def boundary(self, data: bytes, idle: bool) -> tuple[int, bool]:
        """The offset at which the last whole record of `data` ends (0 for none), and whether that is a guess.

        `idle` says that no more bytes are coming for now, so a quote that is open may never close.
        """

    def fast_parser(self) -> Callable[[bytes, int], Any]:
        """A function of a chunk's UTF-8 bytes and line count that touches no shared state.

        It gives None for a chunk that it cannot read exactly, which may be every chunk.
        """

    def rows(self, data: bytes, parsed: Any) -> Iterator[Rows]:
        """The chunk's rows, from what the fast parser made of it, or from `data` if that is None."""
