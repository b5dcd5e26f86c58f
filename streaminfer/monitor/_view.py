"""Snapshots and their history as the plain data that the page draws."""

from __future__ import annotations

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer.inference._drawing import excludes_zero, figures, interval_name, reaches
from streaminfer.inference._fit import Alarm
from streaminfer.inference._model_table import describe_panel
from streaminfer.inference._parts import Estimate, plain
from streaminfer.inference._render import describe_clusters, printable, probability
from streaminfer.inference._snapshot import Snapshot
from streaminfer.monitor._history import History
from streaminfer.monitor._scales import clipped, limits
from streaminfer.monitor._track import Track, effects_and_terms

_CHARTS_A_GROUP = 48
_CHARTS_IN_ALL = 600


def view(
    groups: dict[str | None, Snapshot], history: History, charted: Collection[str | None]
) -> dict[str, Any]:
    """Every group's newest snapshot, with the bands of those in `charted`."""
    most = min(_CHARTS_A_GROUP, max(2, _CHARTS_IN_ALL // max(1, len(charted))))
    entries = []
    for name, snapshot in groups.items():
        entry = _snapshot(name, snapshot)
        if name in charted:
            entry |= _charts(history._tracks.get(name, Track()), most)
        entries.append(entry)
    return {"groups": entries}


def _snapshot(name: str | None, snapshot: Snapshot) -> dict[str, Any]:
    facts = [snapshot.model, snapshot.method, f"{snapshot.covariance_kind} covariance"]
    facts += describe_clusters(snapshot.clusters)
    if snapshot.event is not None:
        facts.append(f"event: {snapshot.event}")
    if snapshot.anytime:
        facts.append(f"anytime, tuned for {snapshot.anytime_rows:,} rows")
    facts += [f"{c.constraint} ({'active' if c.active else 'not active'})" for c in snapshot.constraints[:8]]
    facts += [note.rstrip(".") for note in describe_panel(snapshot)]
    facts += [str(snapshot.sample_ratio)] * (snapshot.sample_ratio is not None)
    reach = reaches(rows := effects_and_terms(snapshot))
    return {
        "name": name,
        "label": name and printable(name),
        "title": printable(snapshot.formula or f"{snapshot.model} model"),
        "facts": [printable(fact) for fact in facts],
        "interval": interval_name(snapshot.level, snapshot.anytime),
        "anytime": snapshot.anytime,
        "n": snapshot.n,
        "skipped": snapshot.skipped,
        "effective_n": plain(snapshot.effective_n),
        "terms": [_term(row, reach[row.term]) for row in rows],
        "warnings": [
            {"code": w.code, "message": printable(w.message), "terms": [printable(term) for term in w.terms]}
            for w in snapshot.warnings
        ],
        "alarms": [_alarm(alarm) for alarm in snapshot.alarms],
    }


def _term(row: Estimate, reach: float) -> dict[str, Any]:
    estimate, interval = figures(row)
    return {
        "term": printable(row.term),
        "estimate": estimate,
        "interval": interval,
        "p_value": "" if np.isnan(row.p_value) else probability(row.p_value),
        "clear": excludes_zero(row),
        "values": plain([row.lower, row.estimate, row.upper]),
        "reach": reach,
        "open": [row.lower == -np.inf, row.upper == np.inf],
    }


def _alarm(alarm: Alarm) -> dict[str, Any]:
    moves = [f"{c:+.3g} (std error {e:.2g})" for c, e in zip(alarm.changes, alarm.std_errors, strict=True)]
    return {
        "row": alarm.row,
        "start": alarm.start,
        "terms": [printable(t) for t in alarm.terms],
        "moves": moves,
    }


def _charts(track: Track, most: int) -> dict[str, Any]:
    charts = []
    for term in track.leading_terms(most):
        band = track.band(term)
        if np.isnan(band.estimate).all():
            continue
        low, high = limits([band])
        # Digits finer than any screen would only slow the encoding.
        decimals = min(4 - math.floor(math.log10(high - low)), 200)
        series = [_listed(values.round(decimals)) for values in clipped(band, low, high)[1:]]
        charts.append({"term": printable(term), "range": [low, high], "series": series})
    return {"rows": [point.rows for point in track.points], "charts": charts}


def _listed(values: Array) -> list[float | None]:
    return [None if value != value else value for value in values.tolist()]
