"""Delta tables. The deltalake library replays the log, and says which files and rows each version has."""

from __future__ import annotations

import functools
import json
import os
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from .._base import SourceError
from .._extras import require
from .._stores._choice import Stores
from .._stores._s3_settings import is_s3
from ._delta_rows import delta_rows
from ._table import DataFile, Files, Version, history_gone, located, remade, rewritten

_FEATURES = {
    "columnMapping",
    "deletionVectors",
    "timestampNtz",
    "typeWidening",
    "v2Checkpoint",
    "vacuumProtocolCheck",
    "variantType",
}
"""The features that a table may demand of this reader."""


class DeltaTable:
    """The `Table` of a folder with a `_delta_log`."""

    def __init__(self, name: str, stores: Stores) -> None:
        require("delta", "Reading a Delta table", "deltalake")
        self._name, self._stores, self._store = name, stores, stores(name)
        self._root = self._store.absolute(name)
        self._opened = self._load(None)
        self.identity = str(self._opened.metadata().id)
        self.version: Version = self._opened.version()
        self._seen: tuple[Version, list[int] | None] | None = None

    def _load(self, version: Version | None) -> Any:
        import deltalake

        settings = {}
        if is_s3(self._root):
            s3 = self._stores.s3
            settings = {"AWS_REGION": s3.region(self._root)}
            if s3.endpoint:
                plain = str(s3.endpoint.startswith("http:")).lower()
                settings |= {"AWS_ENDPOINT_URL": s3.endpoint, "AWS_ALLOW_HTTP": plain}
        number = None if version is None else int(version)
        return deltalake.DeltaTable(self._root, version=number, storage_options=settings or None)

    def _at(self, version: Version) -> Any:
        """Loaded afresh: an update of the open table would not notice that another has taken its place."""
        table = self._opened if version == self.version else self._load(version)
        if str(table.metadata().id) != self.identity:
            raise remade(self._name)
        if unknown := sorted(set(table.protocol().reader_features or ()) - _FEATURES):
            raise SourceError(f"{self._name} uses the Delta feature {unknown[0]}, which cannot be read.")
        return table

    def _commit(self, version: Version) -> str:
        return os.path.join(self._root, "_delta_log", f"{version:020}.json")

    def _stamp(self, version: Version) -> list[int] | None:
        try:
            with self._store.open(self._commit(version)) as file:
                return self._store.stamp(file)
        except FileNotFoundError:
            return None

    def after(self, version: Version) -> Version | None:
        following = int(version) + 1
        if self._stamp(following):
            return following
        # No news, unless the last commit has changed or gone: then the log is not the one that was read.
        if (seen := (version, self._stamp(version))) != self._seen:
            latest = self._load(None)
            if str(latest.metadata().id) != self.identity:
                raise remade(self._name)
            if latest.version() != version and not self._stamp(following):
                raise history_gone(self._name, version)
            self._seen = seen
        return None

    def whole(self, version: Version) -> Files:
        return self._files(self._at(version), None)

    def appended(self, version: Version) -> Files:
        """The library does not tell new rows from compacted ones, so that is read from the commit itself."""
        table = self._at(version)
        with self._store.open(self._commit(version)) as file:
            actions = [json.loads(line) for line in file.read().splitlines() if line.strip()]

        def changes(kind: str) -> set[str]:
            listed = (action[kind] for action in actions if action.get(kind))
            return {self._path(one["path"]) for one in listed if one.get("dataChange", True)}

        if changes("remove"):
            about: dict[str, Any] = next(
                (action["commitInfo"] for action in actions if action.get("commitInfo")), {}
            )
            raise rewritten(self._name, version, about.get("operation"))
        return self._files(table, changes("add"))

    def _path(self, logged: str) -> str:
        """The log has URLs: most from the table's folder, some in full."""
        path = unquote(logged)
        in_full = path.startswith(("/", "file:/")) or "://" in path
        return located(path, self._root) if in_full else os.path.join(self._root, path)

    def _files(self, table: Any, only: set[str] | None) -> Files:
        schema = pa.schema(table.schema().to_arrow())
        mapping = table.metadata().configuration.get("delta.columnMapping.mode", "none")
        actions = pa.table(table.get_add_actions())
        paths = list(map(self._path, actions["path"].to_pylist()))
        chosen = [index for index, path in enumerate(paths) if only is None or path in only]
        if only is not None and len(chosen) != len(only):
            raise SourceError(f"Version {table.version()} of {self._name} lacks files that its commit adds.")
        kept = self._kept_rows(table, set(paths)) if chosen else {}
        files = []
        for index in sorted(chosen, key=lambda i: (actions["modification_time"][i].as_py(), paths[i])):
            path = paths[index]
            partition = dict(actions["partition"][index]) if table.metadata().partition_columns else {}
            read = functools.partial(
                delta_rows, self._store, path, schema, mapping, partition, kept.get(path)
            )
            files.append(DataFile(path, actions["size_bytes"][index].as_py(), read, path in kept))
        return Files(schema, files)

    def _kept_rows(self, table: Any, paths: set[str]) -> dict[str, pa.Array]:
        """For each file with a deletion vector, whether each of its rows is still in the table."""
        if "deletionVectors" not in (table.protocol().reader_features or ()):
            return {}
        real = {self._store.real(path): path for path in paths}
        kept = {}
        for batch in pa.RecordBatchReader.from_stream(table.deletion_vectors()):
            for address, mask in zip(batch["filepath"].to_pylist(), batch["selection_vector"], strict=True):
                kept[real[self._store.real(self._path(address))]] = mask.values
        return kept
