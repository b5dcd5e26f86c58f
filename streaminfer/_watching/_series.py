"""The values, row by row, whose means a monitor's alarms watch. NaN marks a row that has no part in one."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from streaminfer._block import Array
from streaminfer._watching._metrics import log_loss
from streaminfer._watching._plan import Plan
from streaminfer._watching._results import term_names
from streaminfer._watching._seen import NUMBER, Seen
from streaminfer.features._rows import Rows

OF_CLASSIFIER = "accuracy", "recall", "log_loss", "brier", "auc", "calibration_intercept", "precision"
OF_REGRESSOR = "mae", "bias"
MISSING, MEAN, UNSEEN, OTHERS = range(4)
"""Kinds of series. `UNSEEN` is the share of a level that has not come: zeros, which a new level inherits as
its past. `OTHERS` is that of all levels after a feature's first `MOST_LEVELS`."""
MOST_LEVELS = 100


def metric_names(plan: Plan, classifies: bool) -> tuple[str, ...]:
    names = term_names(list(OF_CLASSIFIER if classifies else OF_REGRESSOR), plan.predictions)
    # Two models' precisions are of different rows, so their difference is no mean.
    return names[:-1] if classifies and len(plan.predictions) > 1 else names


def metric_values(plan: Plan, seen: Seen, pairs: Rows, variance: float) -> Array:
    """Rows by `metric_names`. `variance` is that of a label, if the predictions are taken at their word."""
    if seen.classifies:
        y = seen.events(pairs.y, plan)
        models = [_of_classifier(y, p, pairs.weight, plan.threshold, variance) for p in pairs.numbers]
    else:
        models = [np.array([np.abs(p - pairs.y), p - pairs.y]) for p in pairs.numbers]
    if len(models) > 1:
        models.append((models[1] - models[0])[: -1 if seen.classifies else None])
    return np.concatenate(models).T


def _of_classifier(y: Array, p: Array, weights: Array | None, threshold: float, variance: float) -> Array:
    called, events = p >= threshold, y == 1
    return np.array(
        [
            called == events,
            np.where(events, called, np.nan),
            log_loss(y, p),
            (p - y) ** 2,
            _ranked_rightly(events, p, np.ones(len(y)) if weights is None else weights),
            # One step of Newton's method from the ideal line, so a large change is sized only roughly.
            (y - p) / (variance or np.nan),
            np.where(called, y, np.nan),
        ]
    )


def _ranked_rightly(events: Array, p: Array, weights: Array) -> Array:
    """For each row of the rarer class, the share of its rivals that it is ranked rightly against.

    The rows of the other class are dealt out in order as rivals. No row is used twice, so the values are as
    independent as the rows are, and their mean is the AUC.
    """
    values = np.full(len(p), np.nan)
    ones, zeros = np.flatnonzero(events & (weights > 0)), np.flatnonzero(~events & (weights > 0))
    few, many, sign = (ones, zeros, 1) if len(ones) <= len(zeros) else (zeros, ones, -1)
    if len(few):
        owners = np.arange(len(many)) * len(few) // len(many)
        right = (1 + sign * np.sign(p[few][owners] - p[many])) / 2
        values[few] = np.bincount(owners, right * weights[many]) / np.bincount(owners, weights[many])
    return values


class FeatureSeries(NamedTuple):
    place: int
    """That of the feature."""
    kind: int | str
    """A level, or one of the kinds above."""

    def name(self, plan: Plan) -> str:
        column = plan.features[self.place].columns[0]
        if self.kind in (MISSING, MEAN):
            return f"{'mean' if self.kind == MEAN else 'missing'}[{column}]"
        level = "(unseen)" if self.kind == UNSEEN else "(other)" if self.kind == OTHERS else self.kind
        return f"share[{column}={level}]"


def new_series(seen: Seen, known: list[FeatureSeries], rows: Rows) -> list[FeatureSeries]:
    """The series that `rows` are the first to need. It is not `seen` that says so: that looks ahead."""
    wanted = []
    for place, values in enumerate(rows.numbers):
        kinds: list[int | str] = [MISSING]
        levels = {kind for own, kind in known if own == place and isinstance(kind, str)}
        if len(levels) == MOST_LEVELS:
            kinds.append(OTHERS)
        elif len(values := values[~np.isnan(values)]) and seen.kinds[place] == NUMBER:
            kinds.append(MEAN)
        elif len(values):
            counts = np.bincount(values.astype(np.intp))
            found = sorted((-counts[code], seen.levels[code][1]) for code in np.flatnonzero(counts))
            kinds += [UNSEEN, *[name for _, name in found if name not in levels][: MOST_LEVELS - len(levels)]]
        wanted += [FeatureSeries(place, kind) for kind in kinds]
    return [series for series in wanted if series not in known]


def feature_values(seen: Seen, series: list[FeatureSeries], rows: Rows) -> Array:
    """Rows by `series`."""
    values = np.zeros((len(series) + 1, len(rows)))
    for place, own in enumerate(rows.numbers):
        columns = {kind: k for k, (feature, kind) in enumerate(series) if feature == place}
        missing = np.isnan(own)
        values[columns.pop(MISSING)] = missing
        if MEAN in columns:
            values[columns[MEAN]] = own
        elif columns:
            targets = np.full(len(seen.levels), columns.get(OTHERS, len(series)))
            for kind, k in columns.items():
                if isinstance(kind, str):
                    targets[seen.codes[place, kind]] = k
            values[targets[own[~missing].astype(np.intp)], np.flatnonzero(~missing)] = 1.0
            values[np.ix_(np.array([*columns.values()]), np.flatnonzero(missing))] = np.nan
    return values[:-1].T
