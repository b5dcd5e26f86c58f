"""Which file holds which generation.

Text decides: a file that begins with all of another's text is the same generation. That fails only in a log
that *repeats* itself, where different generations have the same text. There, each file counts for itself
unless it is plainly being copied. It does not matter which of two such files is given to which generation,
since the rows that are left to read are the same.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

from ._family import began, unpacked_name
from ._file import LogFile
from ._ledger import Generation, Ledger


class Matching:
    """Pairs the generations of a ledger with `rotated` files, oldest first, and the `live` one.

    Attributes
    ----------
    holders
        The file of each generation that has one.
    short
        The generations whose file ends before the part that has been read does.
    others
        The files that hold generations not met before, oldest first.
    unfinished
        Some archive is still being written, and has been left out.
    unsettled
        Time alone may change the result.
    """

    def __init__(self, ledger: Ledger, rotated: list[LogFile], live: LogFile | None) -> None:
        self._ledger, self._live = ledger, live
        self._has_row = ledger.has_row
        self._files = [*rotated, live] if live else rotated
        self.others = list(self._files)
        self.holders: dict[Generation, LogFile] = {}
        self.short: set[Generation] = set()
        self.unfinished = self.unsettled = False
        self._pair(self._unchanged)
        self._pair(self._grown)
        self._drop_archives_in_the_making()
        self._repeats = self._finds_repeats()
        self._pair(self._archived)
        self._drop_copies()
        self._pair(self._copied)
        full = set(self.holders)
        self._pair(self._copied_too_soon)
        self.short = set(self.holders) - full

    def _pair(self, fits: Callable[[Generation, LogFile], bool]) -> None:
        for generation in reversed(self._ledger.generations):
            if generation not in self.holders and (files := [f for f in self.others if fits(generation, f)]):
                last = generation.stamp.modified if generation.stamp else 0
                # Text is never older than it was, and later generations are later still.
                best = min(
                    files, key=lambda file: (file.stamp.modified < last, abs(file.stamp.modified - last))
                )
                self.holders[generation] = best if last > 0 else files[0]
                self.others.remove(self.holders[generation])

    def _unchanged(self, generation: Generation, file: LogFile) -> bool:
        if file.stamp != generation.stamp or file is self._live:
            return False
        # Without a time of birth, only the text shows that the inode has not gone to another file.
        known = generation.trail[0] if generation.trail else generation.cursor.get("head", generation.probe)
        return known is None or bool(file.refusal) or file.holds(*known)

    def _grown(self, generation: Generation, file: LogFile) -> bool:
        if generation.stamp is None or not generation.stamp.same_file(file.stamp) or generation.gone:
            return False
        if self._ledger.new and self._live and file is not self._live and _born_before(self._live, file):
            # A cursor of version 1 may be in a copy of the live file.
            return not file.is_part_of(self._live) and generation.is_in(file)
        if generation.identifiable:
            return generation.is_in(file)
        return generation.live and not file.packed and (file is self._live or bool(file.stamp.born))

    def _archived(self, generation: Generation, file: LogFile) -> bool:
        """Compressors keep a file's time."""
        if not file.packed or not generation.stamp or generation.stamp.modified != file.stamp.modified:
            return False
        if file.refusal:
            return True
        return generation.is_in(file) if generation.identifiable else not self._has_row(file)

    def _copied(self, generation: Generation, file: LogFile) -> bool:
        return self._may_move(generation, file) and generation.is_in(file)

    def _copied_too_soon(self, generation: Generation, file: LogFile) -> bool:
        return file is not self._live and self._may_move(generation, file) and generation.begins_with(file)

    def _may_move(self, generation: Generation, file: LogFile) -> bool:
        if not generation.identifiable:
            return False
        if not self._repeats or generation.stamp is None:
            return True
        done_with = generation.packed or generation.gone
        return (
            not done_with
            and file is not self._live
            and file.stamp.modified // 10**9 >= generation.stamp.modified // 10**9
        )

    def _drop_archives_in_the_making(self) -> None:
        plain = {file.path: file for file in self._files if not file.packed}
        for file in [file for file in self.others if file.packed and file is not self._live]:
            original = plain.get(unpacked_name(file.path))
            if original and original.head.startswith(file.head):
                self.others.remove(file)
            elif not file.at_rest and not file.refusal and not file.extent.whole:
                self.others.remove(file)
                self.unfinished = self.unsettled = True

    def _finds_repeats(self) -> bool:
        """Whether files that cannot be copies begin alike, or a file is one row over and over."""
        live, claimed = self._live, [file for file in self.holders.values() if self._has_row(file)]
        heads = sorted(file.head for file in claimed)
        if any(after.startswith(before) for before, after in itertools.pairwise(heads)):
            return True
        if any(map(self._is_monotonous, self._files)):
            return True
        if live is None or not self._has_row(live):
            return False
        return any(
            file is not live
            and self._has_row(file)
            and (file.head.startswith(live.head) or live.head.startswith(file.head))
            and (file in claimed or _born_before(file, live) or not file.is_part_of(live))
            for file in (*claimed, *self.others)
        )

    def _drop_copies(self) -> None:
        kept = [*self.holders.values(), *self.others]
        # Of two files with the same text, a plain one is the better to keep: it may yet grow.
        for file in sorted(self.others, key=lambda file: (not file.packed, -(file.stamp.born or 0))):
            if file is self._live or file.refusal:
                continue
            if any(other is not file and self._is_copy(file, other) for other in kept):
                self.others.remove(file)
                kept.remove(file)

    def _is_copy(self, file: LogFile, original: LogFile) -> bool:
        if not self._has_row(original) and not (original.head and original is self._live):
            return False
        if not file.head or not original.head.startswith(file.head):
            return False
        if self._repeats and file.extent.whole:
            if original is not self._live or _born_before(file, original) or file.at_rest:
                return False
            self.unsettled = True  # The truncation that follows a copy may be yet to come.
        return file.is_part_of(original)

    def _is_monotonous(self, file: LogFile) -> bool:
        rows = self._ledger.first_rows(file)
        return len(rows) > 1 and len(set(rows)) == 1


def _born_before(file: LogFile, other: LogFile) -> bool:
    """Whether `file` had its text before `other` existed, and so is no copy of it."""
    if other.stamp.born is None:
        return False
    if file.packed:
        return file.stamp.modified + 10**9 * (file.stamp.modified % 10**9 == 0) < began(other)
    return file.stamp.born is not None and file.stamp.born < other.stamp.born
