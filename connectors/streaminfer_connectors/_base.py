"""The protocol that every source follows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Self

if TYPE_CHECKING:
    import pyarrow as pa

Position = dict[str, Any]
"""A place in a source, as plain JSON data that a checkpoint can hold."""

Cursor = dict[str, Any]
"""The part of a built-in source's position that says how far it has read, such as an offset in a file."""

HEARTBEAT = 0.1
"""Seconds that a source waits for rows before it yields a heartbeat: an empty batch, as a sign of life."""


class SourceError(ValueError):
    """A source cannot be opened, read or resumed.

    Parameters
    ----------
    *args : str
        The message, which names the place (a file and line, or a topic and offset) and the cause.
    """


class Notice(NamedTuple):
    """Something that a source has to tell the user, and that does not stop it.

    Parameters
    ----------
    message : str
        What happened, and where.
    rejected : int, default 0
        How many malformed records were skipped with it.
    """

    message: str
    rejected: int = 0


class SourceWarning(Notice):
    """A notice that the model keeps for its snapshots. `Source.warn` describes the arguments."""

    code: str
    topic: str
    count_now: int
    rows: Sequence[int] | None

    @classmethod
    def of(
        cls,
        code: str,
        message: str,
        *,
        topic: str | None = None,
        count: int = 0,
        rows: Sequence[int] | None = None,
    ) -> SourceWarning:
        warning = cls(message)
        warning.code, warning.topic, warning.count_now, warning.rows = code, topic or message, count, rows
        return warning


class Source(ABC):
    """A stream of Arrow record batches that can say where it is, and go back there.

    A subclass must implement only `__iter__`. Add `position` and `seek` for a source that a checkpoint can
    resume. In a `with` statement, a source is closed at the end.

    Attributes
    ----------
    name : str
        What messages call the source. It holds no secret.
    live : bool
        The source has no end of its own.
    replayable : bool
        `seek(None)` goes back to the first row, for another pass over the same rows.
    target : str or None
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
        """Read the rows, from the start or from where `seek` was told to go.

        Yields
        ------
        pyarrow.RecordBatch
            The next rows. While none arrive, an empty batch comes at least every 0.2 s, so that the caller
            can take timed snapshots or stop.
        """

    def position(self, rows: int | None = None) -> Position:
        """Say how far the source has been read.

        Parameters
        ----------
        rows : int, optional
            How many rows of the last batch count as read. By default, all of them.

        Returns
        -------
        dict
            Plain JSON data for the place after those rows, which `seek` takes. It is empty unless a
            subclass implements this method.
        """
        return {}

    def seek(self, position: Position | None) -> None:
        """Make the next iteration start at a saved place.

        A source that cannot go back queues a notice, and every row that it then yields counts as new.

        Parameters
        ----------
        position : dict or None
            What `position` returned, perhaps in another process, or None for the first row.

        Raises
        ------
        SourceError
            If the position does not fit the data, as when a file has been replaced.
        """
        self.notify(f"{self.name} cannot go back to a saved place: every row that it yields counts as new.")

    def progress(self) -> tuple[int, int | None]:
        """Say how much has been read, for a progress bar.

        Returns
        -------
        done : int
            Bytes for files and pipes, rows for tables, and items for iterables and topics.
        total : int or None
            The whole, in the same unit, or None if it is not known.
        """
        return 0, None

    def locate(self, row: int) -> str:
        """Say where a row came from, for a message about it.

        Parameters
        ----------
        row : int
            Its index in the last batch, from 0.

        Returns
        -------
        str
            The place, such as `flights.csv, line 12`, or else the source's `name`.
        """
        return self.name

    def notify(self, message: str, rejected: int = 0) -> None:
        """Queue a notice for the user, which `notices` hands over.

        Parameters
        ----------
        message : str
            What happened, and where.
        rejected : int, default 0
            How many malformed records were skipped with it.
        """
        self._notices += (Notice(message, rejected),)

    def warn(
        self,
        code: str,
        message: str,
        *,
        topic: str | None = None,
        count: int = 0,
        rows: Sequence[int] | None = None,
    ) -> None:
        """Queue a notice that rows were dropped or reinterpreted, which every later snapshot will carry.

        A model keeps one warning for each code and topic, so saying the same again, in a resumed run or
        in another shard, adds nothing but its number of rows.

        Parameters
        ----------
        code : str
            A short, stable name for the kind of problem, such as "lost".
        message : str
            What happened, in whole sentences. The snapshot adds the number of rows, if there is one.
        topic : str, optional
            What tells it from other warnings with its code, such as a column. By default, the message.
        count : int, default 0
            How many records it concerns that lie before the next batch, and so before any later `position`.
        rows : sequence of int, optional
            The rows that it concerns, as indices in the next batch. Each counts when the run comes to it, so
            a run that stops within the batch and resumes counts it once.
        """
        self._notices += (SourceWarning.of(code, message, topic=topic, count=count, rows=rows),)

    def notices(self) -> tuple[Notice, ...]:
        """Take the notices queued since the last call.

        Call it after each batch arrives, before `position`, and once after the last. A record counted as
        rejected here is not counted again after a `seek` to any position taken later.

        Returns
        -------
        tuple of Notice
            The notices, oldest first.
        """
        taken, self._notices = self._notices, ()
        return taken

    def close(self) -> None:  # noqa: B027
        """Release files, threads and connections."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
