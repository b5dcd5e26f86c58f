"""A file that grows, is rotated and is truncated."""

from __future__ import annotations

import contextlib
import functools
import os
import time
from collections.abc import Generator
from typing import IO

from .._base import HEARTBEAT, Cursor
from .._bytes import _stream
from .._bytes._identity import OTHER, SAME, SHORTER, compare, replaced
from .._bytes._origin import Origin
from .._bytes._stream import Blocks
from .._cursor_source import Batches, CursorSource, LocatedBatch, wrong_source_type
from .._options import Options
from .._text._csv_layout import Layout
from .._values._arrays import EMPTY
from ._formats import csv_layout, open_reader
from ._rotation import Bookmark, Rotation, has_rows, inode, open_log

_LAST_BYTES = 1024


class _Tail:
    """The bytes of an open file, until another with something in it takes its path, or it is truncated."""

    def __init__(self, file: IO[bytes], path: str) -> None:
        self._file, self._path = file, path
        self.truncated = False

    def blocks(self) -> Blocks:
        file, replaced = self._file, False
        end, last_bytes = 0, b""
        while True:
            if (offset := file.tell()) != end:
                last_bytes = self._before(offset)
            block = file.read(_stream.BLOCK)
            # The size alone would miss a file that was truncated and has since grown past this offset.
            if self._before(offset) != last_bytes or len(last_bytes) < min(offset, _LAST_BYTES):
                self.truncated = True
                return
            if block:
                end, last_bytes = offset + len(block), (last_bytes + block[-_LAST_BYTES:])[-_LAST_BYTES:]
                yield block
            elif replaced:
                return
            else:
                # A writer may add to the old file until it has opened the new one, so read once more.
                replaced = self._replaced()
                time.sleep(HEARTBEAT / 2)
                yield b""

    def is_whole(self) -> bool:
        return not self.truncated

    def _before(self, offset: int) -> bytes:
        here = self._file.tell()
        self._file.seek(max(0, offset - _LAST_BYTES))
        data = self._file.read(min(offset, _LAST_BYTES))
        self._file.seek(here)
        return data

    def _replaced(self) -> bool:
        try:
            status = os.stat(self._path)
        except FileNotFoundError:
            return False
        return status.st_size > 0 and not os.path.samestat(status, os.fstat(self._file.fileno()))


class FollowedFile(CursorSource):
    """Reads a file to its end and waits for more.

    Its cursor has the shape of a `FileSource`'s, so that either can take over from the other. It also holds
    the CSV `layout`, for a successor that has no header, and the file's `inode`; or until the file has
    given a row by which to know it again, a `bookmark` among the rotated files.
    """

    source_type = "files"
    live = True

    def __init__(self, path: str, options: Options) -> None:
        super().__init__(path, options)
        self._key = os.path.abspath(path)
        self._rotation = Rotation(path, options)
        self._file: IO[bytes] | None = None
        self._done = 0

    def progress(self) -> tuple[int, int | None]:
        return self._done, None

    def close(self) -> None:
        super().close()
        self._hold(None)

    def _hold(self, file: IO[bytes] | None) -> None:
        if self._file is not None:
            self._file.close()
        self._file = file

    def resume_from(self, saved: Cursor | None) -> Cursor:
        if saved is None or len(saved) > 1:
            raise wrong_source_type(self.name)
        if not saved:
            return {}
        ((key, cursor),) = saved.items()
        cursor = {name: value for name, value in cursor.items() if name != "stamp"}
        if "bookmark" in cursor:
            self._hold(None)
            return {self._key: {"layout": cursor["layout"], "bookmark": cursor["bookmark"]}}
        self._hold(self._rotation.holder(cursor))
        if self._file is None:
            with open_log(self.name) as file:
                comparison = compare(file, self.name, cursor, self.options)
                in_place = key == self._key and inode(file) == cursor.get("inode")
            if comparison == SAME:
                self._hold(open_log(self.name))
            elif in_place and comparison in (OTHER, SHORTER):
                cursor = self._after_truncation(cursor)
            else:
                raise replaced(self.name, comparison)
        return {self._key: cursor}

    def read_from(self, start: Cursor) -> Batches:
        if self._file is None:
            start = self.resume_from(start)
        cursor = start.get(self._key) or {"layout": None, "bookmark": self._rotation.now()}
        while True:
            while self._file is None:
                try:
                    cursor = self._open_next(cursor)
                except FileNotFoundError:
                    time.sleep(HEARTBEAT)
                    yield None
            cursor = yield from self._read_file(self._file, cursor)

    def _open_next(self, cursor: Cursor) -> Cursor:
        """Open the first file past the cursor's bookmark, and give the cursor to read it from."""
        bookmark = cursor["bookmark"]
        self._hold(self._rotation.next_unread(bookmark))
        if self._file is None:
            file = open_log(self.name)
            self._hold(file)
            # What was just read may be a copy of this file, which is yet to be truncated.
            if bookmark.get("end") and bookmark["copied"] and self._rotation.holds(file, bookmark["end"]):
                return {"layout": cursor["layout"], **bookmark["end"]}
        return cursor

    def _read_file(self, file: IO[bytes], cursor: Cursor) -> Generator[LocatedBatch | None, None, Cursor]:
        """Read until the file is rotated or truncated. Returns the cursor for what comes next."""
        file.seek(0)
        tail = _Tail(file, self.name)
        previous = Layout(*cursor["layout"]) if cursor.get("layout") else None
        origin = Origin(str(file.name), previous is None, file, tail.is_whole)
        start, bookmark = cursor, cursor.get("bookmark")
        yield LocatedBatch(EMPTY, lambda rows: {self._key: start}, lambda row: self.name)
        self._done = 0
        with contextlib.ExitStack() as stack:
            reader = yield from open_reader(self, origin, tail.blocks(), stack, previous)
            for located in stack.enter_context(contextlib.closing(reader.read(start))):
                self._done = file.tell()
                if located is None:
                    yield None
                    continue
                layout = csv_layout(reader)
                extra = {"inode": inode(file), "layout": layout and list(layout)}
                cursor = located.cursor(len(located.batch)) | extra
                if bookmark and has_rows(cursor):
                    # While it had no rows, it could be copied and truncated without a trace.
                    if self._was_copied(file, bookmark):
                        self._hold(None)
                        return start
                    bookmark = None
                yield located.within(functools.partial(self._position, extra, start))
        if not tail.truncated:
            after = self._rotation.after(file, cursor) | {"copied": file.name != self.name}
            self._hold(None)
            return {"layout": cursor.get("layout"), "bookmark": after}
        self._hold(None if bookmark else self._rotation.holder(cursor, copies_only=True))
        return start if bookmark else cursor if self._file else self._after_truncation(cursor)

    def _position(self, extra: Cursor, start: Cursor, cursor: Cursor) -> Cursor:
        return {self._key: start if "bookmark" in start and not has_rows(cursor | extra) else cursor | extra}

    def _was_copied(self, file: IO[bytes], bookmark: Bookmark) -> bool:
        other = self._rotation.next_unread(bookmark)
        if other is None:
            return False
        with other:
            return inode(other) != inode(file)

    def _after_truncation(self, cursor: Cursor) -> Cursor:
        self.notify(f"{self.name} was truncated, and is read from its start. Any unread lines are lost.")
        return {"layout": cursor.get("layout"), "bookmark": self._rotation.now()}
