"""A monitor's alarms.

The metrics and the features are watched apart, each on half of the false-alarm rate: labels come later than
features do, and a feature that keeps moving must not keep restarting the watch on the metrics.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer._clock import TIME
from streaminfer._records import record
from streaminfer._watching import _series
from streaminfer._watching._moved import least_move
from streaminfer._watching._placed import PLACE
from streaminfer._watching._plan import Plan
from streaminfer._watching._seen import SETTLED_AFTER, Seen
from streaminfer._watching._series import UNSEEN, FeatureSeries
from streaminfer._watching._tracks import cut
from streaminfer.features._rows import Rows
from streaminfer.inference._fit import Alarm
from streaminfer.methods._drift._series import Least, SeriesWatch, watch_series, with_copies

NUMBERED = "numbered"
"""The role that holds a prediction's number in the stream, counting from 1."""
_NEIGHBOURS = 25


@record("metric-watch", since=2)
class MetricWatch:
    pending: tuple[Rows, ...] = ()
    variance: float | None = None
    """The mean of `p (1 - p)` in the first rows watched. Watching starts once two labels have come."""
    watch: SeriesWatch = SeriesWatch()

    def after(self, plan: Plan, seen: Seen, pairs: Rows) -> tuple[MetricWatch, list[Alarm]]:
        settings, variance, watch, raised = plan.watching, self.variance, self.watch, list[Alarm]()
        # So many pairs have settled the task.
        size = settings.every if variance is not None else max(settings.every, SETTLED_AFTER)
        blocks, pending = cut(self.pending, pairs, int(size))
        for rows in blocks:
            if variance is None:
                if np.ptp(rows.y) == 0:
                    continue
                variance = float(np.mean(rows.numbers[0] * (1 - rows.numbers[0])))
            names = _series.metric_names(plan, seen.classifies)
            least = _least_changes(plan, names)
            values = _series.metric_values(plan, seen, rows, variance)
            places = (rows.others or {}).get(PLACE)
            watch, alarms = watch_series(
                settings, watch, values, names, rows.weight, *_places(rows, places is not None), least, places
            )
            raised += alarms
        return MetricWatch(pending, variance, watch), raised


@record("feature-watch", since=2)
class FeatureWatch:
    pending: tuple[Rows, ...] = ()
    series: tuple[tuple[int, int | str], ...] = ()
    watch: SeriesWatch = SeriesWatch()

    def after(self, plan: Plan, seen: Seen, asked: Rows) -> tuple[FeatureWatch, list[Alarm]]:
        settings, watch, raised = plan.watching, self.watch, list[Alarm]()
        series = [FeatureSeries(*one) for one in self.series]
        blocks, pending = cut(self.pending, asked, int(settings.every))
        for rows in blocks:
            new = _series.new_series(seen, series, rows)
            pasts = [FeatureSeries(place, UNSEEN) if isinstance(kind, str) else None for place, kind in new]
            sources = [series.index(past) if past and past in series else None for past in pasts]
            series += new
            names = [one.name(plan) for one in series]
            least = _least_moves(plan, series, names)
            values = _series.feature_values(seen, series, rows)
            watch = with_copies(watch, sources, names) if new else watch
            watch, alarms = watch_series(
                settings, watch, values, names, rows.weight, *_places(rows, False), least
            )
            raised += alarms
        return FeatureWatch(pending, tuple((place, kind) for place, kind in series), watch), raised


@record("monitor-watches", since=2)
class Watches:
    metrics: MetricWatch = MetricWatch()
    features: FeatureWatch = FeatureWatch()

    def after(
        self, plan: Plan, seen: Seen, pairs: Rows, asked: Rows, row: int, time: str | None
    ) -> tuple[Watches, list[Alarm]]:
        """After a step that ends at prediction `row` and at `time`. All that it finds is one alarm."""
        metrics, found = self.metrics.after(plan, seen, pairs)
        features, more = self.features.after(plan, seen, asked) if plan.features else (self.features, [])
        if not (found := found + more):
            return Watches(metrics, features), []
        terms, changes, errors = (
            tuple(value for alarm in found for value in getattr(alarm, field))
            for field in ("terms", "changes", "std_errors")
        )
        alarm = replace(found[0], terms=terms, changes=changes, std_errors=errors, row=row, time=time)
        return Watches(metrics, features), [replace(alarm, start=min(alarm.start, row))]


def _places(rows: Rows, shuffled: bool) -> tuple[Array | None, Array]:
    """Each row's time and number. Late labels shuffle the rows, which then take their neighbours' medians."""
    roles = rows.others or {}
    times, numbers = roles.get(TIME), roles[NUMBERED]
    if shuffled:
        from scipy.ndimage import median_filter

        numbers = median_filter(numbers, _NEIGHBOURS)
        times = None if times is None else median_filter(times, _NEIGHBOURS)
    return times, numbers


def _least_moves(plan: Plan, series: Sequence[FeatureSeries], names: Sequence[str]) -> Least:
    named, least = plan.named_changes, []
    for name, one in zip(names, series, strict=True):
        feature = plan.features[one.place].columns[0]
        least.append(least_move(named if {name, feature} & set(named) else plan.min_change, feature, name))
    units, spreads = np.array(least).T
    return units, spreads


def _least_changes(plan: Plan, names: Sequence[str]) -> Least:
    """A size that is given for a metric serves the challenger's too, and their difference."""
    named, given = plan.named_changes, plan.watching.min_change
    rest = 0.0 if isinstance(given, Mapping) else given
    return np.array([named.get(name, named.get(name.partition("[")[0], rest)) for name in names]), 0.0
