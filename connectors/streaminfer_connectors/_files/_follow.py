"""A file that grows, is rotated and is truncated."""

from __future__ import annotations

import contextlib
import functools
import os
import time
from collections.abc import Generator
from typing import IO, cast

from .._base import HEARTBEAT, Cursor, SourceError
from .._bytes._identity import CHANGED, EXTENDED_LINE, SAME, compare, replaced
from .._bytes._origin import Origin
from .._cursor_source import Batches, CursorSource, LocatedBatch, wrong_source_type
from .._options import Options
from .._text._csv_layout import Layout
from .._values._arrays import EMPTY
from ._formats import csv_layout, open_reader
from ._logs._family import Family
from ._logs._file import LogFile, MovedError, Stamp, Text
from ._logs._ledger import READ, UNREAD, Generation, Ledger
from ._logs._survey import Survey
from ._logs._tail import archive_blocks, ends_whole, plain_blocks

_MOST_HANDLES = 4
_TRAIL_STEP = 8
"""Each mark of a generation's trail is one part in this many further on than the last."""


class FollowedFile(CursorSource):
    """Reads a log's files to their ends, oldest first, and waits for more. `_logs` says how they are known.

    Its cursor has the shape of a `FileSource`'s, so that either can take over from the other.
    """

    source_type = "files"
    live = True

    def __init__(self, path: str, options: Options) -> None:
        super().__init__(path, options)
        self._key = os.path.abspath(path)
        self._family = Family(path, options.olddir)
        self._last_survey: Survey | None = None
        self._handles: dict[Generation, IO[bytes]] = {}
        self._drained: dict[Generation, Stamp] = {}
        self._done = 0

    def progress(self) -> tuple[int, int | None]:
        return self._done, None

    def close(self) -> None:
        super().close()
        self._release(list(self._handles))

    def _release(self, generations: list[Generation]) -> None:
        for generation in generations:
            self._drained.pop(generation, None)
            if handle := self._handles.pop(generation, None):
                handle.close()

    def resume_from(self, saved: Cursor | None) -> Cursor:
        if saved is None or len(saved) > 1:
            raise wrong_source_type(self.name)
        if not saved:
            return {}
        ((key, cursor),) = saved.items()
        ledger = Ledger.of(cursor, key)
        self._release(list(self._handles))
        while (survey := self._survey(ledger)) is None:
            time.sleep(HEARTBEAT / 10)
        self._refuse_a_stranger(ledger, survey, key)
        self._accept(survey)
        return {self._key: ledger.cursor()}

    def _refuse_a_stranger(self, ledger: Ledger, survey: Survey, key: str) -> None:
        """Refuse a file that nothing connects with the saved one: more likely a mistake than a rotation."""
        last, live = next((g for g in ledger.generations if g.live and g.begun), None), survey.live
        if last is None or live is None or survey.matching.unfinished:
            return
        found = survey.files.get(last)
        if found and (found is not live or last.stamp):
            return
        with open(self.name, "rb") as file:
            comparison = compare(file, self.name, last.cursor, self.options)
        in_place = last.stamp and last.stamp.inode == live.stamp.inode
        rotates = survey.rotated or len(ledger.generations) > 1
        explained = key == self._key and (rotates or (in_place and comparison != CHANGED))
        if comparison == EXTENDED_LINE or (comparison != SAME and not explained):
            raise replaced(self.name, comparison)

    def _survey(self, ledger: Ledger) -> Survey | None:
        try:
            return Survey(self._family, ledger, self.options.encoding, self._handles, self._last_survey)
        except (MovedError, FileNotFoundError):
            return None

    def _accept(self, survey: Survey) -> None:
        if survey.live and survey.live.refusal:
            raise SourceError(f"Cannot follow {self.name}: {survey.live.refusal}.")
        survey.apply()
        self._last_survey = survey
        for loss in survey.losses:
            self.warn("lost", f"{self.name} {loss}")

    def read_from(self, start: Cursor) -> Batches:
        ledger = Ledger.of(start.get(self._key, {}), self._key)
        self._release(list(self._handles))
        while True:
            if survey := self._survey(ledger):
                self._accept(survey)
                yield self._place(ledger)
                with contextlib.suppress(MovedError):
                    yield from self._read_all(ledger, survey)
            else:
                time.sleep(HEARTBEAT / 10)
                yield None

    def _place(self, ledger: Ledger) -> LocatedBatch:
        return LocatedBatch(EMPTY, lambda rows: {self._key: ledger.cursor()}, lambda row: self.name)

    def _read_all(self, ledger: Ledger, survey: Survey) -> Batches:
        """Read what `survey` found, until the files change."""
        for generation in list(ledger.generations):
            file, spare = survey.files.get(generation), survey.spares.get(generation)
            if spare and self._drained.get(generation) != spare.stamp:
                generation.state = UNREAD
                if (yield from self._read(ledger, generation, spare, survey)):
                    self._drained[generation] = spare.stamp
            if spare and spare.at_rest and survey.live and survey.live.stamp.size:
                # The writer has moved on, and a deleted file takes up its space while it is open.
                self._release([generation])
            if file and (generation.live or generation.state == UNREAD):
                yield from self._read(ledger, generation, file, survey)
        while not survey.is_stale():
            time.sleep(HEARTBEAT / 2)
            yield None

    def _read(
        self, ledger: Ledger, generation: Generation, file: LogFile, survey: Survey
    ) -> Generator[LocatedBatch | None, None, bool]:
        """Read on in a generation. Returns whether nothing is left of it in `file`."""
        live = file is survey.live
        archive = file.packed and not live
        if live or (file.head and not (archive and file.extent.size <= generation.offset)):
            with contextlib.ExitStack() as stack:
                handle = file.handle or stack.enter_context(file.new_handle())
                if not file.handle and not file.packed:
                    self._hold(generation, handle, survey)
                text = Text(handle)
                whole = functools.cache(lambda: ends_whole(file, text, self.options.max_line_bytes))
                known = functools.partial(self._still_holds, file, handle, generation)
                moved = survey.is_stale if live else None
                blocks = archive_blocks(text) if archive else plain_blocks(text, known, moved)
                layout = generation.cursor.get("layout") or ledger.layout
                previous = Layout(*layout) if layout else None
                seekable = None if archive else cast(IO[bytes], text)
                origin = Origin(self.name if live else file.path, previous is None, seekable, whole)
                reader = yield from open_reader(self, origin, blocks, stack, previous)
                for located in stack.enter_context(contextlib.closing(reader.read(generation.cursor))):
                    self._done = text.tell()
                    yield located and self._advance(ledger, generation, located, csv_layout(reader))
                if not archive and generation.offset < text.tell() and not whole():
                    return False
        generation.state = READ
        if archive and file.extent.whole and file.extent.size == generation.offset:
            generation.trail = []
        return True

    def _still_holds(self, file: LogFile, handle: IO[bytes], generation: Generation) -> bool:
        here = handle.tell()
        now = LogFile(file.path, self.options.encoding, {file.stamp.inode: file}, handle)
        held = generation.is_in(now)
        handle.seek(here)
        return held

    def _hold(self, generation: Generation, handle: IO[bytes], survey: Survey) -> None:
        """Keep the newest plain files open, so that what is written to them after their deletion is read."""
        if generation not in survey.spares:
            self._release([generation])
            self._handles[generation] = open(os.dup(handle.fileno()), "rb", buffering=0)  # noqa: SIM115
            others = [g for g in self._handles if g not in survey.spares]
            self._release([g for g in others if g.gone] + others[:-_MOST_HANDLES])

    def _advance(
        self, ledger: Ledger, generation: Generation, located: LocatedBatch, layout: Layout | None
    ) -> LocatedBatch:
        """Move the generation past a batch, and give the batch cursors that hold the whole ledger."""
        ledger.layout = layout and list(layout)
        extra: Cursor = {"layout": ledger.layout}
        before, size = generation.rows, len(located.batch)
        trail, row = list(generation.trail), 1
        while row <= before + size:
            if row > before:
                mark = located.cursor(row - before)
                trail.append([mark["offset"], mark["crc"]])
            row += 1 + row // _TRAIL_STEP
        generation.cursor, generation.rows, generation.trail = (
            located.cursor(size) | extra,
            before + size,
            trail,
        )

        def cursor(taken: int) -> Cursor:
            inner = located.cursor(taken) | extra
            marks = [mark for mark in trail if mark[0] <= inner["offset"]]
            return {self._key: ledger.cursor(generation, cursor=inner, rows=before + taken, trail=marks)}

        return located._replace(cursor=cursor)
