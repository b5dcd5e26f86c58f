"""Files with an index at their end, when `cat` has joined them. Their readers would see only one of them."""

from __future__ import annotations

from typing import IO

from .._bytes._stream import file_blocks, joined_files


def refuse_joined(file: IO[bytes], name: str, seam: bytes, start: int) -> None:
    """`seam` is the end of one file with the beginning of the next. It is looked for from offset `start`."""
    file.seek(start)
    tail = b""
    for block in file_blocks(file):
        if seam in tail + block:
            raise joined_files(name)
        tail = block[-len(seam) :]
