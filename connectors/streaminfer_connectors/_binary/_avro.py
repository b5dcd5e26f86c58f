"""Avro container files: a header with the schema, then blocks of records, each compressed by itself.

fastavro's own reader unpacks a block whatever its size, so the blocks are cut here and it reads the records.
The cursor holds the `rows` read, the row up to which malformed ones are `counted`, and the `fingerprint`.
"""

from __future__ import annotations

import bz2
import contextlib
import io
import lzma
import threading
import zlib
from collections.abc import Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa

from .._base import Cursor, SourceError
from .._bytes._origin import Origin
from .._bytes._stream import BlockFile, Stream
from .._cursor_source import Batches, CursorSource, LocatedBatch, malformed
from .._extras import require
from .._prefetch import prefetched
from .._values._arrays import mask_of
from .._values._convert import Faults
from .._values._names import quote
from .._values._records import Records
from ._varint import read_varint

_MAGIC = b"Obj\1"
_SYNC_BYTES = 16
_LINES_A_BLOCK = 64
"""A block may be this many times `max_line_bytes`, packed or unpacked."""
_CELLS_A_BATCH = 1 << 17

_Row = tuple[int, dict[str, Any]]


class AvroReader:
    """One Avro container, or several joined end to end."""

    seekable = False
    share: float | None = None

    def __init__(
        self, source: CursorSource, origin: Origin, stream: Stream, form: str, fingerprint: list[int] | None
    ) -> None:
        require("avro", f"Reading the Avro file {origin.name}", "fastavro")
        self._source, self._options, self._stream, self._name = source, source.options, stream, origin.name
        self._identity = {"fingerprint": fingerprint}
        self._limit = _LINES_A_BLOCK * source.options.max_line_bytes
        self._counted = 0

    def read(self, start: Cursor) -> Batches:
        records = Records(self._source.columns, self._name, from_json=True)
        self._counted, skip = start.get("counted", 0), start.get("rows", 0)
        groups = prefetched(lambda stop: self._rows(skip, stop), _CELLS_A_BATCH, lambda row: 8 + len(row[1]))
        with contextlib.closing(groups):
            for group in groups:
                if not group:
                    yield None
                    continue
                first = group[0][0]
                for batch, faults in records.batches([record for _, record in group]):
                    yield from self._without_malformed(batch, first, faults)
                    first += len(batch)

    def _without_malformed(self, batch: pa.RecordBatch, first: int, faults: Faults) -> Batches:
        kept = np.ones(len(batch), dtype=bool)
        kept[list(faults)] = False
        if faults and not self._options.skips(self._source.live):
            bad = min(faults)
            yield self._located(batch.slice(0, bad), first + np.arange(bad + 1))
            raise malformed(self._place(first + bad), faults[bad])
        if new := [row for row in sorted(faults) if first + row >= self._counted]:
            self._source.reject(self._place(first + new[0]), faults[new[0]], len(new))
            self._counted = first + new[-1] + 1
        places = first + np.append(np.flatnonzero(kept), len(batch))
        yield self._located(batch.filter(mask_of(kept)) if faults else batch, places)

    def _located(self, batch: pa.RecordBatch, places: Any) -> LocatedBatch:
        """`places` has each row's index in the file, and then that of the next record to read."""
        rest = self._identity | {"counted": self._counted}
        return LocatedBatch(
            batch, lambda rows: {"rows": int(places[rows])} | rest, lambda row: self._place(places[row])
        )

    def _place(self, index: int) -> str:
        return f"{self._name}, row {index + 1}"

    def _rows(self, skip: int, stop: threading.Event) -> Iterator[_Row]:
        from ._avro_records import AvroError

        index = 0
        try:
            with contextlib.closing(self._stream.blocks()) as blocks:
                file = io.BufferedReader(BlockFile(blocks, stop))
                schema, codec, sync = self._header(file)
                while first := file.peek(1)[:1]:
                    # A block starts with its count, and this byte would make that negative.
                    if first == _MAGIC[:1]:
                        schema, codec, sync = self._header(file)
                        continue
                    count, packed = read_varint(file), self._sized(file)
                    if count < 0 or _exactly(file, _SYNC_BYTES) != sync:
                        raise ValueError("a block does not end with the file's marker")
                    if index + count <= skip:
                        index += count
                        continue
                    data = self._unpacked(packed, codec)
                    for record in self._records(schema, data, count):
                        if index >= skip:
                            yield index, record
                        index += 1
        except AvroError as error:
            raise SourceError(f"{self._place(index)}: {error}.") from None
        except SourceError:
            raise
        except (EOFError, ValueError, OSError, zlib.error, lzma.LZMAError, pa.ArrowException) as error:
            raise SourceError(
                f"{self._name} is not a whole Avro file: after {index:,} rows, {str(error).rstrip('.')}."
            ) from None

    def _header(self, file: IO[bytes]) -> tuple[Any, bytes, bytes]:
        """The reader of the records, the codec's name, and the marker that ends each block."""
        from ._avro_records import AvroError, AvroRecords

        if file.read(len(_MAGIC)) != _MAGIC:
            raise ValueError("there is no header")
        entries, size = {}, 0
        while count := read_varint(file):
            if count < 0:
                read_varint(file)
            for _ in range(abs(count)):
                key, value = self._sized(file), self._sized(file)
                entries[key] = value
                size += len(key) + len(value) + 1024
                self._check_size(size)
        try:
            schema = AvroRecords(entries.get(b"avro.schema", b""), self._options)
        except AvroError as error:
            raise SourceError(f"The schema of {self._name} cannot be used: {error}.") from None
        return schema, entries.get(b"avro.codec", b"null"), _exactly(file, _SYNC_BYTES)

    def _sized(self, file: IO[bytes]) -> bytes:
        if (size := read_varint(file)) < 0:
            raise ValueError("a length is negative")
        self._check_size(size)
        return _exactly(file, size)

    def _check_size(self, size: int) -> None:
        if size > self._limit:
            raise SourceError(
                f"{self._name} has a block of over {self._limit:,} bytes. The limit is {_LINES_A_BLOCK} "
                "times --max-line-bytes: raise that."
            )

    def _unpacked(self, packed: bytes, codec: bytes) -> bytes:
        most = self._limit + 1
        match codec:
            case b"null":
                data = packed
            case b"deflate":
                data = zlib.decompressobj(-15).decompress(packed, most)
            case b"bzip2":
                data = bz2.BZ2Decompressor().decompress(packed, most)
            case b"xz":
                data = lzma.LZMADecompressor().decompress(packed, most)
            case b"zstandard":
                data = pa.CompressedInputStream(pa.BufferReader(packed), "zstd").read(most)
            case b"snappy":
                self._check_size(size := read_varint(io.BytesIO(packed), signed=False))
                data = pa.decompress(packed[:-4], size, "snappy", asbytes=True)
                if zlib.crc32(data) != int.from_bytes(packed[-4:]):
                    raise ValueError("a block's checksum is wrong")
            case _:
                name = quote(codec.decode(errors="replace"))
                raise SourceError(f"{self._name} is compressed with {name}, which is no codec of Avro's.")
        self._check_size(len(data))
        return data

    def _records(self, schema: Any, data: bytes, count: int) -> Iterator[dict[str, Any]]:
        """A record is shown only a window of the block, so that one past the limit cannot fill the memory."""
        limit = self._options.max_line_bytes
        start, window = 0, io.BytesIO(data[: 2 * limit])
        for _ in range(count):
            if window.tell() >= limit:
                start += window.tell()
                window = io.BytesIO(data[start : start + 2 * limit])
            before = window.tell()
            try:
                record = schema.read(window)
            finally:
                if window.tell() - before > limit:
                    raise SourceError(
                        f"{self._name} has a record of over {limit:,} bytes. Raise --max-line-bytes."
                    )
            yield record
        if start + window.tell() != len(data):
            raise ValueError("a block holds more than its records")


def _exactly(file: IO[bytes], size: int) -> bytes:
    if len(data := file.read(size)) < size:
        raise EOFError("it is cut short")
    return data
