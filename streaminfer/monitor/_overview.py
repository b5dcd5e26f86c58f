"""A line for each group, with the troubled ones first."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from streaminfer.inference._monitor_snapshot import MonitorSnapshot
from streaminfer.inference._parts import plain
from streaminfer.inference._render import printable
from streaminfer.inference._snapshot import Snapshot
from streaminfer.monitor._groups import Grouping
from streaminfer.monitor._lines import term_line
from streaminfer.monitor._liveness import Pulse
from streaminfer.monitor._track import effects_and_terms, rows_read, seconds

# Whenever labels come late, every group has this warning, so it singles none out.
_ROUTINE = {"unlabelled"}
# These say that a group has few rows, which is less trouble than any other warning.
_SMALL = {"sparse", "undefined", "no-data"}
_LEADING_METRICS = ("auc", "mae")


def overview(
    groups: dict[str | None, Snapshot],
    grouping: Grouping,
    term: str | None,
    pulses: Mapping[str | None, Pulse],
) -> dict[str, Any]:
    """The groups in their own order, each with its `rank` in trouble and its estimate of `term`."""
    if None in groups:
        return {**grouping._asdict(), "shared": [], "terms": [], "term": None, "groups": []}
    tables = {name: effects_and_terms(snapshot) for name, snapshot in groups.items()}
    known = dict.fromkeys(term for table in tables.values() for term in table.terms)
    if any(isinstance(snapshot, MonitorSnapshot) for snapshot in groups.values()):
        known = dict.fromkeys(sorted(known, key=lambda term: term not in _LEADING_METRICS))
    terms = {printable(term): term for term in sorted(known, key=lambda term: term == "Intercept")}
    term = term if term in terms else next(iter(terms), None)
    quiet = {name for name, pulse in pulses.items() if pulse.quiet}
    ranks = {name: rank for rank, name in enumerate(troubled_first(groups, quiet))}
    # A warning that all have, as all have those of the source, is told once.
    codes = {name: _codes(snapshot) for name, snapshot in groups.items()}
    shared = [code for code in next(iter(codes.values()), []) if all(code in own for own in codes.values())]
    lines = []
    for name, snapshot in groups.items():
        table, wanted = tables[name], terms.get(term or "")
        flags = ["alarm"] * bool(snapshot.alarms) + ["quiet"] * (name in quiet)
        flags += [code for code in codes[name] if code not in shared]
        line: dict[str, Any] = {
            "name": name,
            "n": snapshot.n,
            "rank": ranks[name],
            "flags": flags,
        }
        if (label := printable(name or "")) != name:
            line["label"] = label
        if wanted in table.terms:
            line["row"] = term_line(table[wanted], brief=True)
        if snapshot.time:
            line["time"] = plain(seconds(snapshot.time))
        lines.append(line)
    facts = grouping._replace(by=grouping.by and printable(grouping.by))._asdict()
    return {**facts, "shared": shared, "terms": list(terms), "term": term, "groups": lines}


def troubled_first(groups: dict[str | None, Snapshot], quiet: set[str | None]) -> list[str | None]:
    """Those with an alarm, the newest first; then the quiet; then by their features' largest move, and by
    how many kinds of warning they have."""

    def calm(name: str | None) -> tuple[float, ...]:
        snapshot, age = groups[name], 0.0
        if snapshot.alarms:
            alarm = snapshot.alarms[-1]
            age = -seconds(alarm.time) if alarm.time else 1 - alarm.row / max(rows_read(snapshot), 1)
        moved = snapshot.moved if isinstance(snapshot, MonitorSnapshot) else ()
        size = max((abs(move.size) for move in moved), default=0.0)
        codes = set(_codes(snapshot))
        return not snapshot.alarms, age, name not in quiet, -size, -len(codes - _SMALL), -len(codes)

    return sorted(groups, key=calm)


def _codes(snapshot: Snapshot) -> list[str]:
    return list(dict.fromkeys(w.code for w in snapshot.warnings if w.code not in _ROUTINE))
