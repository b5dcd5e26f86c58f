"""Notice files whose rows may also be in another file of the same run."""

from __future__ import annotations

import contextlib
import itertools
import os
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator

from .._base import Source
from .._bytes._identity import fingerprint
from .._stores._s3_settings import is_s3

PACKED = r"\.(?:gz|bz2|zstd?|xz|lz4|lzma)"
_EXTENSIONS = re.compile(
    rf"(\.(csv|tsv|(nd)?jsonl?|xlsx|(snappy\.)?parquet|pq|arrows?|feather|avro))?({PACKED}|\.zip)?$",
    re.IGNORECASE,
)
_COLUMNAR = re.compile(r"\.(parquet|pq|arrows?|feather|ipc|avro)$", re.IGNORECASE)
# Smaller files may be alike because they have a header or a schema, and no row.
_LEAST_TEXT, _LEAST_COLUMNAR = 512, 1 << 14
_MOST_OPENED = 1000
_UNCOMMITTED = re.compile(r"[/\\]_temporary[/\\]")


def warn_of_copies(paths: list[str], source: Source) -> None:
    """Warn of files alike in their bytes, or in name but for the format, and of a job's failed attempts."""
    stems = ((os.path.join(folder, _EXTENSIONS.sub("", name))) for folder, name in map(os.path.split, paths))
    if pair := _alike(zip(stems, paths, strict=True)) or _alike(_fingerprints(paths)):
        message = (
            f"Both {pair[0]} and {pair[1]} are read. If one is a copy of the other, its rows count twice: "
            "choose the files with a glob."
        )
        source.warn("copies", message, topic="copies")
    if attempt := next(filter(_UNCOMMITTED.search, paths), None):
        message = (
            f"{attempt} is read, but is in a folder where Spark and Hadoop keep unfinished work, so its rows "
            "may count twice. Give the output's folder in place of a glob."
        )
        source.warn("copies", message, topic="uncommitted")


def _alike(keyed: Iterable[tuple[Hashable, str]]) -> tuple[str, str] | None:
    """The first two paths with one key."""
    seen: dict[Hashable, str] = {}
    for key, path in keyed:
        if (first := seen.setdefault(key, path)) != path:
            return first, path
    return None


def _fingerprints(paths: list[str]) -> Iterator[tuple[Hashable, str]]:
    """Those of the files on disk that are as long as another. Errors are left to their readers."""
    sizes = {}
    for path in itertools.filterfalse(is_s3, paths):
        with contextlib.suppress(OSError):
            if (size := os.path.getsize(path)) >= (
                _LEAST_COLUMNAR if _COLUMNAR.search(path) else _LEAST_TEXT
            ):
                sizes[path] = size
    counts = Counter(sizes.values())
    for path in [path for path, size in sizes.items() if counts[size] > 1][:_MOST_OPENED]:
        with contextlib.suppress(OSError), open(path, "rb") as file:
            yield tuple(fingerprint(file)), path
