"""Standard input, named pipes and open files: streams that are read once."""

from __future__ import annotations

import contextlib
import io
import os
import sys
import threading
from collections.abc import Iterator
from typing import Any

from .._base import Cursor, SourceError
from .._bytes._origin import Origin
from .._bytes._stream import joined
from .._cursor_source import Batches, CursorSource
from .._options import Options
from ._formats import open_reader

_READ = 1 << 18


class PipeSource(CursorSource):
    """`file` is an object with `read`, the path of a pipe, or None for standard input."""

    source_type = "pipe"

    def __init__(self, file: Any, options: Options) -> None:
        name = (
            "standard input"
            if file is None
            else file
            if isinstance(file, str)
            else getattr(file, "name", None)
        )
        super().__init__(name if isinstance(name, str) else "the stream", options)
        if file is None and sys.stdin is None:
            raise SourceError("Standard input is closed.")
        self.live = options.follow
        self._file = file
        self._done = 0

    def progress(self) -> tuple[int, int | None]:
        return self._done, None

    def read_from(self, start: Cursor) -> Batches:
        with contextlib.ExitStack() as stack:
            origin = Origin(self.name, alone=True)
            reader = yield from open_reader(self, origin, joined(self._arrivals), stack)
            for located in stack.enter_context(contextlib.closing(reader.read({}))):
                yield located and located._replace(cursor=lambda rows: {})

    def _arrivals(self, stop: threading.Event) -> Iterator[bytes]:
        with contextlib.ExitStack() as stack:
            file = self._file
            if isinstance(file, str):
                file = stack.enter_context(open(file, "rb", buffering=0))
            elif file is None or file is sys.stdin or file is getattr(sys.stdin, "buffer", None):
                file = _standard_input()
            elif isinstance(file, io.TextIOWrapper) and not file.seekable():
                file = file.buffer
            read = getattr(file, "read1", file.read)
            while block := read(_READ):
                self._done += len(block)
                yield block.encode("utf-8", "surrogateescape") if isinstance(block, str) else block


def _standard_input() -> Any:
    """Unbuffered if it can be: a thread that waits inside `sys.stdin` would abort the interpreter's exit."""
    try:
        return os.fdopen(sys.stdin.fileno(), "rb", buffering=0, closefd=False)
    except (OSError, ValueError):
        return getattr(sys.stdin, "buffer", sys.stdin)
