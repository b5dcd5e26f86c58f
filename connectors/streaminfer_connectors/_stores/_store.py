"""What is asked of a place that keeps files, and the local disk's answers."""

from __future__ import annotations

import glob
import os
from typing import IO, Protocol

from .._base import SourceError


class Store(Protocol):
    """Files by their paths. Failures are `OSError`s that name the path.

    Attributes
    ----------
    pause
        Seconds between two looks for something new.
    """

    pause: float

    def absolute(self, path: str) -> str:
        """The path as a cursor holds it."""

    def real(self, path: str) -> str:
        """The same for every path of one file."""

    def matches(self, pattern: str) -> list[str]:
        """The file or folder of this name, or else those that match it as a glob."""

    def is_folder(self, path: str) -> bool: ...

    def names(self, folder: str) -> list[str]:
        """The names directly in a folder."""

    def files_below(self, folder: str) -> list[str]:
        """The files in and below a folder, but for those hidden by a leading `.`, `_` or Excel's `~$`."""

    def size(self, path: str) -> int: ...

    def open(self, path: str) -> IO[bytes]: ...

    def stamp(self, file: IO[bytes]) -> list[int]:
        """What changes whenever an open file does."""


def hidden(name: str) -> bool:
    return name.startswith((".", "_", "~$"))


class Disk:
    """The `Store` of local paths."""

    pause = 0.1

    def absolute(self, path: str) -> str:
        return os.path.abspath(path)

    def real(self, path: str) -> str:
        return os.path.realpath(path)

    def matches(self, pattern: str) -> list[str]:
        pattern = pattern if os.path.lexists(pattern) else os.path.expanduser(pattern)
        if os.path.lexists(pattern):
            return [pattern]
        found = glob.glob(pattern, recursive=True)
        return list(filter(os.path.isfile, found)) or found

    def is_folder(self, path: str) -> bool:
        return os.path.isdir(path)

    def names(self, folder: str) -> list[str]:
        return os.listdir(folder)

    def files_below(self, folder: str) -> list[str]:
        def refuse(error: OSError) -> None:
            raise unreadable(error, folder)

        top = os.path.realpath(folder)
        found: list[str] = []
        seen: set[str] = set()
        for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
            real = os.path.realpath(parent)
            # A link may lead to a folder that has been read, or back up the tree.
            if real in seen or (seen and top.startswith(os.path.join(real, ""))):
                folders.clear()
                continue
            seen.add(real)
            folders[:] = sorted(name for name in folders if not hidden(name))
            found += [os.path.join(parent, name) for name in names if not hidden(name)]
        return list(filter(os.path.isfile, found))

    def size(self, path: str) -> int:
        return os.path.getsize(path)

    def open(self, path: str) -> IO[bytes]:
        return open(path, "rb")

    def stamp(self, file: IO[bytes]) -> list[int]:
        status = os.fstat(file.fileno())
        return [status.st_size, status.st_mtime_ns // 1000, status.st_ctime_ns // 1000]


def unreadable(error: OSError, name: str) -> SourceError:
    return SourceError(f"Cannot read {error.filename or name}: {error.strerror or error}.")
