"""A file that grows, is rotated and is truncated."""

from __future__ import annotations

import contextlib
import os
import re
import time
from typing import IO

from . import _bytes
from ._arrays import EMPTY
from ._base import HEARTBEAT, SourceError
from ._bytes import Blocks
from ._csv_layout import Layout
from ._identity import CHANGED, EXTENDED_LINE, SAME, compare, replaced
from ._options import Options
from ._origin import Origin
from ._paths import natural
from ._placed import Batches, Cursor, Placed, PlacedSource, foreign
from ._streams import StreamReader

_WITNESS = 1024
_COMPRESSED = re.compile(r"\.(gz|bz2|zstd?|xz)$")


class _Tail:
    """The bytes of an open file, until another with something in it takes its path, or it is truncated."""

    def __init__(self, file: IO[bytes], path: str) -> None:
        self._file, self._path = file, path
        self.truncated = False

    def blocks(self) -> Blocks:
        file, replaced = self._file, False
        end, witness = 0, b""
        while True:
            if (offset := file.tell()) != end:
                witness = self._before(offset)
            block = file.read(_bytes.BLOCK)
            # The size alone would miss a file that was truncated and has since grown past this offset.
            if self._before(offset) != witness or len(witness) < min(offset, _WITNESS):
                self.truncated = True
                return
            if block:
                end, witness = offset + len(block), (witness + block[-_WITNESS:])[-_WITNESS:]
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
        self._file.seek(max(0, offset - _WITNESS))
        data = self._file.read(min(offset, _WITNESS))
        self._file.seek(here)
        return data

    def _replaced(self) -> bool:
        try:
            status = os.stat(self._path)
        except FileNotFoundError:
            return False
        return status.st_size > 0 and not os.path.samestat(status, os.fstat(self._file.fileno()))


