"""The protocol that every source follows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple, Self

if TYPE_CHECKING:
    import pyarrow as pa

Position = dict[str, Any]
"""A place in a source, as plain JSON data that a checkpoint can hold."""

Cursor = dict[str, Any]
"""The part of a built-in source's position that says how far it has read, such as an offset in a file."""

HEARTBEAT = 0.1
"""Seconds that a source waits for rows before it yields an empty batch."""


class SourceError(ValueError):
    """A source cannot be opened, read or resumed. The message names the place and the cause."""


class Notice(NamedTuple):
    """Something to tell the user. `rejected` counts the malformed records that it stands for."""

    message: str
    rejected: int = 0


class Source(ABC):
    """A stream of Arrow record batches that can say where it is, and go back there.

    Only `__iter__` is required. Add `position` and `seek` for a source that a checkpoint can resume.

    Attributes
    ----------
    name
        What messages call the source. It holds no secret.
    live
        The source has no end of its own.
    replayable
        `seek(None)` goes back to the first row, for another pass over the same rows.
    target
        The column that holds `y`, once the source has turned out to yield `(x, y)` pairs.

    Examples
    --------
    >>> import pyarrow as pa
    >>> class Squares(Source):
    ...     def __iter__(self):
    ...         yield pa.record_batch({"x": [1, 2, 3], "y": [1, 4, 9]})
    >>> [batch.num_rows for batch in Squares()]
    [3]
    """

    name: str = "the source"
    live: bool = False
    replayable: bool = False
    target: str | None = None
    _notices: tuple[Notice, ...] = ()

    @abstractmethod
    def __iter__(self) -> Iterator[pa.RecordBatch]:
        """Yield the rows in batches, and an empty batch at least every 0.2 s while none arrive."""

    def position(self, rows: int | None = None) -> Position:
        """Plain JSON data for the place after the first `rows` rows of the last batch (default: all)."""
        return {}

    def seek(self, position: Position | None) -> None:
        """Make the next iteration start at `position`, or at the first row for None."""
        self.notify(f"{self.name} cannot go back to a saved place: every row that it yields counts as new.")

    def progress(self) -> tuple[int, int | None]:
        """Work done and the total (None if unknown): bytes for files, rows for anything else."""
        return 0, None

    def locate(self, row: int) -> str:
        """Where row `row` of the last batch came from, as in `flights.csv, line 12`."""
        return self.name

    def notify(self, message: str, rejected: int = 0) -> None:
        """Queue a notice for `notices`."""
        self._notices += (Notice(message, rejected),)

    def notices(self) -> tuple[Notice, ...]:
        """Take the notices queued since the last call.

        Call it after each batch arrives, before `position`, and once after the last. A record counted as
        rejected here is not counted again after a `seek` to any position taken later.
        """
        taken, self._notices = self._notices, ()
        return taken

    def close(self) -> None:  # noqa: B027
        """Release files, threads and connections."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
