"""The estimators are river estimators."""

import pytest
from river import checks, datasets, evaluate, linear_model, metrics, preprocessing

import streaminfer as si

ESTIMATORS = [
    si.LinearRegression,
    si.LogisticRegression,
    si.PoissonRegression,
    si.GammaRegression,
    si.HuberRegression,
    si.QuantileRegression,
]


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_river_s_own_checks(estimator):
    assert not estimator()._unit_test_skips()
    checks.check_estimator(estimator())


def test_progressive_validation_in_a_pipeline_matches_river_s_own_models():
    def accuracy(model):
        return evaluate.progressive_val_score(
            datasets.Phishing(), preprocessing.StandardScaler() | model, metrics.Accuracy()
        ).get()

    assert accuracy(si.LogisticRegression()) > accuracy(linear_model.LogisticRegression()) - 0.01


def test_raw_columns_need_no_scaler():
    ours = evaluate.progressive_val_score(datasets.TrumpApproval(), si.LinearRegression(), metrics.MAE())
    scaled = preprocessing.StandardScaler() | linear_model.LinearRegression(intercept_lr=0.1)
    assert (
        ours.get()
        < 1.25 * evaluate.progressive_val_score(datasets.TrumpApproval(), scaled, metrics.MAE()).get()
    )


def test_a_clone_has_the_settings_and_no_rows():
    model = si.QuantileRegression("y ~ a", quantile=0.9, method=si.methods.ProxNewton(), half_life=50)
    model.learn_one({"y": 1.0, "a": 2.0})
    clone = model.clone()
    assert (clone.n, clone.quantile, clone.formula, clone.half_life) == (0, 0.9, "y ~ a", 50)
