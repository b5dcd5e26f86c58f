"""Where rows of a log are gone for good, or may be."""

from __future__ import annotations

import contextlib
import os
from typing import Protocol

from ..._base import HEARTBEAT
from ..._bytes._identity import HEAD
from ._file import LogFile
from ._ledger import EARLIER, UNREAD, Generation, Ledger
from ._matching import Matching

_SAME_LINES = 3
"""Fewer lines in a row may recur by chance."""


class Found(Protocol):
    """What a survey found. `later` are the rotated files of generations that had not been met."""

    live: LogFile | None
    later: list[LogFile]
    spares: dict[Generation, LogFile]
    matching: Matching

    def is_same_file(self, generation: Generation, file: LogFile) -> bool: ...


def find_losses(found: Found, ledger: Ledger, missing_numbers: list[int]) -> list[str]:
    """A message for each loss, to follow the log's name. The ledger is as it was before the survey."""
    holders, losses = found.matching.holders, []
    for generation in ledger.generations:
        if generation.gone or generation.state == EARLIER:
            continue
        if file := holders.get(generation):
            if file is found.live and not generation.identifiable and found.later:
                losses += _vanished(generation, found, ledger)  # It may have been copied and truncated.
            if file.stamp != generation.stamp and (generation.state == UNREAD or not file.refusal):
                losses += _flaws(file, generation)
        elif not found.matching.unfinished:
            losses += _vanished(generation, found, ledger)
    for file in found.later:
        losses += _flaws(file, None)
    if missing_numbers:
        numbers = ", ".join(map(str, missing_numbers[:5])) + ", ..." * (len(missing_numbers) > 5)
        losses.append(f"lacks rotated files that were never read (number {numbers}). Their lines are lost.")
    return losses


def _flaws(file: LogFile, generation: Generation | None) -> list[str]:
    name = os.path.basename(file.path)
    if file.refusal:
        return [
            f"was rotated to {name}, which cannot be read: {file.refusal}. Any unread lines in it are lost."
        ]
    if file.packed and not file.extent.whole:
        return [f"was rotated to {name}, which is damaged or cut short. Any unread lines past that are lost."]
    if generation is None or not generation.live or generation.stamp is None or file.packed:
        return []
    if max(file.stamp.size, generation.offset) < generation.stamp.size:
        return [f"was truncated after it had outgrown its copy, {name}. The lines between are lost."]
    return []


def _vanished(generation: Generation, found: Found, ledger: Ledger) -> list[str]:
    live, stamp, spare = found.live, generation.stamp, found.spares.get(generation)
    read = f"{generation.cursor.get('line', 0):,} lines of it had been read"
    if generation.live and spare and live and not found.later and _is_edited(spare, live):
        return [
            "was replaced by a file that has some of the same lines, as an edit or a trim leaves. All its "
            "lines count as new, so those count twice."
        ]
    if generation.live and (spare or not generation.identifiable):
        if _has_gap(generation, found, ledger):
            return ["was rotated past the files that are kept. Lines of deleted files may be lost."]
        return []
    if spare or not generation.identifiable:
        return []
    if not generation.live:
        name = os.path.basename(generation.path)
        loss = f"was rotated to {name}, which was deleted when {read}. The rest is lost."
        return [loss] if generation.has_more else []
    if live and stamp and stamp.same_file(live.stamp) and not found.later:
        return [f"was truncated when {read}, and no copy is to be found. Any unread lines are lost."]
    return [
        f"was rotated when {read}, and that file is not to be found. Any unread lines in it, and in later "
        "files that were deleted, are lost. If rotated files go to another folder, name it with --olddir."
    ]


def _is_edited(old: LogFile, new: LogFile) -> bool:
    """Whether `new` has the last lines of `old`, which is held open, or its first ones."""
    if old.packed or new.refusal:
        return False
    with old.open() as file:
        end = os.pread(file.fileno(), HEAD, max(0, old.stamp.size - HEAD))
    # The first line of each may be a header, or a part of a line.
    first, last = (text.splitlines(keepends=True)[1:] for text in (old.head, end))
    marks = [
        b"".join(lines) for lines in (first[:_SAME_LINES], last[-_SAME_LINES:]) if len(lines) == _SAME_LINES
    ]
    text = b""
    with new.open() as file, contextlib.closing(new.blocks(file)) as blocks:
        for block in blocks if marks else ():
            text = text[-HEAD:] + block
            if any(mark in text for mark in marks):
                return True
    return False


def _has_gap(generation: Generation, found: Found, ledger: Ledger) -> bool:
    """Whether whole generations may have come and gone after the one that was live, which has no path."""
    live, spare = found.live, found.spares.get(generation)
    if not generation.identifiable:
        # Its archive cannot be told from a later one. But rotation deletes the oldest files first.
        rotated = [g for g in ledger.generations if not g.live and not g.gone]
        if any(g in found.matching.holders or _filled_late(g, found) for g in rotated):
            return False
        oldest = found.later[0] if found.later else None
        if oldest and found.is_same_file(generation, oldest) and not oldest.packed:
            return False
        if spare and oldest:
            # It is held open, so is known to have ended without rows. An archive of it would keep its time.
            return ledger.has_row(oldest) or oldest.stamp.modified != spare.stamp.modified
        in_place = live is not None and found.is_same_file(generation, live)
        if not rotated and (oldest is None or oldest.packed or in_place):
            return False
    if found.later or live is None:
        return bool(found.later)
    if spare is None:
        return False
    return live.stamp.born is None or live.stamp.born - spare.changed > HEARTBEAT * 1e9


def _filled_late(generation: Generation, found: Found) -> bool:
    """Whether a file that was rotated without rows has gained some, and so passes for a new generation."""
    if generation.identifiable:
        return False
    return any(found.is_same_file(generation, file) and not file.packed for file in found.later)
