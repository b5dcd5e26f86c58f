"""Snapshots and their history as the plain data that the page draws."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._drawing import interval_name, reaches
from streaminfer.inference._model_table import describe_panel
from streaminfer.inference._monitor_snapshot import MonitorSnapshot
from streaminfer.inference._parts import plain
from streaminfer.inference._render import describe_clusters, printable
from streaminfer.inference._snapshot import Snapshot
from streaminfer.monitor._groups import Grouping
from streaminfer.monitor._history import History
from streaminfer.monitor._lines import alarm_line, term_line
from streaminfer.monitor._overview import overview, troubled_first
from streaminfer.monitor._scales import clipped, limits
from streaminfer.monitor._track import Track, effects_and_terms, seconds
from streaminfer.monitor._watched import monitor_view

_CHARTS_A_GROUP = 48
_CHARTS_IN_ALL = 600
_FEATURES_IN_ALL, _FEWEST_FEATURES = 5000, 10


def report(groups: dict[str | None, Snapshot], history: History, grouping: Grouping) -> dict[str, Any]:
    """All that a report holds. Of many groups, only the most troubled have charts."""
    charted, room = [], _CHARTS_IN_ALL
    for name in troubled_first(groups, set()):
        if room > 0:
            charted.append(name)
            room -= len(history._tracks.get(name, Track()).leading_terms(_CHARTS_A_GROUP))
    return view(groups, history, set(charted)) | {"overview": overview(groups, grouping, None, {})}


def view(
    groups: dict[str | None, Snapshot], history: History, charted: Collection[str | None]
) -> dict[str, Any]:
    """Every group's newest snapshot, with the bands of those in `charted`."""
    entries = []
    for name, snapshot in groups.items():
        entry, track = _snapshot(name, snapshot), history._tracks.get(name, Track())
        if isinstance(snapshot, MonitorSnapshot):
            most = max(_FEWEST_FEATURES, _FEATURES_IN_ALL // len(groups))
            entry["monitor"] = monitor_view(snapshot, track, most)
        entries.append(entry | _charts(track) if name in charted else entry)
    return {"groups": entries}


def _snapshot(name: str | None, snapshot: Snapshot) -> dict[str, Any]:
    method = snapshot.task if isinstance(snapshot, MonitorSnapshot) else snapshot.method
    facts = [snapshot.model, method, f"{snapshot.covariance_kind} covariance"]
    facts += describe_clusters(snapshot.clusters)
    if snapshot.variant:
        facts.insert(1, snapshot.variant)
    if snapshot.event is not None:
        facts.append(f"event: {snapshot.event}")
    if snapshot.anytime:
        facts.append(f"anytime, tuned for {snapshot.anytime_rows:,} rows")
    facts += [f"{c.constraint} ({'active' if c.active else 'not active'})" for c in snapshot.constraints[:8]]
    notes = [note.rstrip(".") for note in describe_panel(snapshot)]
    notes += [str(snapshot.sample_ratio)] * (snapshot.sample_ratio is not None)
    rows = list(effects_and_terms(snapshot))
    effects = len(rows) - len(snapshot.terms)
    # A contrast or a paired difference has units of its own, whatever its name shares with a term's.
    alone = len(rows) if isinstance(snapshot, MonitorSnapshot) else effects
    lifts = [row for row in rows[:effects] if row.term.startswith("lift ")]
    reach = {row.term: reaches([row])[row.term] for row in rows[:alone]} | reaches(lifts)
    reach |= reaches(rows[alone:])
    return {
        "name": name,
        "label": name and printable(name),
        "title": printable(snapshot.formula or f"{snapshot.model} model"),
        "facts": [printable(fact) for fact in (*facts, *notes)],
        "notes": [printable(note) for note in notes],
        "interval": interval_name(snapshot.level, snapshot.anytime),
        "anytime": snapshot.anytime,
        "n": snapshot.n,
        "skipped": snapshot.skipped,
        "effective_n": plain(snapshot.effective_n),
        "event_time": plain(seconds(snapshot.time)),
        "terms": [term_line(row, reach[row.term]) for row in rows],
        "effects": effects,
        "warnings": [
            {"code": w.code, "message": printable(w.message), "terms": [printable(term) for term in w.terms]}
            for w in snapshot.warnings
        ],
        "alarms": [alarm_line(alarm) for alarm in snapshot.alarms],
    }


def _charts(track: Track) -> dict[str, Any]:
    charts = []
    for term in track.leading_terms(_CHARTS_A_GROUP):
        band = track.band(term)
        if np.isnan(band.estimate).all():
            continue
        low, high = limits([band])
        # Digits finer than any screen would only slow the encoding.
        decimals = min(4 - math.floor(math.log10(high - low)), 200)
        series = [_listed(values.round(decimals)) for values in clipped(band, low, high)[1:]]
        chart = {"term": printable(term), "range": [low, high], "series": series}
        charts.append(chart | {"feature": True} if term in track.features else chart)
    data: dict[str, Any] = {"rows": [point.rows for point in track.points], "charts": charts}
    if any(point.read != point.rows for point in track.points):
        data["alarm_rows"] = [track.rows_at(alarm) for alarm in track.alarms]
    if track.features:
        data["predictions"] = [point.read for point in track.points]
    if np.isfinite(track.clock).sum() > 1:
        data |= {"times": _listed(track.clock), "by_time": track.by_time}
    return data


def _listed(values: Array) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]
