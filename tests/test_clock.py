"""Forgetting by event time, against statsmodels' fit with the same weights."""

import datetime
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import linprog

import streaminfer as si
from streaminfer.errors import ConfigurationError, DataError, MergeError

START, HALF_LIFE = 1_700_000_000.0, 1800.0
YEAR_9999 = 253_402_214_400.0
FORMULA = "y ~ x + g"


def traffic(n=14_000, seed=0, late=0.0):
    """Rows whose rate swings between 0.03 and 3 a second, and whose slope drifts."""
    rng = np.random.default_rng(seed)
    seconds = START + np.cumsum(rng.exponential(size=n) / (3 * 0.01 ** (np.sin(np.arange(n) / 1500) ** 8)))
    x, g = rng.normal(size=n), rng.choice(["a", "b", "c"], n)
    eta = x * (0.3 + 0.4 * np.arange(n) / n) + 0.3 * (g == "b")
    rows = pd.DataFrame({"ts": seconds.round(3), "x": x, "g": g, "y": eta + rng.normal(size=n)})
    rows["event"] = 1.0 * (rng.random(n) < 1 / (1 + np.exp(-eta)))
    return rows.iloc[np.argsort(seconds + late * rng.exponential(size=n))].reset_index(drop=True)


def weights(rows):
    return np.exp2((rows.ts - rows.ts.max()) / HALF_LIFE)


def model(kind=si.LinearRegression, formula=FORMULA, **settings):
    return kind(formula, **{"time": "ts", "half_life": "30m"} | settings)


def learned(rows, *arguments, **settings):
    fitted = model(*arguments, **settings)
    fitted.learn_many(rows)
    return fitted


def assert_is_weighted_fit(snap, rows, within=1e-5):
    batch = smf.wls(FORMULA, rows, weights=weights(rows)).fit(cov_type="HC0")
    terms = list(snap.terms)
    assert np.abs((snap.estimate - batch.params[terms]) / batch.bse[terms]).max() < within
    np.testing.assert_allclose(snap.std_error, batch.bse[terms], rtol=0.05)


@pytest.mark.parametrize("late", [0, 600, 1e6])
def test_rows_get_the_weight_of_their_time_in_any_order(late):
    rows = traffic(late=late)
    snap = learned(rows).snapshot()
    assert_is_weighted_fit(snap, rows)
    assert snap.effective_n == pytest.approx(weights(rows).sum() ** 2 / (weights(rows) ** 2).sum())
    assert pd.Timestamp(snap.time).timestamp() == pytest.approx(rows.ts.max(), abs=1e-3)
    assert not snap.warnings


def test_a_file_with_the_newest_rows_first():
    rows = traffic()[::-1]
    assert_is_weighted_fit(learned(rows).snapshot(), rows)


def test_logistic():
    rows = traffic(late=300)
    snap = learned(rows, si.LogisticRegression, "event ~ x + g").snapshot()
    batch = smf.glm("event ~ x + g", rows, family=sm.families.Binomial(), var_weights=weights(rows)).fit()
    assert np.abs((snap.estimate - batch.params[list(snap.terms)]) / snap.std_error).max() < 0.05


@pytest.mark.parametrize("quantile", [0.5, 0.99])
def test_quantiles_whole_and_merged(quantile):
    rows = traffic(30_000, late=300)
    rows.loc[29_000:, "ts"] += 4 * HALF_LIFE
    design = pd.get_dummies(rows[["g", "x"]], drop_first=True, dtype=float)
    design = sm.add_constant(design)[["const", "g_b", "g_c", "x"]].to_numpy()
    # The dual of the weighted check loss: its multipliers are the coefficients.
    bounds = np.outer(weights(rows), [quantile - 1, quantile])
    batch = -linprog(-rows.y, A_eq=design.T, b_eq=np.zeros(4), bounds=bounds).eqlin.marginals
    whole, first, second = (
        learned(part, si.QuantileRegression, "y ~ g + x", quantile=quantile)
        for part in (rows, rows[:27_000], rows[27_000:])
    )
    for snap in (whole.snapshot(), first.merge(second).snapshot()):
        assert np.abs((snap.estimate - batch) / snap.std_error).max() < 0.05


@pytest.mark.parametrize("wild", [YEAR_9999, 0.0, START + 3e7])
@pytest.mark.parametrize("where", [[0], [3999], [13_999], range(5000, 5300), range(3, 14_000, 10)])
def test_wild_times_leave_the_fit_of_the_other_rows(wild, where):
    rows = traffic()
    rows.loc[where, ["ts", "y"]] = wild, 1000.0
    snap = learned(rows).snapshot()
    assert_is_weighted_fit(snap, rows.drop(where))
    (warning,) = snap.warnings
    assert warning.code == "wild-time" and f": {len(where):,}." in warning.message


@pytest.mark.parametrize(("wild", "where"), [(YEAR_9999, range(4100)), (START + 3e7, range(3900, 4000))])
def test_a_clock_that_was_misled_recovers(wild, where):
    rows = traffic(40_000)
    rows.loc[where, "ts"] = wild
    snap = learned(rows).snapshot()
    assert_is_weighted_fit(snap, rows.drop(where), within=0.01)
    assert "set anew" in snap.warnings[0].message


