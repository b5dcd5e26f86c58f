"""A checkpoint's file: locked by one writer, and replaced whole or not at all."""

from __future__ import annotations

import contextlib
import os
import stat
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, TypeAlias

from streaminfer._storage._container import Bytes, unpack
from streaminfer.errors import CheckpointError

FilePath: TypeAlias = str | os.PathLike[str]

# Long enough for a process that was just killed to let go, or for a short write to end.
_LOCK_WAIT_SECONDS = 1.0


class CheckpointFile:
    def __init__(self, path: FilePath) -> None:
        self.name = os.fspath(path)
        # Resolved, so that two names of one file share a lock and a symbolic link stays a link.
        self._path = Path(os.path.realpath(self.name))

    def exists(self) -> bool:
        """Whether there is a file. A folder or a device is refused: a write would replace it."""
        if not os.path.exists(self._path):
            return False
        if not self._path.is_file():
            kind = "a folder" if self._path.is_dir() else "not a regular file"
            raise CheckpointError(f"The checkpoint {self.name} is {kind}.")
        return True

    def read(self) -> tuple[Any, memoryview]:
        """The manifest and the array data. Needs no lock, as a reader sees the old file or the new one."""
        if not self.exists():
            raise CheckpointError(f"The checkpoint {self.name} does not exist.")
        try:
            with self._path.open("rb") as file:
                return unpack(file, self.name)
        except OSError as error:
            raise CheckpointError(f"Cannot read the checkpoint {self.name}: {_cause(error)}.") from error

    @contextlib.contextmanager
    def locked(self) -> Iterator[None]:
        """Hold the right to write. The system takes it back when the process dies, however it dies."""
        import filelock

        self.exists()
        if not os.path.isdir(self._path.parent):
            raise CheckpointError(f"Cannot write the checkpoint {self.name}: its folder does not exist.")
        lock = filelock.FileLock(self._beside("lock"), timeout=_LOCK_WAIT_SECONDS, thread_local=False)
        try:
            lock.acquire()
        except filelock.Timeout:
            raise CheckpointError(
                f"The checkpoint {self.name} is in use by another process, or by a run in this one."
            ) from None
        except OSError as error:
            raise CheckpointError(f"Cannot write the checkpoint {self.name}: {_cause(error)}.") from error
        try:
            yield
        finally:
            lock.release()

    def write(self, pieces: Iterable[Bytes]) -> None:
        """Replace the file, once the new bytes are on the disk. The caller holds the lock."""
        # One fixed name, so that a run that is killed again and again leaves one stray file at most.
        draft = self._beside("tmp")
        try:
            draft.unlink(missing_ok=True)
            with draft.open("xb") as file:
                with contextlib.suppress(OSError):  # no earlier file, or a file system without modes
                    draft.chmod(stat.S_IMODE(self._path.stat().st_mode))
                for piece in pieces:
                    file.write(piece)
                file.flush()
                os.fsync(file.fileno())
            os.replace(draft, self._path)
        except BaseException as error:
            with contextlib.suppress(OSError):
                draft.unlink()
            if not isinstance(error, OSError):
                raise
            kept = " The last good one is still in place." if os.path.exists(self._path) else ""
            raise CheckpointError(
                f"Cannot write the checkpoint {self.name}: {_cause(error)}.{kept}"
            ) from error
        _flush_folder(self._path.parent)

    def _beside(self, suffix: str) -> Path:
        return self._path.with_name(f".{self._path.name}.{suffix}")


def _flush_folder(folder: Path) -> None:
    """Make a rename outlast a power cut, where the system allows it."""
    with contextlib.suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _cause(error: OSError) -> str:
    return (error.strerror or str(error)).lower()
