"""From paths, globs and folders to a list of files."""

from __future__ import annotations

import difflib
import glob
import os
import re
from collections.abc import Callable, Sequence

from .._base import SourceError

_DATA = re.compile(
    r"\.(csv|tsv|tab|jsonl|ndjson|parquet|pq|arrows?|feather|ipc)(\.(gz|bz2|zstd?|xz))?$", re.IGNORECASE
)
_PERHAPS_DATA = re.compile(
    r"(\.(txt|json|log|logfmt|dat|xls[xm]|zip)|^[^.]+)(\.(gz|bz2|zstd?|xz))?$", re.IGNORECASE
)
DATA_NAMES = (_DATA, _PERHAPS_DATA)
"""The names of data files. Where any file fits the first, the second is not tried."""


def natural(path: str) -> tuple[list[str | int], str]:
    """A sort key by which `part-2` comes before `part-10`."""
    return [int(part) if index % 2 else part for index, part in enumerate(re.split(r"([0-9]+)", path))], path


def list_files(patterns: Sequence[str], notify: Callable[[str], None] = lambda message: None) -> list[str]:
    """The files that `patterns` name, each once: in the order given, and by name within a glob or folder."""
    files: dict[str, str] = {}
    for pattern in patterns:
        if "\0" in pattern:
            raise SourceError(f"{pattern[:80]!r} is not a path.")
        pattern = pattern if os.path.lexists(pattern) else os.path.expanduser(pattern)
        if os.path.lexists(pattern):
            matches = [pattern]
        elif not (matches := sorted(glob.glob(pattern, recursive=True), key=natural)):
            raise SourceError(_not_found(pattern))
        elif any(map(os.path.isfile, matches)):
            matches = list(filter(os.path.isfile, matches))
        for match in matches:
            for path in _in_folder(match, notify) if os.path.isdir(match) else [match]:
                files.setdefault(os.path.realpath(path), path)
    return list(files.values())


def _in_folder(folder: str, notify: Callable[[str], None]) -> list[str]:
    """The data files in and below `folder`, but for those hidden by a leading `.` or `_`."""

    def refuse(error: OSError) -> None:
        raise SourceError(f"Cannot read {error.filename}: {error.strerror}.")

    found = []
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = [name for name in folders if not name.startswith((".", "_"))]
        found += [os.path.join(parent, name) for name in names if not name.startswith((".", "_", "~$"))]
    found = sorted(filter(os.path.isfile, found), key=natural)
    for pattern in DATA_NAMES:
        if chosen := [path for path in found if pattern.search(os.path.basename(path))]:
            if left := sorted(set(found).difference(chosen)):
                more = f" and {len(left) - 1:,} more" if len(left) > 1 else ""
                notify(f"Left out {left[0]}{more}: not named as data. To choose the files, pass a glob.")
            return chosen
    raise SourceError(f"The folder {folder} holds no CSV, JSON, Excel, Parquet or Arrow file.")


def _not_found(pattern: str) -> str:
    if re.search(r"[*?\[]", pattern):
        return f"No file matches {pattern}."
    folder, name = os.path.split(pattern)
    try:
        near = difflib.get_close_matches(name, os.listdir(folder or "."), n=1, cutoff=0.8)
    except OSError:
        near = []
    return f"No such file: {pattern}." + (f" Did you mean {os.path.join(folder, near[0])}?" if near else "")
