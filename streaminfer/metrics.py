"""River's metrics, each with an `interval` method. They work wherever river's own do.

>>> import streaminfer as si
>>> metric = si.metrics.Accuracy()
>>> for i in range(200):
...     metric.update(True, i % 10 > 0)
>>> metric, [round(end, 3) for end in metric.interval()]
(Accuracy: 90.00%, [0.851, 0.934])
"""

from __future__ import annotations

from typing import Any

from river import metrics
from river.metrics import base

from streaminfer._watching._river import OnSums, WithInterval
from streaminfer.errors import DataError

__all__ = [
    "AUC",
    "MAE",
    "MSE",
    "R2",
    "RMSE",
    "ROCAUC",
    "Accuracy",
    "Bias",
    "Brier",
    "CalibrationIntercept",
    "CalibrationSlope",
    "LogLoss",
    "Precision",
    "Recall",
]


class Accuracy(WithInterval, metrics.Accuracy):
    """The share of labels predicted rightly, among any number of classes."""

    _term = "accuracy"

    def __init__(self) -> None:
        super().__init__()

    def _numbers(self, y_true: Any, y_pred: Any) -> tuple[float, float]:
        return 1.0, float(y_true == y_pred)


def _is_event(label: Any, event: Any) -> float:
    if isinstance(label, str) != isinstance(event, str):
        raise DataError(
            f"No label such as {label!r} can be the event, {event!r}. Name the event with pos_val="
        )
    return float(label == event)


class _OfLabels(WithInterval, base.BinaryMetric):
    def __init__(self, pos_val: Any = True) -> None:
        super().__init__(pos_val=pos_val)

    def _numbers(self, y_true: Any, y_pred: Any) -> tuple[float, float]:
        return _is_event(y_true, self.pos_val), float(y_pred == self.pos_val)


class Precision(_OfLabels, metrics.Precision):
    """The share of events among the rows predicted to be one.

    Parameters
    ----------
    pos_val
        The label that is the event.
    """

    _term = "precision"


class Recall(_OfLabels, metrics.Recall):
    """The share of events that were predicted.

    Parameters
    ----------
    pos_val
        The label that is the event.
    """

    _term = "recall"


class _OfProbabilities(WithInterval, base.BinaryMetric):
    def __init__(self, pos_val: Any = True) -> None:
        super().__init__()
        self.pos_val = pos_val

    @property
    def requires_labels(self) -> bool:
        """False: it takes the event's probability, or a dict of probabilities by label."""
        return False

    def _numbers(self, y_true: Any, y_pred: Any) -> tuple[float, float]:
        chance = y_pred.get(self.pos_val, 0.0) if isinstance(y_pred, dict) else y_pred
        return _is_event(y_true, self.pos_val), float(chance)


class LogLoss(_OfProbabilities, metrics.LogLoss):
    """The mean of minus the logarithm of the probability given to what happened.

    Parameters
    ----------
    pos_val
        The label that is the event.
    """

    _term = "log_loss"

    def _numbers(self, y_true: Any, y_pred: Any) -> tuple[float, float]:
        y, p = super()._numbers(y_true, y_pred)
        return y, self._clamp_proba(p) if 0 <= p <= 1 else p

    def _eval(self, y_true: Any, y_pred: Any) -> float:
        return float(super()._eval(*self._numbers(y_true, y_pred)))


class Brier(_OfProbabilities, metrics.LogLoss):
    """The mean squared error of the event's probability.

    Parameters
    ----------
    pos_val
        The label that is the event.
    """

    _term = "brier"

    def _eval(self, y_true: Any, y_pred: Any) -> float:
        y, p = self._numbers(y_true, y_pred)
        return (p - y) ** 2


class ROCAUC(OnSums, _OfProbabilities):
    """The chance that an event gets a higher probability than another row, with DeLong's standard error.

    Unlike river's, it needs no thresholds, and agrees with scikit-learn's. `AUC` is another name for it.

    Parameters
    ----------
    pos_val
        The label that is the event.
    """

    _term, _before_any = "auc", 0.5


AUC = ROCAUC


class _Calibration(OnSums, _OfProbabilities):
    _fmt = ".6f"

    @property
    def bigger_is_better(self) -> bool:
        """False. `is_better_than` goes by the distance from the ideal value."""
        return False

    def is_better_than(self, other: Any) -> bool:
        """Compare with another metric of the same kind.

        Parameters
        ----------
        other
            That metric.

        Returns
        -------
        bool
            Whether this one is nearer to the ideal value.
        """
        return bool(abs(self.get() - self._before_any) < abs(other.get() - self._before_any))


class CalibrationIntercept(_Calibration):
    """The intercept of a logistic regression of the label on the prediction's logit; ideally 0.

    Parameters
    ----------
    pos_val
        The label that is the event.
    """

    _term = "calibration_intercept"


class CalibrationSlope(_Calibration):
    """The slope of that regression; ideally 1. Below 1, the predictions are too extreme.

    Parameters
    ----------
    pos_val
        The label that is the event.
    """

    _term, _before_any = "calibration_slope", 1.0


class MAE(WithInterval, metrics.MAE):
    """The mean absolute error."""

    _term, _classifies = "mae", False


class RMSE(WithInterval, metrics.RMSE):
    """The root of the mean squared error."""

    _term, _classifies = "rmse", False


class MSE(WithInterval, metrics.MSE):
    """The mean squared error."""

    _term, _classifies = "rmse", False

    def _ends(self, lower: float, upper: float) -> tuple[float, float]:
        return lower**2, upper**2


class Bias(WithInterval, metrics.MAE):
    """The mean of the prediction minus the label; ideally 0."""

    _term, _classifies = "bias", False

    def _eval(self, y_true: Any, y_pred: Any) -> float:
        return float(y_pred - y_true)

    def is_better_than(self, other: Any) -> bool:
        """Compare with another `Bias`.

        Parameters
        ----------
        other
            That metric.

        Returns
        -------
        bool
            Whether this one is nearer to 0.
        """
        return bool(abs(self.get()) < abs(other.get()))


class R2(WithInterval, metrics.R2):
    """One minus the mean squared error over the variance of the labels."""

    _term, _classifies = "r2", False
