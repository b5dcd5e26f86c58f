"""The files that a followed one has been rotated to.

A *bookmark* says how far along them reading has come: the `time` of the last that needs no reading and,
if that one was read, its `inode`, the `shape` of its name and the cursor at its `end`.
"""

from __future__ import annotations

import contextlib
import os
import re
from typing import IO, Any, NamedTuple

from .._base import Cursor, SourceError
from .._bytes._identity import SAME, compare
from .._options import Options
from .._text._csv_layout import Layout
from ._paths import natural

Bookmark = dict[str, Any]

_COMPRESSED = re.compile(r"\.(gz|bz2|zstd?|xz)$")
_TRIES = 20


class _Entry(NamedTuple):
    path: str
    inode: str
    time: int
    shape: str
    """Its name, with `#` for each number that rotation added and no compression suffix."""


def open_log(path: str) -> IO[bytes]:
    return open(path, "rb", buffering=0)


def inode(file: IO[bytes]) -> str:
    return str(os.fstat(file.fileno()).st_ino)


def has_rows(cursor: Cursor) -> bool:
    """Every file of a log begins with the same header, so it can be told from the others only by rows."""
    layout = cursor.get("layout")
    return bool(cursor.get("line", 0) > (Layout(*layout).lines if layout else 0))


class Rotation:
    """The files named after `path`, such as `app.log.1`, `app.log.2.gz` or `app-3.log`."""

    def __init__(self, path: str, options: Options) -> None:
        self._path, self._options = path, options
        self._folder, self._base = os.path.split(path)
        self._stem = os.path.splitext(self._base)[0]
        self._usual = re.compile(re.escape(self._base) + r"([-._]#)+")

    def holds(self, file: IO[bytes], cursor: Cursor) -> bool:
        return compare(file, str(file.name), cursor, self._options) == SAME

    def holder(self, cursor: Cursor, copies_only: bool = False) -> IO[bytes] | None:
        """The open file that holds what `cursor` has read: the followed one, or one that it has become."""
        for _ in range(_TRIES):
            entries = self._entries()
            ranked = []
            for entry in entries:
                own, followed = entry.inode == cursor.get("inode"), entry.shape == self._base
                followed = followed and not _COMPRESSED.search(entry.path[len(self._path) :])
                copy = not followed and entry.shape.startswith(self._stem) and has_rows(cursor)
                if copy or (not copies_only and (followed or own)):
                    ranked.append((not own, not followed, -entry.time, entry.path))
            for *_, path in sorted(ranked):
                with contextlib.suppress(OSError, SourceError), contextlib.ExitStack() as stack:
                    file = stack.enter_context(open_log(path))
                    if self.holds(file, cursor):
                        stack.pop_all()
                        return file
            if _names(self._entries()) == _names(entries):
                break
        return None

    def now(self) -> Bookmark:
        """The bookmark by which no file that is there now needs reading."""
        return {"time": str(max((entry.time for entry in self._rotated(None)), default=0))}

    def after(self, file: IO[bytes], end: Cursor) -> Bookmark:
        """The bookmark once `file` has been read to its `end`."""
        own = inode(file)
        shape = next((entry.shape for entry in self._entries() if entry.inode == own), None)
        return {
            "time": str(os.fstat(file.fileno()).st_mtime_ns),
            "inode": own,
            "shape": None if shape == self._base else shape,
            "end": {key: end[key] for key in ("offset", "line", "crc", "head")} if has_rows(end) else None,
        }

    def next_unread(self, bookmark: Bookmark) -> IO[bytes] | None:
        """The oldest rotated file past `bookmark`, opened."""
        for _ in range(_TRIES):
            entries = self._rotated(bookmark.get("shape"))
            mark = bookmark.get("inode"), int(bookmark["time"])
            index = next((i for i, entry in enumerate(entries) if (entry.inode, entry.time) == mark), None)
            later = (
                [entry for entry in entries if entry.time > mark[1]]
                if index is None
                else entries[index + 1 :]
            )
            for entry in later:
                with contextlib.suppress(FileNotFoundError), contextlib.ExitStack() as stack:
                    file = stack.enter_context(open_log(entry.path))
                    if inode(file) == entry.inode:
                        # The file just read may be here again, compressed or written to since.
                        again = index is None or _COMPRESSED.search(entry.path)
                        if again and bookmark.get("end") and self.holds(file, bookmark["end"]):
                            continue
                        stack.pop_all()
                        return file
                break  # a rotation is under way
            else:
                break
        return None

    def _rotated(self, shape: str | None) -> list[_Entry]:
        return [
            entry for entry in self._entries() if entry.shape == shape or self._usual.fullmatch(entry.shape)
        ]

    def _entries(self) -> list[_Entry]:
        """The folder's files, oldest first. It is listed until no renaming can have hidden one."""
        entries = self._list()
        for _ in range(_TRIES):
            before, entries = entries, self._list()
            if _names(before) == _names(entries):
                break
        return entries

    def _list(self) -> list[_Entry]:
        entries = []
        for name in sorted(os.listdir(self._folder or "."), key=natural, reverse=True):
            path = os.path.join(self._folder, name)
            if os.path.isfile(path):
                with contextlib.suppress(OSError):
                    status = os.stat(path)
                    entries.append(_Entry(path, str(status.st_ino), status.st_mtime_ns, self._shape(name)))
        return sorted(entries, key=lambda entry: entry.time)

    def _shape(self, name: str) -> str:
        name = name if name == self._base else _COMPRESSED.sub("", name)
        stem = self._base if name.startswith(self._base) else self._stem
        return stem + re.sub(r"[0-9]+", "#", name[len(stem) :]) if name.startswith(stem) else name


def _names(entries: list[_Entry]) -> set[tuple[str, str]]:
    """Which file each numbered name stands for."""
    return {(entry.path, entry.inode) for entry in entries if "#" in entry.shape}
