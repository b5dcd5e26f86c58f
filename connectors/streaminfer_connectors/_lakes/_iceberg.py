"""Iceberg tables, through pyiceberg and without a catalog. A version is a snapshot's id, or "" before any."""

from __future__ import annotations

import contextlib
import functools
import os
import re
from collections.abc import Callable, Generator, Iterator
from typing import IO, Any

import pyarrow as pa

from .._base import SourceError
from .._extras import require
from .._stores._choice import Stores
from .._stores._tables import ICEBERG_METADATA
from ._table import DataFile, Files, Version, history_gone, located, rewritten


class IcebergTable:
    """The `Table` of a folder with Iceberg's `metadata`, or of one metadata file in that."""

    def __init__(self, name: str, stores: Stores, notify: Callable[[str], None]) -> None:
        require("iceberg", "Reading an Iceberg table", "pyiceberg")
        self._name, self._store = name, stores(name)
        self._root = path = self._store.absolute(name)
        if self._store.is_folder(path):
            path = self._current(os.path.join(path, "metadata"), notify)
        else:
            self._root = os.path.dirname(os.path.dirname(path))
        self._metadata = self._read_metadata(path)
        self.identity = str(self._metadata.table_uuid)
        snapshot = self._metadata.current_snapshot()
        self.version: Version = str(snapshot.snapshot_id) if snapshot else ""

    def _read_metadata(self, path: str) -> Any:
        from pyiceberg.serializers import Compressor, FromByteStream

        compressor = Compressor.get_compressor(".gz.metadata.json" if ".gz" in os.path.basename(path) else "")
        with self._store.open(path) as file:
            return FromByteStream.table_metadata(file, compression=compressor)

    def _current(self, folder: str, notify: Callable[[str], None]) -> str:
        """The metadata file with the highest number, if the folder leaves no doubt that it is the one."""
        numbered: dict[int, list[str]] = {}
        for match in filter(None, map(ICEBERG_METADATA.fullmatch, sorted(self._store.names(folder)))):
            numbered.setdefault(int(match[1] or match[2]), []).append(os.path.join(folder, match[0]))
        oldest, newest = numbered[min(numbered)], numbered[max(numbered)]
        if len(newest) > 1 or len({self._read_metadata(path).table_uuid for path in oldest + newest}) > 1:
            raise SourceError(
                f"Only its catalog knows which metadata file of the Iceberg table {self._name} is current: a "
                "write failed, or the table was made again. Give that file as the source, such as "
                f"{newest[-1]}."
            )
        if not os.path.basename(newest[0]).startswith("v"):  # Those are committed by being given that name.
            notify(f"Reading {newest[0]}, the newest. If the table's catalog names another, give that file.")
        return newest[0]

    def _path(self, address: str) -> str:
        """Iceberg names files in full, so those of a table that has moved are found from its folder."""
        inner, home = (re.sub(r"^\w+:/*|^/", "", url) for url in (address, self._metadata.location))
        if inner.startswith(home := home.rstrip("/") + "/"):
            return os.path.join(self._root, inner.removeprefix(home))
        return located(address, self._root)

    @functools.cached_property
    def _io(self) -> Any:
        """pyiceberg's own would import a class, and call a server, that the table's properties name."""
        return _Input(lambda address: self._store.open(self._path(address)))

    def _snapshot(self, version: Version) -> Any:
        if (snapshot := self._metadata.snapshot_by_id(int(version))) is None:
            raise history_gone(self._name, version)
        return snapshot

    @functools.cached_property
    def _successors(self) -> dict[Version, Version]:
        by_id = {snapshot.snapshot_id: snapshot for snapshot in self._metadata.snapshots}
        successors: dict[Version, Version] = {}
        snapshot = by_id.pop(self._metadata.current_snapshot_id, None)
        while snapshot:
            parent = snapshot.parent_snapshot_id
            # Some writers blank the parent of a snapshot when that expires.
            if parent is not None or (snapshot.sequence_number or 0) <= 1:
                successors["" if parent is None else str(parent)] = str(snapshot.snapshot_id)
            snapshot = by_id.pop(parent, None)
        return successors

    def after(self, version: Version) -> Version | None:
        if version != self.version and version not in self._successors:
            raise history_gone(self._name, version or "0")
        return self._successors.get(version)

    def _entries(self, manifests: list[Any]) -> Iterator[Any]:
        for manifest in manifests:
            yield from manifest.fetch_manifest_entry(self._io, discard_deleted=False)

    def whole(self, version: Version) -> Files:
        from pyiceberg.table import DataScan

        if not version:
            return self._files([])
        entries = self._entries(self._snapshot(version).manifests(self._io))
        ages = {entry.data_file.file_path: entry.sequence_number or 0 for entry in entries}
        tasks = DataScan(self._metadata, self._io, snapshot_id=int(version)).plan_files()
        return self._files(sorted(tasks, key=lambda task: (ages[task.file.file_path], task.file.file_path)))

    def appended(self, version: Version) -> Files:
        from pyiceberg.manifest import DataFileContent, ManifestEntryStatus
        from pyiceberg.table import FileScanTask

        snapshot = self._snapshot(version)
        operation = snapshot.summary.operation.value if snapshot.summary else None
        if operation == "replace":  # A compaction: the same rows in other files.
            return self._files([])
        own = [one for one in snapshot.manifests(self._io) if one.added_snapshot_id == snapshot.snapshot_id]
        added = []
        for entry in self._entries(own):
            if entry.snapshot_id == snapshot.snapshot_id and entry.status != ManifestEntryStatus.EXISTING:
                if (
                    entry.status != ManifestEntryStatus.ADDED
                    or entry.data_file.content != DataFileContent.DATA
                ):
                    raise rewritten(self._name, version, operation)
                added.append(entry.data_file)
        return self._files([FileScanTask(file) for file in sorted(added, key=lambda file: file.file_path)])

    def _files(self, tasks: list[Any]) -> Files:
        files = [
            DataFile(
                self._path(task.file.file_path),
                task.file.file_size_in_bytes,
                functools.partial(self._rows, task),
                bool(task.delete_files),
            )
            for task in tasks
        ]
        return Files(self._metadata.schema().as_arrow(), files)

    def _rows(self, task: Any, names: list[str]) -> Generator[pa.RecordBatch, None, None]:
        """One file a scan: given several, pyiceberg reads them all ahead into memory."""
        from pyiceberg.expressions import AlwaysTrue
        from pyiceberg.io.pyarrow import ArrowScan

        scan = ArrowScan(self._metadata, self._io, self._metadata.schema().select(*names), AlwaysTrue())
        with contextlib.closing(scan.to_record_batches([task])) as batches:  # type: ignore[type-var]
            for batch in batches:
                yield batch.select(names)


class _Input:
    """As much of pyiceberg's `FileIO` and `InputFile` as reading needs."""

    def __init__(self, opener: Callable[[str], IO[bytes]], location: str = "") -> None:
        self._opener, self.location = opener, location
        self.properties: dict[str, str] = {}

    def new_input(self, location: str) -> _Input:
        return _Input(self._opener, location)

    def open(self, seekable: bool = True) -> IO[bytes]:
        return self._opener(self.location)
