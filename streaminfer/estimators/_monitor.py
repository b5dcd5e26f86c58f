"""Watching a deployed model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from datetime import timedelta
from types import SimpleNamespace
from typing import Any

from streaminfer.errors import ConfigurationError, DataError
from streaminfer.estimators._estimator import Estimator
from streaminfer.estimators._monitor_core import MonitorCore
from streaminfer.estimators._monitor_plan import plan_of
from streaminfer.inference._monitor_snapshot import MonitorSnapshot
from streaminfer.methods._drift._alarms import DriftAlarms


class ModelMonitor(Estimator[MonitorCore]):
    """The metrics of a deployed model, with intervals, from a stream of its predictions and labels.

    Probabilities get accuracy, precision, recall, log_loss, brier, auc, calibration_intercept and
    calibration_slope. Numbers get mae, rmse, bias and r2. `n` counts the predictions that have their label.

    Parameters
    ----------
    label, prediction
        The columns of what happened and of what the model said: the event's probability, or a number.
    challenger
        The column of a second model's predictions for the same rows. Its metrics are named as `auc[p2]`, and
        the paired differences as `auc[p2 - p]`.
    features
        Columns whose means or level shares, and missing rates, are followed over all predictions, with or
        without a label. Text is a category, and so is a column written as `"C(store)"`.
    id
        The column by which a prediction and its label are joined, if they may come in separate rows.
    task
        `"classification"` or `"regression"`. By default it is the first, unless a third label or a prediction
        outside 0 to 1 is among the first 200.
    event
        The label whose probability is predicted. By default it is the one that sorts last, such as 1 or True.
    threshold
        A probability of at least this counts as predicting the event, for accuracy, precision and recall.
    min_change
        The least move of a feature that is reported, in standard deviations of its rows. A dict gives it by
        feature or by term, in their own units, and may also name metrics, for their alarms.
    max_waiting, max_wait
        The most predictions, and the most labels, that wait for their other half, and for how many rows. With
        `time`, `max_wait` may be a length of time such as `"7d"`. The oldest are dropped first.
    half_life, time, cluster, weights, missing, max_clusters
        As for a regression. Times, clusters and weights are read from a prediction's row.
    covariance
        `"robust"`, or `"hac"` for rows that depend on their neighbours.
    alarms
        True, or a `DriftAlarms`, to watch for changes in the metrics and the features. An alarm's `row`
        and `start` count predictions, with or without a label.
    contrasts
        Expressions over the metrics that every snapshot shows, such as `"mae[p2] / mae"`.
    max_levels
        The most levels of all features together.

    Examples
    --------
    >>> import streaminfer as si
    >>> watch = si.ModelMonitor(label="y", prediction="p", id="request")
    >>> watch.learn_many({"request": ["a", "b", "c", "d", "e"], "p": [0.9, 0.2, 0.6, 0.7, 0.5]})
    >>> watch.learn_many({"request": ["d", "c", "b", "a"], "y": [0, 1, 0, 1]})
    >>> snap = watch.snapshot()
    >>> snap["auc"].estimate, snap.labels.waiting_predictions
    (0.75, 1)

    References
    ----------
    DeLong, DeLong and Clarke-Pearson (1988), Comparing the areas under two or more correlated receiver
    operating characteristic curves, Biometrics 44.
    """

    _free_in_merges = ("alarms", "min_change")

    def __init__(
        self,
        label: str,
        prediction: str,
        *,
        challenger: str | None = None,
        features: Sequence[str] | None = None,
        id: str | None = None,
        task: str | None = None,
        event: Any = None,
        threshold: float = 0.5,
        min_change: float | Mapping[str, float] = 0.1,
        max_waiting: int = 100_000,
        max_wait: float | str | timedelta | None = None,
        half_life: float | str | timedelta | None = None,
        time: str | None = None,
        covariance: str = "robust",
        cluster: str | Sequence[str] | None = None,
        weights: str | None = None,
        missing: str = "skip",
        alarms: DriftAlarms | bool | None = None,
        contrasts: str | Sequence[str] | None = None,
        max_levels: int = 1000,
        max_clusters: int = 5_000_000,
    ) -> None:
        self.label = label
        self.prediction = prediction
        self.challenger = challenger
        self.features = _listed(features)
        self.id = id
        self.task = task
        self.event = event
        self.threshold = threshold
        self.min_change = min_change
        self.max_waiting = max_waiting
        self.max_wait = max_wait
        self.half_life = half_life
        self.time = time
        self.covariance = covariance
        self.cluster = cluster if isinstance(cluster, str) else _listed(cluster)
        self.weights = weights
        self.missing = missing
        self.alarms = alarms
        self.contrasts = _listed(contrasts)
        self.max_levels = max_levels
        self.max_clusters = max_clusters
        self._core = MonitorCore(plan_of(SimpleNamespace(**vars(self))))

    def learn_one(self, x: Mapping[str, Any], y: Any = None, w: float = 1.0, offset: float = 0.0) -> None:
        """Take one row: a prediction, with or without its label, or with `id` a label alone.

        Parameters
        ----------
        x
            The row, as a dict of values by column.
        y
            The label, unless it is in the row.
        w
            The row's weight, unless the monitor has a `weights` column.
        offset
            Must be 0. It is there so that a monitor can stand wherever a regression does.
        """
        _refuse_offset(offset or None)
        if not hasattr(x, "get"):
            raise DataError(f"learn_one takes a dict, not {type(x).__name__}")
        self._core.learn_row(x if y is None else {**x, self.label: y}, None if w == 1.0 else w)

    def learn_many(self, X: Any, y: Any = None, w: Any = None, offset: Any = None) -> None:
        """Take every row of a table, or none if one is bad.

        Parameters
        ----------
        X
            A pandas, Polars or Arrow table, or a dict of columns. With `id`, it may hold predictions alone or
            labels alone.
        y, w, offset
            As for `learn_one`. Each holds a value a row, matched by position, or names a column of `X`.
        """
        _refuse_offset(offset)
        self._core.learn_table(X, y, w)

    def snapshot(self, level: float = 0.95, anytime: bool | int = False) -> MonitorSnapshot:
        """Compute the metrics and their intervals from all rows so far. It changes nothing.

        Parameters
        ----------
        level, anytime
            As for a regression's `snapshot`.

        Returns
        -------
        MonitorSnapshot
            A `Snapshot` of the metrics, which also has `features`, `moved`, `labels` and `calibration`.
        """
        return self._snapshot(level, anytime)


def _listed(names: Any) -> Any:
    """A list of one or more names, or None: river's `clone` fails on an empty tuple."""
    if isinstance(names, str):
        return [names]
    if names is None or not hasattr(names, "__iter__"):
        return names
    return (names if isinstance(names, list) else list(names)) or None


def _refuse_offset(offset: Any) -> None:
    if offset is not None:
        raise ConfigurationError("A monitor takes no offset: add it to the prediction.")
