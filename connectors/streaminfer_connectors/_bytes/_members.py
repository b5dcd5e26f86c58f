"""Compressed files that are several archives joined, perhaps with zeros between them."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import IO, Any

_STEP = 1 << 16


class Members(io.RawIOBase):
    """The text of every archive in `file`. Python's own xz and bz2 readers stop, silently, at padding."""

    def __init__(self, decompressor: Callable[[], Any], file: IO[bytes]) -> None:
        self._new, self._file = decompressor, file
        self._member = decompressor()

    def readable(self) -> bool:
        return True

    def read(self, size: int = _STEP) -> bytes:
        while True:
            if self._member.eof:
                data = self._member.unused_data
                while not (data := data.lstrip(b"\0")):
                    if not (data := self._file.read(_STEP)):
                        return b""
                self._member = self._new()
            elif not self._member.needs_input:
                data = b""
            elif not (data := self._file.read(_STEP)):
                raise EOFError("it ends in the middle of an archive")
            if text := self._member.decompress(data, size):
                return bytes(text)
