"""From paths, globs and folders to a list of files."""

from __future__ import annotations

import difflib
import os
import re
from collections.abc import Sequence

from .._base import Source, SourceError
from .._stores._choice import Stores
from .._stores._store import Store
from .._stores._tables import Tables, loose_files
from ._copies import PACKED, warn_of_copies

_DATA = re.compile(
    rf"\.(csv|tsv|tab|psv|jsonl|ndjson|parquet|pq|arrows?|feather|ipc|avro)({PACKED})?$", re.IGNORECASE
)
_PERHAPS_DATA = re.compile(rf"(\.(txt|json|log|logfmt|dat|xls[xm]|zip)|^[^.]+)({PACKED})?$", re.IGNORECASE)
# Also with more after the extension, as a rotated log or a rare compression has.
_OTHER_TABLE = re.compile(
    r"\.(csv|tsv|(nd)?jsonl?|log(fmt)?|dat|xls[xmb]?|ods|zip|parquet|orc|avro)([-._][^/]*)?$", re.IGNORECASE
)
DATA_NAMES = (_DATA, _PERHAPS_DATA)
"""The names of data files. Where any file fits the first, the second is not tried."""


_LOGIN = re.compile(r":(?![/\\])[^:]*@")
"""The password of an address that was mistyped, and so is taken for a path."""


def natural(path: str) -> tuple[list[str | int], str]:
    """A sort key by which `part-2` comes before `part-10`."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", path))], path


def list_files(patterns: Sequence[str], stores: Stores, source: Source) -> list[str]:
    """The files that `patterns` name, each once: in the order given, and by name within a glob or folder.

    The files of a lake table are refused, unless one alone is asked for by its name.
    """
    files: dict[str, str] = {}
    tables = Tables(stores)
    for pattern in patterns:
        if "\0" in pattern:
            raise SourceError(f"{pattern[:80]!r} is not a path.")
        store = stores(pattern)
        if not (matches := sorted(store.matches(pattern), key=natural)):
            raise SourceError(_not_found(pattern))
        for match in matches:
            for path in _in_folder(match, store, source) if store.is_folder(match) else [match]:
                files.setdefault(real := store.real(path), path)
                if table := tables.around(real):
                    if list(patterns) != [path]:
                        raise loose_files(pattern, *table)
                    source.notify(
                        f"{path} is one file of the {table[0]} table {table[1]}, and may hold old rows."
                    )
    warn_of_copies(list(files.values()), source)
    return list(files.values())


def _in_folder(folder: str, store: Store, source: Source) -> list[str]:
    """The data files in and below `folder`."""
    found = sorted(store.files_below(folder), key=natural)
    if "_spark_metadata" in store.names(folder):
        message = (
            f"{folder} is read without Spark's list of its committed files. If the stream that wrote it ever "
            "failed and wrote a batch again, those rows count twice."
        )
        source.warn("copies", message, topic="uncommitted")
    for pattern in DATA_NAMES:
        if chosen := [path for path in found if pattern.search(os.path.basename(path))]:
            left = sorted(set(found).difference(chosen))
            if tables := list(filter(_OTHER_TABLE.search, left)):
                more = f" and {len(tables) - 1:,} more" if len(tables) > 1 else ""
                message = (
                    f"Left out {tables[0]}{more}, which may hold other rows. To read them too, pass a glob."
                )
                source.warn("left-out", message, topic=folder)
            elif left:
                more = f" and {len(left) - 1:,} more" if len(left) > 1 else ""
                source.notify(
                    f"Left out {left[0]}{more}: not named as data. To choose the files, pass a glob."
                )
            return chosen
    raise SourceError(f"The folder {folder} holds no CSV, JSON, Excel, Parquet or Arrow file.")


def _not_found(pattern: str) -> str:
    if re.search(r"[*?\[]", pattern):
        return f"No file matches {_LOGIN.sub(':***@', pattern)}."
    folder, name = os.path.split(pattern)
    try:
        near = difflib.get_close_matches(name, os.listdir(folder or "."), n=1, cutoff=0.8)
    except OSError:
        near = []
    return f"No such file: {_LOGIN.sub(':***@', pattern)}." + (
        f" Did you mean {os.path.join(folder, near[0])}?" if near else ""
    )
