"""One source feeding one model, with the two kept in step for a checkpoint."""

from __future__ import annotations

import contextlib
import datetime
import time
from collections.abc import Callable, Generator, Iterator
from typing import TYPE_CHECKING, Any, Self

from streaminfer._model import (
    Model,
    Result,
    adopt,
    core_of,
    is_model,
    pinned,
    set_tallies,
    taken_by,
    tallies_of,
)
from streaminfer._running import _signals
from streaminfer._running._every import parse_every
from streaminfer._running._feed import Feeder, source_hints, stop_for, take_notices
from streaminfer._running._notices import Notices
from streaminfer._running._passes import Passes, abandoned, check_passes, further_passes
from streaminfer._running._where import condition_of
from streaminfer._storage._contents import Contents, Progress, write
from streaminfer._storage._file import CheckpointFile, FilePath
from streaminfer.errors import CheckpointError, ConfigurationError, DataError
from streaminfer.inference._pivots import check_look
from streaminfer_connectors import Source, SourceError, open_source

if TYPE_CHECKING:
    import pyarrow as pa

# Half of the promised minute, which leaves room for a slow batch.
SAVE_SECONDS = 30.0


class Job:
    """A run, as steps that a caller drives.

    Entering it locks the checkpoint, opens the source and resumes. Leaving it, for whatever reason,
    saves the rows learned with the position after them. Each step yields whether a snapshot is due.

    Attributes
    ----------
    pause_at
        A row count at which to end a step, as well as those of `every`.
    passes
        As asked for, but 1 once `"auto"` has met a source or a model that cannot be read again.
    current_pass
        Counted from 1.
    empty_columns
        While no row has been learned, the columns that have held nothing but nulls.
    """

    source: Source

    def __init__(
        self,
        source: Any,
        model: Model,
        *,
        notify: Callable[[str], None],
        y: str | None = None,
        where: str | None = None,
        every: int | str | datetime.timedelta | None = None,
        level: float = 0.95,
        anytime: bool | int = False,
        passes: Passes = 1,
        checkpoint: FilePath | None = None,
        on_error: str | None = None,
        **options: Any,
    ) -> None:
        if not is_model(model):
            raise ConfigurationError(
                f"The second argument must be a streaminfer estimator, not {type(model).__name__}."
            )
        if on_error not in (None, "stop", "skip"):
            raise ConfigurationError(f"on_error must be 'stop' or 'skip', not {on_error!r}.")
        self._rereads = check_passes(passes) > 1
        if self._rereads:
            pinned(model)  # Raises, with the reason, for a model that makes one pass only.
        self.model = model
        self.resumed = False
        self.empty_columns: list[str] = []
        self.pause_at: int | None = None
        self.current_pass = 1
        self._every = parse_every(every)
        self.passes = passes
        self._look: dict[str, Any] = {"level": level, "anytime": anytime}
        self._look_checked = not anytime
        self._wanted = source
        self._where = condition_of(where)
        self._where_text = self._where.text if self._where else None
        self._needed = source_hints(model, y).get("columns")
        self._options = source_hints(model, y, self._where) | options | {"on_error": on_error}
        self._y = y
        self._notify = notify
        self._notices = Notices(notify)
        self._final: tuple[object, Result] | None = None
        self._file = None if checkpoint is None else CheckpointFile(checkpoint)
        self._progress: Progress | None = None
        self._saved: object = None
        self._reported: object = None
        self._refinements = 0
        self._filled: set[str] = set()
        check_look(level, anytime)

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as stack:
            contents = None
            if self._file:
                stack.enter_context(self._file.locked())
                contents = Contents(self._file) if self._file.exists() else None
            self.source = stack.enter_context(open_source(self._wanted, **self._options))
            if self._rereads and not self.source.replayable:
                raise ConfigurationError(
                    f"More than one pass needs a source that can be read again, such as a file that is not "
                    f"followed; {self.source.name} cannot be."
                )
            if contents:
                self._resume(contents)
            has_other_rows = self.model.n and not self.resumed
            if self._rereads and has_other_rows:
                raise ConfigurationError(
                    "Further passes read every row again, so they need a model with no rows yet."
                )
            if has_other_rows or not self.source.replayable:
                self.passes = 1
            self._next_save = time.monotonic() + SAVE_SECONDS
            self._next_report = time.monotonic() + (self._every.seconds or 0.0)
            self._resources = stack.pop_all()
        return self

    def __exit__(self, kind: type[BaseException] | None, error: BaseException | None, _: object) -> None:
        with self._resources:
            self._notices.flush()
            # A checkpoint of no rows would only stand in the way of the corrected command.
            useful = taken_by(self.model) or (self.source.live and not isinstance(error, Exception))
            if useful and not isinstance(error, CheckpointError):
                self.save()

    def _resume(self, contents: Contents) -> None:
        before, tallies = core_of(self.model).export(), tallies_of(self.model)
        contents.restore(self.model)
        if contents.progress is None:
            self._notices.add(
                f"{contents.name} holds {self.model.n:,} rows but no position in a source: "
                f"every row of {self.source.name} is added to them."
            )
            return
        try:
            self._check_where(contents.progress.where)
            self.source.seek(contents.progress.position)
        except (SourceError, LookupError, TypeError) as error:
            core_of(self.model).restore(before)
            set_tallies(self.model, tallies)
            cause = error if isinstance(error, SourceError) else "its position is not one of this source."
            raise CheckpointError(f"Cannot resume from the checkpoint {contents.name}: {cause}") from error
        self._progress, self.resumed = contents.progress, True
        self._saved = self.mark(), self._progress

    def _check_where(self, saved: str | None) -> None:
        if saved != self._where_text:
            before, now = (
                f'--where "{text}"' if text else "no --where" for text in (saved, self._where_text)
            )
            raise SourceError(f"its rows were chosen with {before}, and this run has {now}.")

    def steps(self) -> Generator[bool, None, None]:
        """The whole run. The final snapshot is due if `unreported` afterwards."""
        for batch in self.source:
            yield from self.take(batch)
        yield from self.finish()

    def take(self, batch: pa.RecordBatch) -> Iterator[bool]:
        """Learn the batch that the source has just yielded, pausing at each row count that is asked for."""
        notices = self.source.notices()
        if notices or not len(batch):
            with self._advancing(0):
                take_notices(notices, self.model, self._notices.add)
        if len(batch) and not self.model.n:
            self._filled.update(name for name in batch.schema.names if batch[name].null_count < len(batch))
            self.empty_columns = [name for name in batch.schema.names if name not in self._filled]
        start = 0
        while True:
            before = self.model.n
            stop = stop_for(batch, start, self._rows_to_pause(), self._needed, self._where)
            if stop > start:
                with self._advancing(None if stop == len(batch) else stop):
                    self._feeder.learn(self.model, batch, start, stop, self._notices.add, notices)
            if self.model.n and not self._look_checked:
                # Some methods can refuse anytime intervals only once they have a row: not hours from now.
                self.snapshot()
                self._look_checked = True
            due = self._due(before)
            if due or time.monotonic() >= self._next_save:
                self.save()
            if due:
                self._reported = self.mark()
            yield due
            if stop == len(batch):
                return
            start = stop

    def finish(self) -> Iterator[bool]:
        """Once the source has ended: the further passes."""
        notices = self.source.notices()
        with self._advancing(None):
            take_notices(notices, self.model, self._notices.add)
        self._notices.flush()
        if taken_by(self.model):
            self.save()
            self.current_pass = self._progress.passes if self._progress else 1
            for number in further_passes(
                self.passes, self.current_pass, self.model, self._judged, self._notify
            ):
                self.current_pass = number
                try:
                    yield from self._refine()
                except (DataError, SourceError) as error:
                    if self._rereads:
                        raise
                    self._notify(abandoned(number, error))
                    return

    @property
    def unreported(self) -> bool:
        """Whether the model has changed since a snapshot was last due."""
        return self.mark() != self._reported

    def _refine(self) -> Iterator[bool]:
        refiner = pinned(self.model)
        self.source.seek(None)
        for batch in self.source:
            take_notices(self.source.notices(), refiner, _ignore)
            if len(batch):
                self._feeder.learn(refiner, batch, 0, len(batch), _ignore)
            yield False
        take_notices(self.source.notices(), refiner, _ignore)
        with _signals.held():
            adopt(self.model, refiner)
            self._refinements += 1
            if self._progress:
                self._progress = Progress(self._progress.position, self.current_pass, self._where_text)
        self.save()

    @property
    def _feeder(self) -> Feeder:
        # An iterator turns out to be live only when it yields a message.
        on_error = self._options["on_error"]
        skip = self.source.live if on_error is None else on_error == "skip"
        return Feeder(self.source, self._y, skip, self._where)

    def _judged(self) -> Result:
        """The result by which to decide on another pass. It is kept, since it may be the final one."""
        self._final = self.mark(), self.snapshot()
        return self._final[1]

    def snapshot(self) -> Result:
        if self._final and self._final[0] == self.mark():
            return self._final[1]
        return self.model.snapshot(**self._look)

    def save(self) -> None:
        self._next_save = time.monotonic() + SAVE_SECONDS
        if self._file and self._progress and self._saved != (self.mark(), self._progress):
            with _signals.held():
                write(self._file, self.model, self._progress)
                self._saved = self.mark(), self._progress

    def mark(self) -> tuple[object, ...]:
        """Changes whenever the model does."""
        return taken_by(self.model), self.model.skipped, self._refinements, tallies_of(self.model)

    @contextlib.contextmanager
    def _advancing(self, rows: int | None) -> Iterator[None]:
        """Change the model and move the position to `rows` rows into the batch: both, or neither."""
        with _signals.held():
            position = self.source.position(rows) if self._file else None
            before, done = self.mark(), False
            try:
                yield
                done = True
            finally:
                # A user's callback can raise after the rows have been learned.
                changed = self.mark() != before
                if position is not None and (done or changed):
                    passes = self._progress.passes if self._progress and not changed else 1
                    self._progress = Progress(position, passes, self._where_text)

    def _rows_to_pause(self) -> int | None:
        n, rows = self.model.n, self._every.rows
        gaps = [rows - n % rows] if rows else []
        if self.pause_at is not None and self.pause_at > n:
            gaps.append(self.pause_at - n)
        return min(gaps, default=None)

    def _due(self, before: int) -> bool:
        rows, seconds = self._every
        if rows:
            return bool(self.model.n // rows > before // rows)
        now = time.monotonic()
        if seconds and now >= self._next_report:
            self._next_report += seconds * (1 + (now - self._next_report) // seconds)
            return True
        return False


def _ignore(message: str) -> None:
    """A further pass meets the faults that the first has told of."""
