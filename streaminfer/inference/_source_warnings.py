"""What the sources of a model's rows dropped or reinterpreted, as the model keeps it for its snapshots."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import replace
from typing import TypeAlias

from streaminfer._records import record
from streaminfer.inference._parts import ModelWarning
from streaminfer.inference._snapshot import Snapshot

_MOST_TOPICS = 10
"""For each code. Further ones share an entry, so that memory does not follow the stream."""
_OTHERS = "There are more warnings of this kind than are kept."


@record("source-warning", since=2)
class Tally:
    """One warning, with the number of rows that it has concerned. Zero means that they are not counted."""

    code: str
    topic: str
    message: str
    rows: int = 0


Tallies: TypeAlias = tuple[Tally, ...]


def added(tallies: Tallies, more: Iterable[Tally]) -> Tallies:
    """Both. Of two with the same code and topic, the first keeps its message and their rows add up."""
    entries = {(tally.code, tally.topic): tally for tally in tallies}
    for tally in more:
        if (tally.code, tally.topic) not in entries and (
            sum(code == tally.code for code, _ in entries) >= _MOST_TOPICS
        ):
            tally = Tally(tally.code, _OTHERS, _OTHERS, tally.rows)
        first = entries.setdefault((tally.code, tally.topic), replace(tally, rows=0))
        if tally.rows:
            entries[tally.code, tally.topic] = replace(first, rows=first.rows + tally.rows)
    return tuple(entries.values())


def with_tallies(snapshot: Snapshot, tallies: Tallies) -> Snapshot:
    """A copy of `snapshot` with a warning for each tally."""
    warnings = [
        ModelWarning(tally.code, tally.message + (f" Rows: {tally.rows:,}." if tally.rows else ""))
        for tally in tallies
    ]
    return type(snapshot)(**vars(snapshot) | {"warnings": (*snapshot.warnings, *warnings)})
