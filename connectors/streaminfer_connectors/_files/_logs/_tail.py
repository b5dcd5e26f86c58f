"""The bytes of one file of a log, while the file may change."""

from __future__ import annotations

import contextlib
import json
import os
import time
from collections.abc import Callable

from ..._base import HEARTBEAT
from ..._bytes import _stream
from ..._bytes._stream import DAMAGE, Blocks
from ._file import LogFile, MovedError, Text, unpacked_blocks

_LONGEST_STINT = 1.0
"""Seconds of reading without a pause, after which the other files get a look."""


def plain_blocks(text: Text, still_known: Callable[[], bool], moved: Callable[[], bool] | None) -> Blocks:
    """The bytes of a plain file, in which the reader may seek. Raises `MovedError` if it is truncated.

    Parameters
    ----------
    still_known
        Whether the file still holds the part that was read before.
    moved
        For the file at the log's path: whether the log's files have changed. More bytes are waited for until
        they have, which also raises `MovedError`. Without it, the bytes end where the file does.
    """
    end, edges, since = -1, None, time.monotonic()
    while True:
        if (offset := text.tell()) != end:
            edges, since = text.edges(offset), time.monotonic()
        block = text.read(_stream.BLOCK)
        jumped, end = offset != end, offset + len(block)
        after = text.edges(end)
        # The size alone would miss a file that was truncated and has since grown past this offset.
        if after is None or text.edges(offset) != edges or not after.endswith(block[-64:]):
            raise MovedError
        if jumped and not still_known():
            raise MovedError
        edges = after
        if not block and moved is None:
            return
        yield block
        if not block:
            time.sleep(HEARTBEAT / 2)
        if moved and (not block or (not jumped and time.monotonic() - since > _LONGEST_STINT)):
            if moved():
                raise MovedError
            since = time.monotonic()


def archive_blocks(text: Text) -> Blocks:
    """The text of an archive, as far as it is undamaged."""
    parts: list[bytes] = []
    size = 0
    with contextlib.suppress(*DAMAGE):
        for block in unpacked_blocks(text):
            parts.append(block)
            if (size := size + len(block)) >= _stream.BLOCK:
                yield b"".join(parts)
                parts, size = [], 0
    yield b"".join(parts)


def ends_whole(file: LogFile, text: Text, longest: int) -> bool:
    """Whether a rotated file's last line is all there, line end or not. A late writer may yet finish it."""
    if file.packed:
        return file.extent.whole
    end = text.tell()
    if end != text.seek(0, os.SEEK_END):
        return False
    text.seek(max(0, end - longest))
    line = text.read(min(end, longest)).rpartition(b"\n")[2]
    if not line.lstrip().startswith(b"{"):
        return file.at_rest and end <= file.stamp.size
    try:
        json.loads(line)
    except (ValueError, RecursionError):
        return False
    return True
