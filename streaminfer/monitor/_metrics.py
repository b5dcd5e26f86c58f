"""Snapshots in Prometheus' text format."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

from streaminfer.inference._snapshot import Snapshot

_BY_TERM = {
    "estimate": "The coefficient.",
    "std_error": "The coefficient's standard error.",
    "lower": "The lower end of the coefficient's interval.",
    "upper": "The upper end of the coefficient's interval.",
    "p_value": "The p-value against a coefficient of zero.",
}


@dataclass(frozen=True)
class _Collector:
    families: list[Any]

    def collect(self) -> list[Any]:
        return self.families


def exposition(groups: dict[str | None, Snapshot], rate: float | None, updated: float | None) -> bytes:
    """The metrics of `groups`, published at the time `updated`, whose rows come at `rate` a second."""
    from prometheus_client import generate_latest
    from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

    families = []

    def family(name: str, text: str, *labels: str, kind: Any = GaugeMetricFamily) -> Any:
        names = labels if None in groups else ("group", *labels)
        families.append(kind(f"streaminfer_{name}", text, labels=names))
        return families[-1]

    rows = family("rows", "Rows learned.", kind=CounterMetricFamily)
    skipped = family("skipped_rows", "Rows left out as missing or malformed.", kind=CounterMetricFamily)
    effective = family("effective_rows", "What the rows are worth under forgetting.")
    level = family("level", "The intervals' confidence level.")
    by_term = {column: family(column, text, "term") for column, text in _BY_TERM.items()}
    by_effect = {
        column: family(f"effect_{column}", text.replace("coefficient", "lift or contrast"), "effect")
        for column, text in _BY_TERM.items()
        if any(snapshot.effects.terms for snapshot in groups.values())
    }
    warnings = family("warnings", "The newest snapshot's warnings.", "code")
    alarms = family("alarms", "Drift alarms that the snapshot holds; it keeps the newest 100.")
    last_alarm = family("last_alarm_row", "The row of the newest drift alarm; 0 before the first.")
    for name, snapshot in groups.items():
        group = [] if name is None else [_label(name)]
        rows.add_metric(group, snapshot.n)
        skipped.add_metric(group, snapshot.skipped)
        effective.add_metric(group, snapshot.effective_n)
        level.add_metric(group, snapshot.level)
        for table, metrics in ((snapshot, by_term), (snapshot.effects, by_effect)):
            for row in table:
                for column, metric in metrics.items():
                    metric.add_metric([*group, _label(row.term)], getattr(row, column))
        for code, count in Counter(warning.code for warning in snapshot.warnings).items():
            warnings.add_metric([*group, code], count)
        alarms.add_metric(group, len(snapshot.alarms))
        last_alarm.add_metric(group, snapshot.alarms[-1].row if snapshot.alarms else 0)
    for name, text, value in (
        ("rows_per_second", "The recent rate of rows learned.", rate),
        ("last_update_timestamp_seconds", "When the newest snapshot was published.", updated),
    ):
        if value is not None:
            families.append(GaugeMetricFamily(f"streaminfer_{name}", text, value=value))
    collector: Any = _Collector(families)
    return generate_latest(collector)


def _label(text: str) -> str:
    """The client library escapes quotes and new lines, but cannot encode a lone surrogate."""
    return text.encode("utf-8", "backslashreplace").decode()
