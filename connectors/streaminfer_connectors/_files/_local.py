"""Files on disk or in S3, one after another."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Sequence

from .._base import Cursor, SourceError
from .._bytes._identity import SAME, compare, replaced
from .._bytes._origin import Origin
from .._bytes._stream import file_blocks
from .._cursor_source import Batches, CursorSource, LocatedBatch, wrong_source_type
from .._options import Options
from .._stores._choice import Stores
from .._stores._store import unreadable
from .._values._arrays import EMPTY
from ._formats import open_reader
from ._paths import list_files


class FileSource(CursorSource):
    """The files that some paths, globs and folders name when it is opened.

    Its cursor holds that of each file begun, by absolute path. A file that was read to its end also has a
    `stamp` of its size and its time or ETag, and while that holds it is not opened again.
    """

    source_type = "files"
    replayable = True

    def __init__(self, patterns: Sequence[str], options: Options, stores: Stores) -> None:
        super().__init__(
            patterns[0] if len(patterns) == 1 else f"{patterns[0]} and {len(patterns) - 1:,} more", options
        )
        self.stores = stores
        try:
            self.paths = list_files(patterns, stores, self)
            self.sizes = [stores(path).size(path) for path in self.paths]
        except OSError as error:
            raise unreadable(error, self.name) from None
        self._named_one = self.paths == list(patterns[:1])
        self._done = 0

    def progress(self) -> tuple[int, int | None]:
        return self._done, sum(self.sizes)

    def read_from(self, start: Cursor) -> Batches:
        cursors, passed = dict(start), 0
        for path, size in zip(self.paths, self.sizes, strict=True):
            store = self.stores(path)
            key = store.absolute(path)
            cursor = cursors.get(key, {})
            if "stamp" not in cursor:
                with store.open(path) as file, contextlib.ExitStack() as stack:
                    stamp, origin = store.stamp(file), Origin(path, len(self.paths) == 1, file)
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
        paths = {self.stores(path).absolute(path): path for path in self.paths}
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
        store = self.stores(path)
        with store.open(path) as file:
            if cursor.get("stamp") == store.stamp(file):
                return SAME, cursor
            return compare(file, path, cursor, self.options), _unstamped(cursor)


def _unstamped(cursor: Cursor) -> Cursor:
    return {key: value for key, value in cursor.items() if key != "stamp"}
