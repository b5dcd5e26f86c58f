"""The generations of a log that have been met, and how far each has been read."""

from __future__ import annotations

import dataclasses
import os
import zlib
from dataclasses import dataclass, field
from typing import Any

from ..._base import Cursor
from ..._bytes._encoding import BOM
from ..._bytes._identity import HEAD
from ..._text._csv_layout import Layout
from ._family import Place
from ._file import LogFile, Stamp

UNREAD, READ, EARLIER = "unread", "read", "earlier"


@dataclass(eq=False)
class Generation:
    """What was written to the log's path between two rotations.

    Attributes
    ----------
    path, stamp, live, packed
        The file that held it when it was last seen, and whether that was at the log's path, or an archive.
    state
        `UNREAD` if that file may have more rows; `EARLIER` if it was rotated before reading began.
    cursor, rows
        How far it has been read, with the CSV `layout`; and how many rows that is.
    probe
        The size and checksum of its first bytes, if they held a row. They identify it until it is read.
    trail
        Sizes and checksums at ever wider steps through the rows read. By them a copy is known that ends
        before the cursor, because rows were written, and read, between a copy and a truncation.
    gone
        No file holds it. It is kept for a while, in case one comes back.
    """

    path: str = ""
    stamp: Stamp | None = None
    live: bool = False
    packed: bool = False
    state: str = UNREAD
    cursor: Cursor = field(default_factory=dict)
    rows: int = 0
    probe: list[int] | None = None
    trail: list[list[int]] = field(default_factory=list)
    gone: bool = False

    @property
    def offset(self) -> int:
        return int(self.cursor.get("offset", 0))

    @property
    def begun(self) -> bool:
        """Every file of a log may begin with the same header, so only rows tell one from another."""
        layout = self.cursor.get("layout")
        return bool(self.cursor.get("line", 0) > (Layout(*layout).lines if layout else 0))

    @property
    def identifiable(self) -> bool:
        return self.begun or self.probe is not None

    @property
    def has_more(self) -> bool:
        """Whether its file, when last seen, may have had rows that are not read."""
        at_end = self.stamp and not self.packed and self.offset == self.stamp.size
        return self.state == UNREAD and not at_end

    def is_in(self, file: LogFile) -> bool:
        """Whether `file` begins with all that is known of this generation."""
        if self.begun:
            return file.holds(*self.cursor["head"]) and file.holds(self.offset, self.cursor["crc"])
        return self.probe is None or file.holds(*self.probe)

    def begins_with(self, file: LogFile) -> bool:
        """Whether `file` holds some of the rows that have been read, and nothing more."""
        if not self.trail or not file.holds(*self.trail[0]) or file.extent.size >= self.offset:
            return False
        return file.holds(*max(mark for mark in self.trail if mark[0] <= file.extent.size))

    def move_to(self, file: LogFile, live: bool, ledger: Ledger) -> None:
        if file.stamp != self.stamp and self.state != EARLIER:
            self.state = UNREAD
        self.path, self.stamp, self.live, self.packed = file.path, file.stamp, live, file.packed
        self.gone = False
        if not self.begun:
            self.cursor = {}
            self.take_probe(file, ledger)

    def take_probe(self, file: LogFile, ledger: Ledger) -> None:
        self.probe = [len(file.head), zlib.crc32(file.head)] if ledger.has_row(file) else None

    def export(self) -> dict[str, Any]:
        # As text, since some readers of JSON round numbers of this size.
        stamp = self.stamp and [None if part is None else str(part) for part in self.stamp]
        return vars(self) | {"stamp": stamp}


@dataclass
class Ledger:
    """The generations, oldest first.

    Attributes
    ----------
    places
        Where rotated files have been found, beyond the usual names.
    layout
        That of the last CSV file read, for a successor without a header.
    new
        The files have yet to be looked at, so rotated ones that are not known to be later count as earlier.
    since
        With `new`: files written after this time are later.
    """

    generations: list[Generation] = field(default_factory=list)
    places: list[Place] = field(default_factory=list)
    layout: list[Any] | None = None
    new: bool = False
    since: int | None = None

    def first_rows(self, file: LogFile) -> list[bytes]:
        """The whole lines of a file's first bytes, below any header."""
        header = max(1, Layout(*self.layout).lines if self.layout else 1)
        if file.head.removeprefix(BOM).lstrip().startswith(b"{"):
            header = 0
        lines = file.head.splitlines(keepends=True)[header:]
        return [line for line in lines if line.strip() and line.endswith((b"\n", b"\r"))]

    def has_row(self, file: LogFile) -> bool:
        return len(file.head) >= HEAD or bool(self.first_rows(file))

    def cursor(self, reading: Generation | None = None, **changes: Any) -> Cursor:
        """The ledger as plain data, with `changes` to the generation that is being read.

        The cursor of the first unfinished generation is repeated at the top, where a source that does not
        follow the file looks for it.
        """
        generations = [dataclasses.replace(g, **changes) if g is reading else g for g in self.generations]
        first = next((g.cursor for g in generations if g.state == UNREAD and not g.gone), {})
        saved = [generation.export() for generation in generations]
        return first | {"generations": saved, "places": list(map(list, self.places)), "layout": self.layout}

    @classmethod
    def of(cls, saved: Cursor, path: str) -> Ledger:
        """From `cursor`, or from one file's cursor: that of format version 1, or of a plain read."""
        if not saved:
            return cls(new=True)
        # A source that does not follow stamps each file that it finishes, and may have read on.
        if "generations" in saved and "stamp" not in saved:
            generations = [
                Generation(
                    **one | {"stamp": one["stamp"] and Stamp(*(part and int(part) for part in one["stamp"]))}
                )
                for one in saved["generations"]
            ]
            return cls(generations, [(folder, shape) for folder, shape in saved["places"]], saved["layout"])
        ledger = cls(layout=saved.get("layout"), new=True)
        if (bookmark := saved.get("bookmark")) is None:
            cursor = {key: saved[key] for key in _CURSOR_KEYS if key in saved}
            ledger.generations = [_known_by(cursor, saved.get("inode"), path, live=True)]
            return ledger
        # Version 1, between files: all up to a time were done with, and the last was read to `end`.
        ledger.since = int(bookmark["time"])
        if bookmark.get("shape"):
            ledger.places = [(os.path.realpath(os.path.dirname(path)), bookmark["shape"])]
        if bookmark.get("end"):
            cursor = bookmark["end"] | {"layout": ledger.layout}
            ledger.generations = [_known_by(cursor, bookmark.get("inode"), path, live=False)]
        return ledger


_CURSOR_KEYS = ("offset", "line", "crc", "head", "counted", "marks", "layout")


def _known_by(cursor: Cursor, inode: str | None, path: str, live: bool) -> Generation:
    stamp = Stamp(int(inode), None, -1, -1) if inode else None
    generation = Generation(path, stamp, live, state=UNREAD if live else READ, cursor=cursor)
    if generation.begun:
        generation.rows, generation.trail = cursor["line"], [list(cursor["head"])]
    return generation
