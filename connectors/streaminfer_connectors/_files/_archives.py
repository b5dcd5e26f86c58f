"""Read the table in a zip archive or a workbook, with the reader of the format that it unpacks to."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Generator

from .._base import Cursor, SourceError
from .._bytes._origin import Origin
from .._bytes._stream import Blocks, Stream
from .._cursor_source import Batches, CursorSource
from .._packed import _zip
from .._packed._workbook import Workbook
from .._text._reader import TextReader
from ._paths import DATA_NAMES
from ._reader import Reader

Opener = Callable[[Origin, Blocks], Generator[None, None, Reader]]


class ArchiveReader:
    """Its cursor is the `inner` reader's, with the archive's `fingerprint` and the `parts` being read."""

    seekable = False

    def __init__(self, inner: Reader, name: str, fingerprint: list[int] | None, part: str) -> None:
        self._inner, self._name, self._fingerprint = inner, name, fingerprint
        self._parts: list[str] = [part, *(inner._parts if isinstance(inner, ArchiveReader) else ())]
        self.share: float | None = None

    def read(self, start: Cursor) -> Batches:
        if (before := start.get("parts", self._parts)[-1]) != self._parts[-1]:
            raise SourceError(
                f"The position was saved in {before!r} of {self._name}, and cannot go on in "
                f"{self._parts[-1]!r}."
            )
        own = {"fingerprint": self._fingerprint, "parts": self._parts}
        with contextlib.closing(self._inner.read(start)) as batches:
            for located in batches:
                yield located and located.within(lambda cursor: cursor | own)


def open_archive(
    source: CursorSource,
    origin: Origin,
    stream: Stream,
    stack: contextlib.ExitStack,
    fingerprint: list[int] | None,
    open_member: Opener | None,
) -> Generator[None, None, Reader]:
    """`open_member` gives the reader of a zipped file.

    It is None within an archive, where only a workbook may be.
    """
    name, options = origin.name, source.options
    file = yield from _zip.as_file(origin, stream, stack, options)
    archive = stack.enter_context(_zip.open_archive(file, name))
    if _zip.is_workbook(archive, name):
        workbook = Workbook(file, name, source.columns)
        sheet = Stream(workbook.blocks(), raw=False)
        stack.callback(sheet.close)
        within = Origin(f"{name}, sheet {workbook.title!r}", origin.alone)
        return ArchiveReader(
            TextReader(source, within, sheet, None, sheet_mark=workbook.mark),
            name,
            fingerprint,
            workbook.title,
        )
    if open_member is None:
        raise SourceError(f"{name} is a zip archive within another. Unzip the outer one.")
    member, others = _zip.table_in(archive, name, DATA_NAMES)
    _zip.check_member(member, name, options.max_unpacked_bytes)
    if others:
        source.columns.warn_once(
            "left-out", f"Of {name}, {member.filename!r} is read, and not {others}.", others
        )
    within = Origin(f"{name} ({member.filename[-80:]!r})", origin.alone)
    inner = yield from open_member(within, _zip.member_blocks(archive, member, name))
    return ArchiveReader(inner, name, fingerprint, member.filename)