def test_a_real_pause_is_believed():
    rows = traffic(9000)
    rows.loc[8900:, "ts"] += 7 * 86_400
    snap = learned(rows).snapshot()
    assert_is_weighted_fit(snap, rows)
    assert "wild-time" not in [warning.code for warning in snap.warnings]


def test_late_rows_of_a_replay_do_not_set_the_clock_back():
    rows = traffic(17_000)
    rows.loc[8000:, "ts"] -= 30 * 86_400
    assert_is_weighted_fit(learned(rows).snapshot(), rows)


@pytest.mark.parametrize(
    "spell",
    [
        lambda t: pd.to_datetime(t, unit="s"),
        lambda t: pd.to_datetime(t, unit="s", utc=True).dt.tz_convert("Asia/Tokyo"),
        lambda t: pd.to_datetime(t, unit="s").dt.strftime("%Y-%m-%dT%H:%M:%S.%fZ"),
        lambda t: (t * 1e3).round().astype("int64"),
        lambda t: (t * 1e9).astype("int64"),
    ],
)
def test_every_spelling_of_a_time_by_table_and_by_row(spell):
    rows = traffic(600)
    spelled, single = rows.assign(ts=spell(rows.ts)), model()
    for row in spelled.to_dict("records"):
        single.learn_one(row)
    assert_is_weighted_fit(single.snapshot(), rows)
    assert_is_weighted_fit(learned(spelled).snapshot(), rows)


def test_cuts_looks_and_checkpoints_change_nothing(tmp_path):
    rows = traffic(9000, late=300)
    rows.loc[[17, 4000], "ts"] = YEAR_9999
    cut = model(half_life=datetime.timedelta(minutes=30))
    for start in range(0, len(rows), 1777):
        cut.learn_many(rows[start : start + 1777])
        cut.snapshot()
        cut.save(tmp_path / "model")
        cut = si.load(tmp_path / "model")
    whole = learned(rows)
    np.testing.assert_allclose(cut.snapshot().estimate, whole.snapshot().estimate, rtol=1e-9)
    assert cut.snapshot().warnings == whole.snapshot().warnings
    cut.learn_one({"x": 1.0, "g": "a", "y": 9.0, "ts": rows.ts.iloc[-1] + 3000})
    assert cut.predict_one({"x": 1.0, "g": "a"}) == pytest.approx(
        cut.snapshot().contrast("Intercept + x").estimate
    )


def test_merges_and_further_passes():
    rows = traffic()
    early, late = learned(rows[:12_000]), learned(rows[12_000:], half_life="0.5h")
    for both in (early.merge(late), late.merge(early)):
        assert_is_weighted_fit(both.snapshot(), rows)
    both.refine([rows])
    assert_is_weighted_fit(both.snapshot(), rows)
    with pytest.raises(MergeError, match="half_life"):
        learned(rows, half_life=500).merge(learned(rows, half_life=500))


def test_each_group_has_its_own_time_and_history():
    rows, history = traffic(), si.History()
    grouped = si.Grouped(model(formula="y ~ x"), by="g")
    for part in (rows[:7000], rows[7000:]):
        grouped.learn_many(part)
        history.add(grouped.snapshot())
    own = rows[rows.g == "b"]
    batch = smf.wls("y ~ x", own, weights=weights(own)).fit()
    np.testing.assert_allclose(grouped.snapshot()["b"].estimate, batch.params, atol=1e-7)
    expected = [own.ts[own.index < 7000].max(), own.ts.max()]
    np.testing.assert_allclose(history.times("b").astype("int64") / 1000, expected, atol=1e-3, rtol=0)


def test_a_number_still_counts_rows_and_the_time_is_no_term():
    rows = traffic(500)
    timed, plain = si.LinearRegression(time="ts", half_life=100), si.LinearRegression(half_life=100)
    timed.learn_many(rows[["x", "ts"]], rows.y)
    plain.learn_many(rows[["x"]], rows.y)
    np.testing.assert_allclose(timed.snapshot().estimate, plain.snapshot().estimate)
    assert timed.snapshot().time and plain.snapshot().time is None


def test_refusals():
    with pytest.raises(ConfigurationError, match="--time"):
        si.LinearRegression(half_life="30m")
    for bad in ("30", "1M", "0s", "soon"):
        with pytest.raises(ConfigurationError, match="length of time"):
            model(half_life=bad)
    rows = traffic(3)
    assert learned(rows.assign(ts=["2024-01-01", None, "2024-01-01"])).skipped == 1
    with pytest.raises(DataError, match=r"must hold times.*'noon'"):
        learned(rows.assign(ts=["2024-01-01", "noon", "2024-01-01"]))


def test_the_command(tmp_path):
    rows = traffic(3000)
    written = rows.assign(ts=pd.to_datetime(rows.ts, unit="s").dt.round("ms").astype(str))
    written.loc[5, "ts"] = "9999-12-31 00:00:00.000"
    written.to_csv(tmp_path / "rows.csv", index=False)
    flags = ["-f", FORMULA, "--time", "ts", "--half-life", "30m", "--format", "json"]
    command = [sys.executable, "-m", "streaminfer", "fit", tmp_path / "rows.csv", *flags]
    result = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    expected = learned(rows.drop(5)).snapshot()
    np.testing.assert_allclose([term["estimate"] for term in result["terms"]], expected.estimate, atol=1e-7)
    assert result["time"] == expected.time
