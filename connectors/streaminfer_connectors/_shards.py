"""Cut files into pieces that separate processes can read."""

from __future__ import annotations

import contextlib
import dataclasses
import itertools
from typing import IO, Any

from ._base import Cursor, Source, SourceError, SourceWarning
from ._bytes._origin import Origin
from ._bytes._stream import file_blocks, wait_for
from ._cursor_source import Batches, CursorSource
from ._files._formats import csv_layout, open_reader
from ._files._local import FileSource
from ._lakes._source import LakeSource
from ._open import open_source
from ._options import Options
from ._stores._choice import Stores
from ._text._csv_quotes import Quotes
from ._text._lines import count_lines, last_line_end

_SMALLEST = 1 << 16


@dataclasses.dataclass(frozen=True)
class Shard:
    """Part of a file. It can be pickled.

    Attributes
    ----------
    size
        About how many bytes of the file it is.
    start, stop
        The cursor at which it begins, and the offset or the Parquet row before which it ends.
    columns
        What the first rows of the source showed, so that every shard gives a column the same kind.
    warnings
        What the source said of itself as a whole while it was cut. The first shard passes it on.
    """

    path: str
    size: int
    options: Options
    columns: dict[str, Any]
    start: Cursor
    stop: int | None
    warnings: tuple[SourceWarning, ...] = ()

    def open(self) -> Source:
        return _ShardSource(self)


@dataclasses.dataclass(frozen=True)
class LakeShard:
    """Some files of one version of a lake table, as the cursor `start` says. It can be pickled."""

    path: str
    kind: str
    size: int
    options: Options
    start: Cursor

    def open(self) -> Source:
        return _LakeShardSource(self)


class _LakeShardSource(LakeSource):
    def __init__(self, shard: LakeShard) -> None:
        super().__init__(shard.path, shard.kind, shard.options, Stores(shard.options))
        self._share = self.resume_from(shard.start)

    def read_from(self, start: Cursor) -> Batches:
        return super().read_from(self._share)


class _ShardSource(CursorSource):
    source_type = "shard"
    replayable = True

    def __init__(self, shard: Shard) -> None:
        super().__init__(shard.path, shard.options)
        self._shard, self._store = shard, Stores(shard.options)(shard.path)
        self._lines: int | None = None
        self.columns.restore(shard.columns)
        self._notices += shard.warnings

    def read_from(self, start: Cursor) -> Batches:
        shard = self._shard
        by_rows = "rows" in shard.start
        with self._store.open(shard.path) as file, contextlib.ExitStack() as stack:
            blocks = file_blocks(file, None if by_rows else shard.stop)
            origin = Origin(shard.path, False, file, lines_before=self._lines_before)
            reader = yield from open_reader(self, origin, blocks, stack)
            for located in stack.enter_context(contextlib.closing(reader.read(shard.start))):
                yield located
                if by_rows and located and located.cursor(len(located.batch))["rows"] == shard.stop:
                    return

    def _lines_before(self) -> int:
        """Counted only when a message needs a line number."""
        if self._lines is None:
            self._lines, rest = 0, b""
            with self._store.open(self._shard.path) as file:
                for block in file_blocks(file, self._shard.start.get("offset", 0)):
                    data = rest + block
                    end = last_line_end(data, len(data))
                    self._lines, rest = self._lines + count_lines(data[:end]), data[end:]
            self._lines += count_lines(rest)
        return self._lines


def plan_shards(source: object, count: int, **options: Any) -> list[Shard] | list[LakeShard]:
    """About `count` or more shards of the files that `source` names, in order. Each row is in exactly one.

    Plain text is cut between records and Parquet between row groups. Any other file is one shard, and a
    lake table is cut between its files.
    """
    with open_source(source, **options) as files:
        if isinstance(files, LakeSource) and not files.live:
            path = Stores(files.options)(files.name).absolute(files.name)
            return [
                LakeShard(path, files.kind, size, files.options, start) for start, size in files.shares(count)
            ]
        if not isinstance(files, FileSource):
            raise SourceError(
                f"Only files that are not followed can be shared among workers, not {files.name}."
            )
        sizes = files.sizes
        pieces = []
        for path, size in zip(files.paths, sizes, strict=True):
            parts = min(round(count * size / max(1, sum(sizes))), size // _SMALLEST)
            known = files.columns.wanted or files.columns.kinds
            settled = bool(known) and all(map(files.columns.kind, known)) and files.columns.all_found()
            cuts = _cuts(files, path, size, parts) if parts > 1 or not settled else [({}, None, size)]
            pieces += [(files.stores(path).absolute(path), *cut) for cut in cuts]
        files.columns.finish()
        columns = files.columns.export()
        # Whatever counts rows is said again by the shard that reads them.
        warnings = tuple(
            notice
            for notice in files.notices()
            if isinstance(notice, SourceWarning) and notice.rows is None and not notice.count_now
        )
        return [
            Shard(path, size, files.options, columns, start, stop, () if number else warnings)
            for number, (path, start, stop, size) in enumerate(pieces)
        ]


def _cuts(files: FileSource, path: str, size: int, parts: int) -> list[tuple[Cursor, int | None, int]]:
    """Each piece's start, stop and size. Reads the file's first rows, to learn its layout and its columns."""
    with files.stores(path).open(path) as file:
        with contextlib.ExitStack() as stack:
            origin = Origin(path, len(files.paths) == 1, file)
            reader = wait_for(open_reader(files, origin, file_blocks(file), stack))
            batches = stack.enter_context(contextlib.closing(reader.read({})))
            first = next((located for located in batches if located and len(located.batch)), None)
        if first is None or parts < 2 or not reader.seekable:
            return [({}, None, size)]
        cursor = first.cursor(0)
        if "rows" in cursor:
            return _row_groups(file, size, parts)
        quotes = Quotes(layout.delimiter) if (layout := csv_layout(reader)) else None
        edges = {0, size}
        for part in range(1, parts):
            # No record is longer than the limit, so a quote that is open at the cut opens in this window.
            edge = max(cursor["offset"], size * part // parts)
            begin = file.seek(max(cursor["offset"], edge - 2 * files.options.max_line_bytes))
            window = file.read(edge - begin).rstrip(b"\r")
            if end := quotes.record_end(window) if quotes else last_line_end(window, len(window)):
                edges.add(begin + end)
    shared = {"line": 0, "crc": 0, "marks": cursor["marks"]}
    return [
        (shared | {"offset": start}, stop, stop - start) for start, stop in itertools.pairwise(sorted(edges))
    ]


def _row_groups(file: IO[bytes], size: int, parts: int) -> list[tuple[Cursor, int | None, int]]:
    import pyarrow.parquet as pq

    metadata = pq.read_metadata(file)
    total, edges = metadata.num_rows, [0]
    for end in itertools.accumulate(metadata.row_group(i).num_rows for i in range(metadata.num_row_groups)):
        if end > edges[-1] and end * parts >= total * len(edges):
            edges.append(end)
    return [
        ({"rows": start}, stop, size * (stop - start) // total) for start, stop in itertools.pairwise(edges)
    ]
