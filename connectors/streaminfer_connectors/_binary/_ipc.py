"""The batches of Arrow's two formats: a file, which ends with an index, and a stream."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import IO

import pyarrow as pa

from ._joined import refuse_joined

FILE_MAGIC = b"ARROW1"
_OPTIONS = pa.ipc.IpcReadOptions(use_threads=False)
# Between a file's last batch and its index lie an end mark and padding.
_SLACK = 128


def file_batches(file: IO[bytes], name: str) -> Iterator[pa.RecordBatch]:
    """Raises `SourceError` for files that were joined, of which the last index tells of only one."""
    file.seek(-len(FILE_MAGIC) - 4, io.SEEK_END)
    index = file.tell() - int.from_bytes(file.read(4), "little")
    reader, end = pa.ipc.open_file(file, options=_OPTIONS), 0
    try:
        if reader.num_record_batches:
            reader.get_batch(reader.num_record_batches - 1)
            end = file.tell()
    finally:
        if index - end > _SLACK:
            refuse_joined(file, name, FILE_MAGIC * 2 + b"\0\0", 0)
    yield from map(reader.get_batch, range(reader.num_record_batches))


def stream_batches(file: io.BufferedReader) -> Iterator[pa.RecordBatch]:
    """One stream or several end to end, each with its own schema. Zeros after one are padding."""
    while True:
        yield from pa.ipc.open_stream(file, options=_OPTIONS)
        while (ahead := file.peek(1)) and not ahead[0]:
            file.read(len(ahead) - len(ahead.lstrip(b"\0")))
        if not ahead:
            return
