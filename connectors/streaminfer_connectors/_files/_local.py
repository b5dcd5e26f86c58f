"""Files on disk, one after another."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence
from typing import IO

from .._base import Cursor, SourceError
from .._bytes._identity import SAME, compare, replaced
from .._bytes._origin import Origin
from .._bytes._stream import file_blocks
from .._cursor_source import Batches, CursorSource, LocatedBatch, wrong_source_type
from .._options import Options
from .._values._arrays import EMPTY
from ._formats import open_reader
from ._paths import list_files


class FileSource(CursorSource):
    """The files that some paths, globs and folders name when it is opened.

    Its cursor holds that of each file begun, by absolute path. A file that was read to its end also has a
    `stamp` of its size and time, and while that holds it is not opened again.
    """

    source_type = "files"
    replayable = True

    def __init__(self, patterns: Sequence[str], options: Options) -> None:
        super().__init__(
            patterns[0] if len(patterns) == 1 else f"{patterns[0]} and {len(patterns) - 1:,} more", options
        )
        self.paths = list_files(patterns, self.notify)
        self._named_one = self.paths == list(patterns[:1])
        try:
            self._sizes = [os.path.getsize(path) for path in self.paths]
        except OSError as error:
            raise SourceError(f"Cannot read {error.filename}: {error.strerror}.") from None
        self._done = 0

    def progress(self) -> tuple[int, int | None]:
        return self._done, sum(self._sizes)

    def read_from(self, start: Cursor) -> Batches:
        cursors, passed = dict(start), 0
        for path, size in zip(self.paths, self._sizes, strict=True):
            key = os.path.abspath(path)
            cursor = cursors.get(key, {})
            if "stamp" not in cursor:
                with open(path, "rb") as file, contextlib.ExitStack() as stack:
                    stamp, origin = _stamp(file), Origin(path, len(self.paths) == 1, file)
                    reader = yield from open_reader(self, origin, file_blocks(file), stack)
                    last = None
                    for located in stack.enter_context(contextlib.closing(reader.read(cursor))):
                        last = located or last
                        read = file.tell() if reader.share is None else int(reader.share * size)
                        self._done = passed + min(size, read)
                        yield located and located.within(lambda inner, k=key, c=cursors: c | {k: inner})  # type: ignore[misc]
                cursors = cursors | {
                    key: (last.cursor(len(last.batch)) if last else cursor) | {"stamp": stamp}
                }
            self._done = passed = passed + size
        yield LocatedBatch(EMPTY, lambda rows: cursors, lambda row: self.name)

    def resume_from(self, saved: Cursor | None) -> Cursor:
        if saved is None:
            raise wrong_source_type(self.name)
        paths = {os.path.abspath(path): path for path in self.paths}
        fresh = [key for key in paths if key not in saved]
        cursors = {}
        for key, cursor in saved.items():
            if key in paths:
                comparison, cursors[key] = self._check(paths[key], cursor)
                if comparison != SAME:
                    raise replaced(paths[key], comparison)
                continue
            if not cursor.get("offset") and not cursor.get("rows"):
                continue
            # A file may have been moved, renamed or compressed since.
            fresh.sort(key=lambda other: os.path.basename(other) != os.path.basename(key))
            for other in fresh:
                comparison, moved = self._check(paths[other], _unstamped(cursor))
                if comparison == SAME:
                    cursors[other] = moved
                    fresh.remove(other)
                    break
            else:
                if "stamp" not in cursor or self._named_one:
                    raise SourceError(
                        f"it was reading {key}, and {self.name} is not that file and does not hold it."
                    )
                self.columns.notify_once(
                    f"{key} was read before and is not in {self.name}. Its rows still count.", "gone"
                )
                cursors[key] = cursor
        return cursors

    def _check(self, path: str, cursor: Cursor) -> tuple[str, Cursor]:
        with open(path, "rb") as file:
            if cursor.get("stamp") == _stamp(file):
                return SAME, cursor
            return compare(file, path, cursor, self.options), _unstamped(cursor)


def _stamp(file: IO[bytes]) -> list[int]:
    status = os.fstat(file.fileno())
    return [status.st_size, status.st_mtime_ns // 1000, status.st_ctime_ns // 1000]


def _unstamped(cursor: Cursor) -> Cursor:
    return {key: value for key, value in cursor.items() if key != "stamp"}
