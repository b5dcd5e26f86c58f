"""What the built-in sources share: each batch comes with the means to say where its rows were."""

from __future__ import annotations

import contextlib
import copy
from abc import abstractmethod
from collections.abc import Callable, Generator, Iterator
from typing import NamedTuple

import pyarrow as pa

from ._base import Cursor, Position, Source, SourceError
from ._options import Options
from ._values._arrays import EMPTY
from ._values._columns import Columns


class LocatedBatch(NamedTuple):
    """A batch that knows where its rows were.

    Attributes
    ----------
    cursor
        From a number of the batch's rows, the cursor just after them.
    locate
        From a row's index, its place for a message, such as `flights.csv, line 12`.
    """

    batch: pa.RecordBatch
    cursor: Callable[[int], Cursor]
    locate: Callable[[int], str]

    def within(self, wrap: Callable[[Cursor], Cursor]) -> LocatedBatch:
        """The same batch, with each of its cursors passed through `wrap`."""
        return self._replace(cursor=lambda rows: wrap(self.cursor(rows)))


Batches = Generator[LocatedBatch | None, None, None]
"""Batches, with None for a heartbeat: a sign of life while no rows come, so that no caller is stuck."""


class CursorSource(Source):
    """The base of the built-in sources: it makes positions out of their cursors and their columns' kinds.

    A subclass sets `source_type` and implements `read_from`, and `resume_from` if it can go back.
    """

    source_type: str
    """Saved in each position, such as "files". Only a source of the same type can resume from it."""

    def __init__(self, name: str, options: Options) -> None:
        self.name, self.options = name, options
        self.columns = Columns(options, self.notify, self.warn)
        self._start: Cursor = {}
        self._last: LocatedBatch | None = None
        self._idle = False
        self._reading: Batches | None = None

    @abstractmethod
    def read_from(self, start: Cursor) -> Batches:
        """The batches from a cursor on; an empty one is the beginning."""

    def resume_from(self, saved: Cursor | None) -> Cursor:
        """Check a saved cursor, which is None if another type of source made it. Give the one to start at."""
        super().seek(None)
        return {}

    def __iter__(self) -> Iterator[pa.RecordBatch]:
        self._stop_reading()
        self._reading = self.read_from(self._cursor(None))
        with contextlib.closing(self._reading) as batches:
            try:
                for located in batches:
                    self._idle = located is None
                    self._last = located or self._last
                    yield located.batch if located else EMPTY
            except OSError as error:
                if self.source_type == "rows":
                    raise
                raise SourceError(
                    f"Cannot read {error.filename or self.name}: {error.strerror or error}."
                ) from error
        self.columns.finish()

    def _cursor(self, rows: int | None) -> Cursor:
        if self._last is None:
            return self._start
        size = len(self._last.batch)
        return self._last.cursor(size if rows is None or self._idle else min(rows, size))

    def position(self, rows: int | None = None) -> Position:
        return {"source": self.source_type, "cursor": self._cursor(rows), "columns": self.columns.export()}

    def seek(self, position: Position | None) -> None:
        self._stop_reading()
        if not position:
            if self._last is not None and not self.replayable:
                raise SourceError(f"{self.name} cannot be read again.")
            start = {}
        else:
            try:
                start = self.resume_from(
                    position["cursor"] if position.get("source") == self.source_type else None
                )
            except OSError as error:
                raise SourceError(
                    f"Cannot read {error.filename or self.name}: {error.strerror or error}."
                ) from error
            self.columns.restore(position.get("columns"))
        self._start, self._last = start, None

    def locate(self, row: int) -> str:
        return self._last.locate(row) if self._last else self.name

    def scout(self, name: str) -> CursorSource | None:
        """A second reading of the same files, with column `name` as text; None for other sources."""
        if self.source_type != "files" or not self.replayable:
            return None
        scout = copy.copy(self)
        scout.columns = self.columns.scouting(name)
        scout.options, scout._start, scout._last, scout._reading = scout.columns.options, {}, None, None
        return scout

    def reject(self, place: str, reason: str, count: int) -> None:
        """Count malformed records, the first of which is at `place`."""
        others = f" (and {count - 1:,} more malformed)" if count > 1 else ""
        self.notify(f"Skipped {place}{others}: {reason}", count)

    def close(self) -> None:
        self._stop_reading()

    def _stop_reading(self) -> None:
        # Another thread may be in the middle of a read, which then ends by itself.
        if self._reading is not None and not self._reading.gi_running:  # type: ignore[attr-defined]
            self._reading.close()
        self._reading = None


def numbered(batch: pa.RecordBatch, first: int, name: str) -> LocatedBatch:
    """`batch`, which begins at row `first` of its source, with a cursor that counts `rows`."""
    return LocatedBatch(
        batch, lambda rows: {"rows": first + rows}, lambda row: f"{name}, row {first + row + 1}"
    )


def malformed(place: str, reason: str) -> SourceError:
    return SourceError(f"{place}: {reason} To skip such rows, pass --on-error skip.")


def wrong_source_type(name: str) -> SourceError:
    return SourceError(f"the saved position is of another kind of source than {name}.")
