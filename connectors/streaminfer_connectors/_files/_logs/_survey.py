"""One look at a log's files, which brings the ledger up to date and finds what was lost."""

from __future__ import annotations

import contextlib
import os
import time
from typing import IO

from ..._base import HEARTBEAT
from ._family import Family, Place, began, counter
from ._file import LogFile, MovedError
from ._ledger import EARLIER, READ, UNREAD, Generation, Ledger
from ._losses import find_losses
from ._matching import Matching

_MOST_GONE = 8


class Survey:
    """The log's files at one moment. Raises `MovedError`, and changes nothing, if they did not keep still.

    Parameters
    ----------
    handles
        The files that are held open. They can be read even once they are deleted.
    earlier
        The last survey.

    Attributes
    ----------
    files, spares
        For each generation, the file that holds it; and the open one, if that is no longer among the files.
    losses
        A message for each place where rows are gone.
    """

    live: LogFile | None
    matching: Matching
    _glance: dict[str, tuple[int, ...]]
    _by_inode: dict[int, LogFile]

    def __init__(
        self,
        family: Family,
        ledger: Ledger,
        encoding: str | None,
        handles: dict[Generation, IO[bytes]],
        earlier: Survey | None,
    ) -> None:
        self._family, self._ledger, self._encoding = family, ledger, encoding
        self._seen: dict[int, LogFile] = dict(earlier._by_inode) if earlier else {}
        self._time = time.monotonic()
        self._places = list(ledger.places)
        self._handles = handles
        self._likely = family.likely()
        self._match()
        usual = set(self._glance)
        anchor = next((g for g in reversed(ledger.generations) if g.live or ledger.new), None)
        if found := self._search(anchor):
            self._places.append(found)
            self._match()
        strangers = [
            f for f in self.matching.others if f is not self.live and (ledger.new or f.path not in usual)
        ]
        self._earlier = self._before(anchor, strangers)
        self.later = [f for f in self.matching.others if f not in self._earlier and f is not self.live]
        self.files = dict(self.matching.holders)
        self.losses = find_losses(self, ledger, self._missing_numbers(anchor))
        if self.losses:
            time.sleep(HEARTBEAT)  # In the middle of a rotation, a file may only seem to be missing.
        self._check_still()

    def _file(self, path: str, handle: IO[bytes] | None = None) -> LogFile:
        try:
            file = LogFile(path, self._encoding, self._seen, handle)
        except FileNotFoundError:
            raise MovedError from None
        self._seen[file.stamp.inode] = file
        return file

    def is_same_file(self, generation: Generation, file: LogFile) -> bool:
        """Whether `file` is surely the one in which `generation` was seen. An inode alone is no proof."""
        stamp = generation.stamp
        if stamp is None or not stamp.same_file(file.stamp):
            return False
        return generation in self._handles or stamp == file.stamp or None not in (stamp.born, file.stamp.born)

    def _match(self) -> None:
        family = self._family
        self._glance = family.glance(self._places)
        rotated = [self._file(path) for path in self._glance if path != family.path]
        # The live file is looked at last, so that it has all that any copy of it has.
        self.live = self._file(os.path.realpath(family.path)) if family.path in self._glance else None
        self._by_inode = {file.stamp.inode: file for file in (*rotated, self.live) if file}
        self.rotated = family.in_order([file for file in self._by_inode.values() if file is not self.live])
        self.spares: dict[Generation, LogFile] = {}
        for generation, handle in self._handles.items():
            inode = os.fstat(handle.fileno()).st_ino
            if self.live and inode == self.live.stamp.inode:
                continue
            file = self._by_inode.get(inode) or self._file(generation.path, handle)
            if not generation.identifiable:
                # It was still empty when it was last seen. While a file is open, its inode is its own.
                generation.take_probe(file, self._ledger)
            if file.handle and generation.is_in(file):
                self.spares[generation] = file
        self.matching = Matching(self._ledger, self.rotated, self.live)

    def _search(self, anchor: Generation | None) -> Place | None:
        """A new place for rotated files, if none is known or the generation that was live is in none."""
        if anchor is None or self.matching.unfinished:
            return None
        holder = self.matching.holders.get(anchor)
        if holder and (self.rotated or holder is not self.live):
            return None
        paths = [(path, True) for path in self._likely]
        if holder is None:
            last = [anchor.path]
            if anchor in self.spares:
                with contextlib.suppress(OSError):
                    last.append(os.readlink(f"/proc/self/fd/{self._handles[anchor].fileno()}"))
            paths += self._family.nearby(last)
        guess, stamp = None, anchor.stamp
        for path, named in paths:
            with contextlib.suppress(OSError, MovedError):
                inode = os.stat(path).st_ino
                if inode in self._by_inode or not (named or (stamp and inode == stamp.inode)):
                    continue
                file = self._file(path)
                by_name = stamp and stamp.same_file(file.stamp) and self._family.is_rotated_name(path)
                if anchor.identifiable or by_name or self.is_same_file(anchor, file):
                    if anchor.is_in(file) or anchor.begins_with(file):
                        return self._family.place(path)
                    if holder:
                        continue
                # With no text to go by, logrotate's own names count if a rotation since can have made them.
                in_time = self.live is None or file.stamp.modified <= self.live.changed
                if path in self._likely and in_time and stamp and stamp.modified < began(file):
                    guess = self._family.place(path)
        return None if self.rotated else guess

    def _before(self, anchor: Generation | None, strangers: list[LogFile]) -> list[LogFile]:
        """Of files that have not been looked at before, those that were rotated before reading began."""
        holder = self.matching.holders.get(anchor) if anchor else None
        if holder in self.rotated:
            older = self.rotated[: self.rotated.index(holder)]
            return [file for file in strangers if file in older]
        since = self._ledger.since
        if not self._ledger.new and anchor and anchor.stamp:
            since = anchor.stamp.modified
        return [file for file in strangers if since is None or file.stamp.modified <= since]

    def _missing_numbers(self, anchor: Generation | None) -> list[int]:
        """Gaps in the count from the file that was live down to the newest."""
        holder = self.files.get(anchor) if anchor else None
        if holder not in self.rotated or self.matching.unfinished:
            return []
        name = self._family.name
        numbers = [counter(file, name) for file in self.rotated[self.rotated.index(holder) :]]
        counted = [number for number in numbers if number is not None]
        if len(counted) < len(numbers) or counted[0] < max(counted):
            return []
        first = 1 if len(counted) > 1 or len(self.rotated) == 1 else counted[0]
        return sorted(set(range(first, counted[0])) - set(counted))

    def _check_still(self) -> None:
        now = self._family.glance(self._places)
        if {path: seen[0] for path, seen in now.items()} != {
            path: seen[0] for path, seen in self._glance.items()
        }:
            raise MovedError
        if self.live:
            again = LogFile(self.live.path, self._encoding, {})
            if again.stamp.size < self.live.stamp.size or not again.head.startswith(self.live.head):
                raise MovedError

    def is_stale(self) -> bool:
        """Whether another survey could find something new."""
        unended = any(g.state == UNREAD and not g.live and not f.was_at_rest for g, f in self.files.items())
        waiting = self.matching.unsettled or self.spares or unended
        if waiting and time.monotonic() - self._time > 5 * HEARTBEAT:
            return True
        for spare in self.spares.values():
            if (
                spare.handle
                and not spare.handle.closed
                and os.fstat(spare.handle.fileno()).st_size != spare.stamp.size
            ):
                return True
        if not self.rotated and self._family.likely() != self._likely:
            return True
        return self._family.glance(self._places) != self._glance

    def apply(self) -> None:
        """Bring the ledger up to date."""
        ledger, matching = self._ledger, self.matching
        for file in matching.others:
            generation = Generation(state=EARLIER if file in self._earlier else UNREAD)
            ledger.generations.append(generation)
            self.files[generation] = file
        for generation in ledger.generations:
            if holder := self.files.get(generation):
                generation.move_to(holder, holder is self.live, ledger)
                if holder.refusal or generation in matching.short:
                    generation.state = EARLIER if generation.state == EARLIER else READ
            elif spare := self.spares.get(generation):
                generation.move_to(spare, False, ledger)
            elif not matching.unfinished:
                generation.live, generation.gone = False, True
        gone = [g for g in ledger.generations if g.gone and g.identifiable][-_MOST_GONE:]
        ranks = {file: rank for rank, file in enumerate([*self.rotated, self.live])}
        present = [g for g in ledger.generations if not g.gone]
        present.sort(key=lambda g: ranks[self.files[g]] if g in self.files else -1)
        ledger.generations = gone + present
        ledger.places, ledger.new, ledger.since = self._places, False, None
        self._seen = {}
