"""A lake table as a source: the rows of one version, and then those that each later version appends."""

from __future__ import annotations

import contextlib
import itertools
import os
import time
import zlib
from collections.abc import Iterator

from .._base import HEARTBEAT, Cursor, Position, SourceError
from .._cursor_source import Batches, CursorSource, LocatedBatch, numbered, wrong_source_type
from .._options import Options
from .._stores._choice import Stores
from .._stores._tables import DELTA, HUDI, no_hudi
from .._values._arrays import EMPTY
from .._values._structs import flat, leaves
from .._values._typed import rows_at_once, select_typed
from ._delta import DeltaTable
from ._iceberg import IcebergTable
from ._table import Files, Table, library_errors, remade


class LakeSource(CursorSource):
    """A Delta or Iceberg table.

    Its cursor holds the `table`'s identity and a `version`. Until that is read to its end, it also has:

    - `whole`: whether all the version's rows are being read, or those that it appended;
    - `listing`: a checksum of the names of those files;
    - `file` and `rows`: how many of the files have been read, and how many rows of the next;
    - `loose`: rows by file, if a run before had read some of them as loose files;
    - `stop`: for a worker's share of the table, the file before which reading ends.
    """

    source_type = "lake"

    def __init__(self, name: str, kind: str, options: Options, stores: Stores) -> None:
        super().__init__(name, options)
        if kind == HUDI:
            raise no_hudi(name)
        if options.follow and kind != DELTA:
            raise SourceError(
                f"Cannot follow the {kind} table {name}: only its catalog knows when a write is committed. "
                "Run again with --checkpoint to learn what has been appended."
            )
        self.kind = kind
        self.live, self.replayable = options.follow, not options.follow
        self._root, self._pause = stores(name).absolute(name), stores(name).pause
        self._what = f"the {kind} table {name}"
        with library_errors(self._what):
            self._table: Table = (
                DeltaTable(name, stores) if kind == DELTA else IcebergTable(name, stores, self.notify)
            )
        self._done = self._total = 0

    def progress(self) -> tuple[int, int | None]:
        return self._done, None if self.live else self._total or None

    def _beginning(self) -> Cursor:
        return {"table": self._table.identity, "version": self._table.version, "whole": True}

    def shares(self, count: int) -> list[tuple[Cursor, int]]:
        """At most `count` cursors that divide the current files among them, each with its bytes."""
        with library_errors(self._what):
            found = self._table.whole(self._table.version)
        self.columns.select([field.name for field, _ in leaves(found.schema)], self.name, alone=True)
        sizes = [file.size for file in found.files]
        edges = sorted({len(sizes) * part // count for part in range(count + 1)})
        return [
            (self._beginning() | {"file": first, "stop": stop}, sum(sizes[first:stop]))
            for first, stop in itertools.pairwise(edges if sizes else [0, 0])
        ]

    def seek(self, position: Position | None) -> None:
        if position and position.get("source") == "files":
            position = position | {"source": self.source_type, "cursor": self._adopt(position["cursor"])}
        super().seek(position)

    def _adopt(self, cursors: Cursor) -> Cursor:
        """Go on from a position in loose files, as earlier releases read a table, if all are current."""
        with library_errors(self._what):
            files = self._table.whole(self._table.version).files
        current = {file.path for file in files if not file.has_deletions}
        read = {path: cursor.get("rows", 0) for path, cursor in cursors.items()}
        if stale := sorted(read.keys() - current):
            raise SourceError(f"it had read {stale[0]}, whose rows are not all current in {self._what}.")
        return self._beginning() | {"loose": {self._relative(path): rows for path, rows in read.items()}}

    def _relative(self, path: str) -> str:
        return path.removeprefix(self._root + os.sep)

    def resume_from(self, saved: Cursor | None) -> Cursor:
        if saved is None:
            raise wrong_source_type(self.name)
        if saved:
            if saved["table"] != self._table.identity:
                raise remade(self.name)
            with library_errors(self._what):
                self._table.after(saved["version"])
        return saved

    def read_from(self, start: Cursor) -> Batches:
        cursor, table = start or self._beginning(), self._table
        self._done = self._total = 0
        with library_errors(self._what):
            while True:
                version = cursor["version"]
                done = {"table": table.identity, "version": version}
                if "whole" in cursor:
                    yield from self._read(
                        (table.whole if cursor["whole"] else table.appended)(version), cursor
                    )
                yield LocatedBatch(EMPTY, lambda rows, done=done: done, lambda row: self.name)  # type: ignore[misc]
                if "stop" in cursor or (version == table.version and not self.live):
                    return
                while (following := table.after(version)) is None:
                    for _ in range(round(self._pause / HEARTBEAT)):
                        time.sleep(HEARTBEAT)
                        yield None
                cursor = done | {"version": following, "whole": False}

    def _read(self, found: Files, start: Cursor) -> Batches:
        listing = zlib.crc32("\n".join(os.path.basename(file.path) for file in found.files).encode())
        if start.get("listing", listing) != listing:
            raise SourceError(f"Version {start['version']} of {self.name} has other files than it had.")
        names, fields = found.schema.names, leaves(found.schema)
        wanted = self.columns.select([field.name for field, _ in fields], self.name, alone=True)
        chosen = [fields[index] for index in wanted.values() if index is not None]
        read = list(dict.fromkeys(names[path[0]] for _, path in chosen))
        selected: dict[str, int | None] = {name: index for index, name in enumerate(wanted)}
        self._total += sum(file.size for file in found.files)
        step, begun = rows_at_once(len(read)), start.get("file", 0)
        self._done += sum(file.size for file in found.files[:begun])
        for number, file in enumerate(found.files[begun : start.get("stop")], begun):
            place = start | {"listing": listing, "file": number}
            skip = start.get("rows", 0) if number == begun else 0
            skip, first = max(skip, start.get("loose", {}).get(self._relative(file.path), 0)), 0
            with (
                _data_errors(file.path, self._what),
                contextlib.closing(file.read(read or names[:1])) as batches,
            ):
                for whole in batches:
                    batch = flat(whole).select([field.name for field, _ in chosen]) if chosen else whole
                    for offset in range(max(0, skip - first), len(batch), step):
                        part = select_typed(batch.slice(offset, step), selected, self.columns, file.path)
                        yield numbered(part, first + offset, file.path).within(place.__or__)
                    first += len(batch)
            self._done += file.size


@contextlib.contextmanager
def _data_errors(path: str, what: str) -> Iterator[None]:
    with library_errors(f"{path} of {what}"):
        try:
            yield
        except FileNotFoundError:
            raise SourceError(
                f"{path} of {what} is gone, and its rows were not yet read. If it was rewritten and vacuumed "
                "since the checkpoint, start again without that."
            ) from None
