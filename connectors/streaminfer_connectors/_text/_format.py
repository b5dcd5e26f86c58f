"""What a text format gives the reader of chunks."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from .._bytes._encoding import BOM
from .._values._columns import Columns
from .._values._convert import Converter, Faults
from ._lines import Chunk, last_line_end, line_starts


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


class Framing:
    """How a stream's bytes are cut into records. They are its lines, unless a subclass says otherwise.

    Attributes
    ----------
    unit
        What messages call a record.
    by_lines
        Records end at line ends, so reading can begin at any of them.
    """

    unit = "line"
    by_lines = True

    def body(self, head: bytes, header_lines: int) -> int:
        """The offset of the first record, in a stream that begins with `head`."""
        return int(line_starts(head)[header_lines]) or len(BOM) * head.startswith(BOM)

    def boundary(self, data: bytes, idle: bool) -> tuple[int, bool]:
        """The offset at which the last whole record of `data` ends (0 for none), and whether that is a guess.

        `idle` says that no more bytes are coming for now, so a quote that is open may never close.
        """
        return last_line_end(data, len(data)), False

    def as_lines(self, data: bytes) -> bytes:
        """A chunk as the format's parsers take it, with a line for each of its `starts`.

        It runs on any thread.
        """
        return data

    def starts(self, data: bytes) -> NDArray[np.intp]:
        """Where in a chunk each of those lines begins."""
        return line_starts(data)

    def check(self, chunk: Chunk) -> None:
        """Raise `SourceError` if the chunk shows that the stream as a whole is damaged."""


class TextFormat(Protocol):
    """A format of text. It reads a chunk, a run of whole records, in two steps.

    `fast_parser` may parse the chunk ahead, on any thread. `rows` then gets the chunks in order, and must
    read whatever the fast parser did not.

    Attributes
    ----------
    converter
        Turns cells into their column's kind. Its decimal marks are saved in the cursor.
    framing
        Cuts the stream into chunks, and gives their records as lines.
    header_lines
        How many lines come before the first record.
    """

    converter: Converter
    header_lines: int
    framing: Framing

    def twin(self, columns: Columns) -> TextFormat:
        """The same format with other `columns`, which can read ahead without touching this one."""

    def fast_parser(self) -> Callable[[bytes, int], Any]:
        """A function of a chunk's UTF-8 bytes and line count that touches no shared state.

        It gives None for a chunk that it cannot read exactly, which may be every chunk.
        """

    def rows(self, data: bytes, parsed: Any) -> Iterator[Rows]:
        """The chunk's rows, from what the fast parser made of it, or from `data` if that is None."""