class FollowedFile(PlacedSource):
    """Reads a file to its end and waits for more.

    Its cursor has the shape of a `FileSource`'s, so that either can take over from the other. The file's own
    also holds its `inode` and its CSV `layout`, for a successor that has no header.
    """

    family = "files"
    live = True

    def __init__(self, path: str, options: Options) -> None:
        super().__init__(path, options)
        self._key = os.path.abspath(path)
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

    def _resume(self, saved: Cursor | None) -> Cursor:
        if saved is None or len(saved) > 1:
            raise foreign(self.name)
        if not saved:
            return {}
        ((key, cursor),) = saved.items()
        cursor = {name: value for name, value in cursor.items() if name != "stamp"}
        self._hold(self._holder(cursor))
        if self._file is None:
            with _open(self.name) as file:
                verdict = compare(file, self.name, cursor, self.options)
                in_place = key == self._key and _inode(file) == cursor.get("inode")
            if verdict != SAME and (not in_place or verdict in (CHANGED, EXTENDED_LINE)):
                raise replaced(self.name, verdict)
            self._tell_truncated()
            cursor = {"layout": cursor.get("layout")}
        return {self._key: cursor}

    def _read(self, start: Cursor) -> Batches:
        if self._file is None and start.get(self._key, {}).get("offset"):
            start = self._resume(start)
        cursor = start.get(self._key, {})
        while True:
            while self._file is None:
                try:
                    self._hold(_open(self.name))
                except FileNotFoundError:
                    time.sleep(HEARTBEAT)
                    yield None
            file = self._file
            file.seek(0)
            tail = _Tail(file, self.name)
            previous = Layout(*cursor["layout"]) if cursor.get("layout") else None
            origin = Origin(str(file.name), previous is None, file, previous, tail.is_whole)
            reader = StreamReader(self, origin, tail.blocks())
            opened = Placed(EMPTY, lambda rows, cursor=cursor: cursor, lambda row: self.name)  # type: ignore[misc]
            yield self._wrapped(opened, file, reader.layout)
            with contextlib.closing(reader.read(cursor)) as batches:
                for placed in batches:
                    self._done = file.tell()
                    yield placed and self._wrapped(placed, file, reader.layout)
            cursor = self._cursor(None)[self._key]
            copy = self._holder(cursor, copies_only=True) if tail.truncated else None
            if tail.truncated and copy is None:
                self._tell_truncated()
            self._hold(copy or (None if tail.truncated else self._successor(file)))
            cursor = (cursor if copy else {}) | {"layout": reader.layout and list(reader.layout)}

    def _wrapped(self, placed: Placed, file: IO[bytes], layout: Layout | None) -> Placed:
        extra = {"inode": _inode(file), "layout": layout and list(layout)}
        return placed.within(lambda cursor: {self._key: cursor | extra})

    def _tell_truncated(self) -> None:
        self.notify(
            f"{self.name} was truncated, and is read again from its start. Any unread lines went with it."
        )

    def _neighbours(self) -> list[tuple[str, os.stat_result]]:
        """The files beside the followed one, oldest first."""
        folder = os.path.dirname(self.name)
        found = []
        for name in sorted(os.listdir(folder or "."), key=natural, reverse=True):
            path = os.path.join(folder, name)
            with contextlib.suppress(OSError):
                if os.path.isfile(path):
                    found.append((path, os.stat(path)))
        return sorted(found, key=lambda item: item[1].st_mtime_ns)

    def _holder(self, cursor: Cursor, copies_only: bool = False) -> IO[bytes] | None:
        """The open file that holds what `cursor` has read: the followed one, or one that it was rotated to."""
        base = os.path.basename(self.name)
        stem = os.path.splitext(base)[0]
        ranked = []
        for path, status in self._neighbours():
            name = os.path.basename(path)
            # An inode may have passed to any other file, and an empty cursor fits them all.
            known = cursor.get("offset") or name == base or "#" in _shape(path, base)
            same_inode = bool(known) and str(status.st_ino) == cursor.get("inode") and not copies_only
            # Every file of a log begins with the same header, so a copy is known only by its rows.
            related = name != base and name.startswith(stem) and _has_rows(cursor)
            if same_inode or related or (name == base and not copies_only):
                ranked.append((not same_inode, name != base, -status.st_mtime_ns, path))
        for *_, path in sorted(ranked):
            with contextlib.suppress(OSError, SourceError), contextlib.ExitStack() as stack:
                file = stack.enter_context(_open(path))
                if compare(file, path, cursor, self.options) == SAME:
                    stack.pop_all()
                    return file
        return None

    def _successor(self, file: IO[bytes]) -> IO[bytes] | None:
        """The file rotated next after `file`, if there have been more rotations than one since it was read."""
        base, status = os.path.basename(self.name), os.fstat(file.fileno())
        neighbours = [item for item in self._neighbours() if os.path.basename(item[0]) != base]
        index = next((i for i, (_, other) in enumerate(neighbours) if os.path.samestat(other, status)), None)
        if index is None:
            # It has been compressed or deleted, so the name that it was given is not known.
            later = [
                (path, other)
                for path, other in neighbours
                if other.st_mtime_ns > status.st_mtime_ns
                and re.fullmatch(re.escape(base) + r"[-._]#(-#)*", _shape(path, base))
            ]
            later = [(path, other) for path, other in later if not self._same_content(path)]
        else:
            shape = _shape(neighbours[index][0], base)
            later = [item for item in neighbours[index + 1 :] if _shape(item[0], base) == shape]
            if later and _COMPRESSED.search(later[0][0]) and self._same_content(later[0][0]):
                later.pop(0)
        if not later:
            return None
        successor = _open(later[0][0])
        if os.path.samestat(os.fstat(successor.fileno()), later[0][1]):
            return successor
        successor.close()  # rotated again just now
        return self._successor(file)

    def _same_content(self, path: str) -> bool:
        cursor = self._cursor(None)[self._key]
        with contextlib.suppress(OSError, SourceError), _open(path) as other:
            return _has_rows(cursor) and compare(other, path, cursor, self.options) == SAME
        return False


def _open(path: str) -> IO[bytes]:
    return open(path, "rb", buffering=0)


def _inode(file: IO[bytes]) -> str:
    return str(os.fstat(file.fileno()).st_ino)


def _has_rows(cursor: Cursor) -> bool:
    layout = cursor.get("layout")
    return bool(cursor.get("line", 0) > (Layout(*layout).lines if layout else 0))


def _shape(path: str, base: str) -> str:
    """A rotated file's name with `#` for each number that the rotation added, and no compression suffix."""
    name = _COMPRESSED.sub("", os.path.basename(path))
    stem = base if name.startswith(base) else os.path.splitext(base)[0]
    return stem + re.sub(r"[0-9]+", "#", name[len(stem) :]) if name.startswith(stem) else name
