"""`si.metrics`, against river's own, scikit-learn and the monitor."""

import copy
import math

import numpy as np
import pytest
from river import datasets, evaluate, linear_model, metrics, preprocessing, utils
from sklearn.metrics import roc_auc_score

import streaminfer as si
from streaminfer.errors import DataError
from tests.watching.reference import classified, of_classifier, of_regressor, regressed, watched

TERMS = {
    "Accuracy": "accuracy",
    "Precision": "precision",
    "Recall": "recall",
    "LogLoss": "log_loss",
    "Brier": "brier",
    "ROCAUC": "auc",
    "CalibrationIntercept": "calibration_intercept",
    "CalibrationSlope": "calibration_slope",
    "MAE": "mae",
    "RMSE": "rmse",
    "Bias": "bias",
    "R2": "r2",
}


@pytest.mark.parametrize("name", TERMS)
def test_the_value_is_scikit_learns_and_the_interval_the_monitors(name):
    metric, term = getattr(si.metrics, name)(), TERMS[name]
    numbers = isinstance(metric, metrics.base.RegressionMetric)
    rows = (regressed if numbers else classified)(np.random.default_rng(0), 2000)
    assert all(map(math.isnan, metric.interval()))
    for y, p in zip(rows["y"].tolist(), rows["p"].tolist(), strict=True):
        metric.update(y, p >= 0.5 if not numbers and metric.requires_labels else p)
    expected = (of_regressor if numbers else of_classifier)(rows["y"], rows["p"])[term]
    assert copy.deepcopy(metric).get() == pytest.approx(expected, abs=1e-5)
    for look in ({}, {"level": 0.8}, {"anytime": True}):
        own = watched(rows).snapshot(**look)[term]
        assert metric.interval(**look) == pytest.approx((own.lower, own.upper), abs=0.05 * own.std_error)


@pytest.mark.parametrize("name", ["Accuracy", "Precision", "Recall", "LogLoss", "MAE", "MSE", "RMSE", "R2"])
def test_progressive_validation_gives_rivers_value(name):
    def score(metric):
        numbers = isinstance(metric, metrics.base.RegressionMetric)
        model = linear_model.LinearRegression() if numbers else linear_model.LogisticRegression()
        rows = datasets.TrumpApproval() if numbers else datasets.Phishing()
        return evaluate.progressive_val_score(rows.take(400), preprocessing.StandardScaler() | model, metric)

    ours = score(getattr(si.metrics, name)())
    assert ours.get() == pytest.approx(score(getattr(metrics, name)()).get())
    assert ours.interval()[0] < ours.get() < ours.interval()[1]


def test_several_metrics_at_once_with_delayed_labels():
    both = si.metrics.ROCAUC() + si.metrics.Brier() + si.metrics.Accuracy()
    model = preprocessing.StandardScaler() | linear_model.LogisticRegression()
    evaluate.progressive_val_score(datasets.Phishing(), model, both, delay=50)
    assert all(metric.interval()[0] < metric.get() < metric.interval()[1] for metric in both)
    assert both[0].get() > 0.9


def test_a_rolling_window_and_a_stream_longer_than_the_rows_kept():
    rows = classified(np.random.default_rng(0), 52_000)
    window, whole = utils.Rolling(si.metrics.ROCAUC, window_size=500), si.metrics.ROCAUC()
    for y, p in zip(rows["y"].tolist(), rows["p"].tolist(), strict=True):
        window.update(y, p)
        whole.update(y, p)
    assert window.get() == pytest.approx(roc_auc_score(rows["y"][-500:], rows["p"][-500:]))
    assert whole.get() == pytest.approx(roc_auc_score(rows["y"], rows["p"]), abs=1e-4)
    assert np.ptp(window.interval()) / np.ptp(whole.interval()) == pytest.approx(104**0.5, rel=0.15)


def test_a_score_that_is_no_probability_is_refused():
    with pytest.raises(DataError, match="probabilities"):
        si.metrics.LogLoss().update(True, 1.5)
