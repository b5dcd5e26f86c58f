"""A monitor's metrics and intervals, against scikit-learn, DeLong and statsmodels."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.special import logit
from scipy.stats import chi2

import streaminfer as si
from benchmarks._monitoring import autoregression
from streaminfer.errors import ConfigurationError, DataError
from tests.watching.reference import (
    assert_agrees,
    classified,
    delong,
    of_classifier,
    of_regressor,
    paired,
    regressed,
    watched,
)

KINDS = pytest.mark.parametrize(
    ("simulate", "measure"), [(classified, of_classifier), (regressed, of_regressor)]
)
SCORES = {
    "plain": lambda p: p,
    "tiny": lambda p: p / 1001,
    "few values": lambda p: (p * 0.9 + 0.05).round(1).clip(0.1, 0.9),
}


@pytest.mark.parametrize("intercept", [0.0, -3.5])
@pytest.mark.parametrize("scores", SCORES)
def test_a_classifier_agrees_with_scikit_learn_and_delong(scores, intercept):
    rows = classified(np.random.default_rng(0), 40_000, intercept)
    rows |= {column: SCORES[scores](rows[column]) for column in "pq"}
    snap = watched(rows).snapshot()
    assert snap.task == "classification"
    assert_agrees(snap, paired(of_classifier, rows))
    for term, error in delong(rows).items():
        assert snap[term].std_error == pytest.approx(error, rel=0.05)


@pytest.mark.parametrize("origin", [0.0, 1e9])
def test_a_regressor_agrees_with_scikit_learn(origin):
    rows = {name: origin + values for name, values in regressed(np.random.default_rng(0), 20_000).items()}
    assert_agrees(watched(rows).snapshot(), paired(of_regressor, rows), within=1e-3)


@KINDS
def test_weights(simulate, measure):
    rng = np.random.default_rng(0)
    rows, w = simulate(rng, 20_000), rng.integers(0, 4, 20_000) * 0.7
    assert_agrees(watched(rows | {"w": w}, weights="w").snapshot(), paired(measure, rows, w=w))


def test_the_calibration_line_has_the_errors_of_a_logistic_regression():
    rows = classified(np.random.default_rng(0), 20_000)
    fit = sm.Logit(rows["y"], sm.add_constant(logit(rows["p"]))).fit(disp=0, cov_type="HC0")
    snap = watched(rows).snapshot()
    errors = [snap[f"calibration_{term}"].std_error for term in ("intercept", "slope")]
    assert errors == pytest.approx(fit.bse, rel=0.01)
    tenths = pd.DataFrame(rows).groupby(pd.qcut(rows["p"], 10)).mean()
    assert [point.observed for point in snap.calibration["p"]] == pytest.approx(list(tenths.y), abs=0.01)


@KINDS
def test_intervals_cover(simulate, measure):
    rng, streams = np.random.default_rng(0), 150
    truth = np.array(list(paired(measure, simulate(rng, 300_000)).values()))
    snaps = [watched(simulate(rng, 1000)).snapshot() for _ in range(streams)]
    covered = np.mean([(snap.lower <= truth) & (truth <= snap.upper) for snap in snaps], axis=0)
    assert covered.min() > 0.95 - 4 * (0.05 * 0.95 / streams) ** 0.5 and covered.mean() < 0.98


def test_anytime_intervals_hold_before_the_first_events():
    rng, missed = np.random.default_rng(0), []
    truth = np.array(list(of_classifier(*list(classified(rng, 400_000, -5.3).values())[:2], 0.05).values()))
    for _ in range(30):
        watch, snaps = si.ModelMonitor("y", "p", threshold=0.05), []
        for rows in (30, 100, 300, 1000):
            watch.learn_many(classified(rng, rows, -5.3))
            snaps.append(watch.snapshot(anytime=True))
        missed.append(np.any([(snap.lower > truth) | (snap.upper < truth) for snap in snaps], axis=0))
    assert np.mean(missed) <= 0.05
    plain = watch.snapshot()
    assert (snaps[-1].upper - snaps[-1].lower > plain.upper - plain.lower).all()


def test_clustered_errors_are_those_of_statsmodels():
    rng = np.random.default_rng(0)
    rows, users = regressed(rng, 20_000), rng.integers(300, size=20_000)
    rows["y"] += rng.normal(size=300)[users]
    snap = watched(rows | {"user": users}, cluster="user").snapshot()
    first, second = (np.abs(rows[column] - rows["y"]) for column in "pq")
    for term, values in {"bias": rows["p"] - rows["y"], "mae": first, "mae[q - p]": second - first}.items():
        fit = sm.OLS(values, np.ones(len(users))).fit(cov_type="cluster", cov_kwds={"groups": users})
        assert snap[term].std_error == pytest.approx(fit.bse[0], rel=0.02)
    assert snap.clusters == {"user": 300}


def test_rows_repeated_within_a_cluster_count_once():
    rows = classified(np.random.default_rng(0), 4000) | {"user": np.arange(4000)}
    repeated = watched({name: np.tile(values, 6) for name, values in rows.items()}, cluster="user")
    np.testing.assert_allclose(repeated.snapshot().std_error, watched(rows).snapshot().std_error, rtol=0.05)


def test_hac_allows_for_dependent_errors_and_their_presence_is_told():
    rng = np.random.default_rng(0)
    rows = regressed(rng, 50_000)
    rows["y"] = rows["p"] + autoregression(rng, 50_000, 0.8)
    error = watched(rows, covariance="hac").snapshot()["bias"].std_error
    assert error == pytest.approx((1.8 / 0.2 / 50_000) ** 0.5, rel=0.25)
    assert "dependence" in [warning.code for warning in watched(rows).snapshot().warnings]


@KINDS
@pytest.mark.parametrize("timed", [False, True])
def test_forgetting_gives_the_weighted_metrics(simulate, measure, timed):
    rng, count = np.random.default_rng(0), 40_000
    rows = simulate(rng, count)
    rows["p"] = rows["p"] * np.linspace(0.7, 1, count)
    steps = rng.exponential(size=count) * 100 ** (np.sin(np.arange(count) / 3000) ** 8)
    ts = 1.7e9 + np.cumsum(steps) - 300 * rng.exponential(size=count)
    w = np.exp2((ts - ts.max()) / 36_000 if timed else (np.arange(count) - count) / 3000)
    if timed:
        ts[[0, 20_000, -1]], w[[0, 20_000, -1]] = (253_402_214_400, 0, 253_402_214_400), 0.0
    settings = {"half_life": "10h", "time": "ts"} if timed else {"half_life": 3000}
    snap = watched(rows | {"ts": ts}, **settings).snapshot()
    assert_agrees(snap, paired(measure, rows, w=w))
    assert snap.effective_n == pytest.approx(w.sum() ** 2 / (w @ w))
    assert timed == ("wild-time" in [warning.code for warning in snap.warnings])


@pytest.mark.parametrize(
    ("labels", "settings"), [((False, True), {}), (("no", "yes"), {}), (("ok", "fraud"), {"event": "fraud"})]
)
def test_labels_of_any_kind(labels, settings):
    rows = classified(np.random.default_rng(0), 1000)
    snap = watched(rows | {"y": np.array(labels)[rows["y"]]}, **settings).snapshot()
    assert_agrees(snap, paired(of_classifier, rows))


def test_features_count_unlabelled_rows_and_tell_what_moved():
    rng, count = np.random.default_rng(0), 40_000
    late = np.arange(count) >= 25_000
    rows = pd.DataFrame(classified(rng, count)).assign(
        age=40 + 10 * rng.normal(size=count) + 5 * late,
        slight=rng.normal(size=count) + 0.07 * late,
        country=rng.choice(["DE", "FR", None], count),
    )
    rows.loc[::2, "y"] = np.nan
    features = ["age", "slight", "country"]
    snap = watched(rows, features=features).snapshot()
    assert (snap.n, snap.labels.predictions) == (count // 2, count)
    assert snap["mean[age]"].estimate == pytest.approx(rows.age.mean())
    assert snap["mean[age]"].std_error == pytest.approx(rows.age.sem(), rel=0.001)
    assert snap["share[country=FR]"].estimate == pytest.approx((rows.country.dropna() == "FR").mean())
    assert snap["missing[country]"].estimate == pytest.approx(rows.country.isna().mean())
    (move,) = snap.moved
    assert move.term == "mean[age]" and abs(move.start - 25_000) < 1000
    assert abs(move.change - 5) < 4 * move.std_error and move.size == pytest.approx(0.5, abs=0.05)
    assert len(watched(rows, features=features, min_change=0.02).snapshot().moved) == 2
    assert not watched(rows, features=features, min_change={"age": 8}).snapshot().moved


@pytest.mark.parametrize(
    "rows",
    [
        {"y": [], "p": []},
        {"y": [None], "p": [0.3]},
        {"y": [0] * 50, "p": [0.1] * 50},
        {"y": [0, 1] * 25, "p": [0.0, 1.0] * 25},
        {"y": [0, 1] * 25, "p": [1.0, 0.0] * 25},
        {"y": [7.5] * 50, "p": [7.5] * 50},
    ],
)
def test_rows_that_leave_metrics_undefined_say_so(rows):
    snap = watched(rows | {"q": rows["p"]}).snapshot()
    assert {"no-data", "undefined"} & {warning.code for warning in snap.warnings}
    assert json.loads(json.dumps(snap.to_dict(), allow_nan=False))["n"] == snap.n


@pytest.mark.parametrize(
    ("bad", "message"),
    [({"p": 1.5}, "probabilities"), ({"y": 2}, "task="), ({"p": "high"}, "'p'"), ({"p": np.inf}, "'p'")],
)
def test_a_bad_row_is_refused_and_changes_nothing(bad, message):
    watch = watched(classified(np.random.default_rng(0), 500))
    before, good = watch.snapshot().to_dict(), {"y": 1, "p": 0.5, "q": 0.5}
    with pytest.raises(DataError, match=message):
        watch.learn_one(good | bad)
    with pytest.raises(DataError, match=message):
        watch.learn_many(pd.DataFrame([good, good | bad]))
    assert watch.snapshot().to_dict() == before


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"challenger": "p"}, "both name"),
        ({"max_wait": 10}, "id="),
        ({"max_wait": "1d", "id": "id"}, "time="),
        ({"half_life": "1d"}, "time"),
        ({"cluster": "user", "alarms": True}, "alarms or cluster"),
        ({"cluster": "user", "half_life": 100}, "cannot forget"),
        ({"covariance": "hc3"}, "robust"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ConfigurationError, match=message):
        si.ModelMonitor("y", "p", **settings)


def test_on_few_normal_errors_the_interval_of_rmse_is_near_the_exact_one():
    rng, widths = np.random.default_rng(0), []
    for errors in rng.standard_normal((21, 100)):
        watch = si.ModelMonitor("y", "p")
        watch.learn_many({"y": errors, "p": np.zeros(100)})
        lower, upper = np.sqrt(errors @ errors / chi2.ppf([0.975, 0.025], 100))
        rmse = watch.snapshot()["rmse"]
        widths.append((rmse.upper - rmse.lower) / (upper - lower))
    assert 0.9 < np.median(widths) < 1.3
