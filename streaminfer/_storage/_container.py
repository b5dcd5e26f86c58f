"""The bytes of a checkpoint: a header, a JSON manifest, array data and a checksum.

The header and the checksum are the same in every version, so that any release can tell a damaged file
from one that is too new for it.
"""

from __future__ import annotations

import hashlib
import json
import os
import struct
from collections.abc import Iterator, Sequence
from typing import Any, BinaryIO, TypeAlias

from streaminfer.errors import CheckpointError

MAGIC = b"\x89streaminfer\r\n\x1a\n"
VERSION = 2
"""The newest format that this release reads."""
HEADER = struct.Struct("<16sIQQ")
DIGEST_SIZE = hashlib.sha256().digest_size

Bytes: TypeAlias = bytes | memoryview


class MalformedError(ValueError):
    """The content of a checkpoint is not what this format allows."""


def pack(manifest: Any, buffers: Sequence[Bytes], version: int) -> Iterator[Bytes]:
    """The pieces of the file, in order."""
    text = json.dumps(manifest, allow_nan=False, separators=(",", ":")).encode("ascii")
    digest = hashlib.sha256()
    for piece in (HEADER.pack(MAGIC, version, len(text), sum(map(len, buffers))), text, *buffers):
        digest.update(piece)
        yield piece
    yield digest.digest()


def unpack(file: BinaryIO, name: str) -> tuple[Any, memoryview]:
    """The manifest and the array data, once the checksum and the version have passed."""
    size = os.fstat(file.fileno()).st_size
    header = file.read(HEADER.size)
    if not header:
        raise CheckpointError(f"The checkpoint {name} is damaged: the file is empty.")
    if not MAGIC.startswith(header[: len(MAGIC)]):
        raise CheckpointError(f"{name} is not a streaminfer checkpoint, or its first bytes are damaged.")
    if len(header) < HEADER.size:
        raise CheckpointError(f"The checkpoint {name} is damaged: it is cut short at {size} bytes.")

    _, version, text_size, data_size = HEADER.unpack(header)
    expected = HEADER.size + text_size + data_size + DIGEST_SIZE
    if size != expected:
        raise CheckpointError(
            f"The checkpoint {name} is damaged: it has {size:,} bytes, and its header says {expected:,}."
        )
    body = memoryview(file.read(size - HEADER.size))  # Without a size, the bytes are held twice.
    digest = hashlib.sha256(header)
    digest.update(body[:-DIGEST_SIZE])
    if digest.digest() != body[-DIGEST_SIZE:]:
        newer = f", or of a newer format (its header says version {version})" if version > VERSION else ""
        raise CheckpointError(f"The checkpoint {name} is damaged{newer}: its checksum does not match.")
    if version > VERSION:
        raise CheckpointError(
            f"The checkpoint {name} has format version {version}, which is newer than this release reads "
            f"({VERSION}). Upgrade streaminfer to open it."
        )
    if version < 1:
        raise MalformedError(f"there is no format version {version}")
    return json.loads(bytes(body[:text_size])), body[text_size:-DIGEST_SIZE]
