"""Snapshots in Prometheus' text format."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping
from typing import Any

from streaminfer.inference._monitor_snapshot import MonitorSnapshot
from streaminfer.inference._snapshot import Snapshot
from streaminfer.inference._table import Table
from streaminfer.monitor._groups import Grouping
from streaminfer.monitor._liveness import Pulse, Status
from streaminfer.monitor._track import seconds

_BY_TERM = {
    "estimate": "The {}.",
    "std_error": "The {}'s standard error.",
    "lower": "The lower end of the {}'s interval.",
    "upper": "The upper end of the {}'s interval.",
    "p_value": "The p-value against a {} of zero.",
}


class _Metrics:
    """Gathers samples into their families, as the client library's collector."""

    def __init__(self) -> None:
        self._families: dict[str, Any] = {}
        self.group: str | None = None

    def add(self, name: str, text: str, value: float | None, counter: bool = False, **labels: str) -> None:
        """A value of None only declares the metric."""
        if self.group is not None:
            labels = {"group": self.group, **labels}
        if name not in self._families:
            from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

            kind = CounterMetricFamily if counter else GaugeMetricFamily
            self._families[name] = kind(f"streaminfer_{name}", text, labels=list(labels))
        if value is not None:
            self._families[name].add_metric(list(map(_label, labels.values())), value)

    def add_table(self, table: Table, label: str, what: str, p_values: bool = True) -> None:
        prefix = "" if label == "term" else f"{label}_"
        for column, text in _BY_TERM.items():
            if p_values or column != "p_value":
                for term, value in zip(table.terms, getattr(table, column).tolist(), strict=True):
                    self.add(prefix + column, text.format(what), value, False, **{label: term})

    def collect(self) -> list[Any]:
        return list(self._families.values())

    def text(self) -> bytes:
        from prometheus_client import generate_latest

        collector: Any = self
        return generate_latest(collector)


def exposition(
    groups: dict[str | None, Snapshot], pulses: Mapping[str | None, Pulse], grouping: Grouping | None = None
) -> bytes:
    """The metrics that change only with the snapshots."""
    metrics = _Metrics()
    add = metrics.add
    if grouping and grouping.by:
        add("ungrouped_rows", "Rows that are in no group.", grouping.ungrouped)
        add("ungrouped_waiting_labels", "Those that are labels, and wait for it.", grouping.waiting_labels)
    for name, snapshot in groups.items():
        metrics.group, alarm = name, snapshot.alarms[-1] if snapshot.alarms else None
        add("rows", "Rows learned.", snapshot.n, True)
        add("skipped_rows", "Rows left out as missing or malformed.", snapshot.skipped, True)
        add("effective_rows", "What the rows are worth under forgetting.", snapshot.effective_n)
        add("level", "The intervals' confidence level.", snapshot.level)
        metrics.add_table(
            snapshot, "term", "metric" if isinstance(snapshot, MonitorSnapshot) else "coefficient"
        )
        metrics.add_table(snapshot.effects, "effect", "lift or contrast")
        add("warnings", "The newest snapshot's warnings.", None, code="")
        for code, count in Counter(warning.code for warning in snapshot.warnings).items():
            add("warnings", "", count, code=code)
        add("alarms", "Drift alarms that the snapshot holds; it keeps the newest 100.", len(snapshot.alarms))
        add(
            "last_alarm_row",
            "The row of the newest drift alarm; 0 before the first.",
            alarm.row if alarm else 0,
        )
        if alarm and alarm.time:
            add("last_alarm_timestamp_seconds", "The event time of the newest alarm.", seconds(alarm.time))
        if snapshot.time:
            add("event_timestamp_seconds", "The newest event time.", seconds(snapshot.time))
        for column, count in snapshot.clusters.items():
            add("clusters", "The clusters in a cluster column.", count, column=column)
        if name is not None and (pulse := pulses.get(name)):
            add("group_last_row_timestamp_seconds", "When the group last had a row.", pulse.stamp)
            add("group_quiet", "1 if the group has gone quiet while others get rows.", pulse.quiet)
        if isinstance(snapshot, MonitorSnapshot):
            _add_monitor(metrics, snapshot)
    return metrics.text()


def status_exposition(status: Status) -> bytes:
    """The metrics that change as time passes."""
    metrics = _Metrics()
    for name, text, value in (
        ("rows_per_second", "The recent rate of rows learned.", status.rate),
        ("last_update_timestamp_seconds", "When the newest snapshot was published.", status.time),
        ("last_row_timestamp_seconds", "When a row last came.", status.last_row),
        (
            "seconds_since_last_row",
            "Since a row last came, or since the start.",
            status.seconds_since_last_row,
        ),
        ("source_quiet", "1 if no row has come for unusually long.", status.quiet),
    ):
        if value is not None:
            metrics.add(name, text, value)
    return metrics.text()


def _add_monitor(metrics: _Metrics, snapshot: MonitorSnapshot) -> None:
    add, labels = metrics.add, snapshot.labels
    add("predictions", "Predictions read, with or without a label.", labels.predictions, True)
    add("waiting_predictions", "Predictions that wait for their label.", labels.waiting_predictions)
    add("waiting_labels", "Labels that wait for their prediction.", labels.waiting_labels)
    add("expired_predictions", "Predictions dropped while they waited.", labels.expired_predictions, True)
    add("expired_labels", "Labels dropped while they waited.", labels.expired_labels, True)
    add("repeated_ids", "Rows left out because their id had come before.", labels.repeated, True)
    metrics.add_table(snapshot.features, "feature", "feature's mean, share or missing rate", p_values=False)
    add("moved_features", "The features that have moved.", len({move.feature for move in snapshot.moved}))
    for move in snapshot.moved:
        add("feature_change", "How far a feature moved, in its own units.", move.change, feature=move.term)
        add("feature_change_sds", "How far it moved, in standard deviations.", move.size, feature=move.term)


def _label(text: str) -> str:
    """The client library escapes quotes and new lines, but cannot encode a lone surrogate."""
    return text if text.isascii() else text.encode("utf-8", "backslashreplace").decode()
