"""Whether a folder is a lake table, or a file a part of one.

Such a folder also keeps the files of its earlier versions, so to read them all would count rows twice.
"""

from __future__ import annotations

import contextlib
import os
import re

from .._base import SourceError
from ._choice import Stores

DELTA, ICEBERG, HUDI = "Delta", "Iceberg", "Hudi"
ICEBERG_METADATA = re.compile(r"(?:v([0-9]+)|([0-9]+)-[0-9a-f-]+)(?:\.gz)?\.metadata\.json(?:\.gz)?")
_MARKS = {".hoodie": HUDI, "_delta_log": DELTA, "metadata": ICEBERG}
_TEXT = re.compile(r"\.(csv|tsv|tab|txt|json|jsonl|ndjson)(\.\w+)?$", re.IGNORECASE)


class Tables:
    """Finds tables, and looks at each folder once."""

    def __init__(self, stores: Stores) -> None:
        self._stores = stores
        self._kinds: dict[str, str | None] = {}

    def kind(self, folder: str) -> str | None:
        """The kind of table whose top folder this is."""
        if folder not in self._kinds:
            self._kinds[folder] = next((_MARKS[mark] for mark in _MARKS if self._has(folder, mark)), None)
        return self._kinds[folder]

    def _has(self, folder: str, mark: str) -> bool:
        store, path = self._stores(folder), os.path.join(folder, mark)
        # A user may be let into a folder, but not into those above it.
        with contextlib.suppress(PermissionError):
            if store.is_folder(path):
                return _MARKS[mark] != ICEBERG or any(map(ICEBERG_METADATA.fullmatch, store.names(path)))
        return False

    def around(self, file: str) -> tuple[str, str] | None:
        """The kind and the folder of the table that a file, by its real path, is a part of."""
        path, is_text = file, _TEXT.search(file)
        while (folder := os.path.dirname(path)) not in (path, "s3:"):
            # No table keeps its rows as text, so an export that was saved in its folder is no part of it.
            if (not is_text or os.path.basename(path) in _MARKS) and (kind := self.kind(folder)):
                return kind, folder
            path = folder
        return None


def loose_files(pattern: str, kind: str, folder: str) -> SourceError:
    if kind == HUDI:
        return no_hudi(folder)
    return SourceError(
        f"{pattern} reaches files of the {kind} table {folder}, which may hold rows that were since deleted "
        f"or rewritten. Give {folder} as the only source, and choose its rows with --where."
    )


def no_hudi(folder: str) -> SourceError:
    return SourceError(
        f"{folder} is a Hudi table, which cannot be read: its files hold old rows beside the current ones. "
        "Export it to Parquet, or in Python pass the Arrow batches that the hudi package reads from it."
    )
