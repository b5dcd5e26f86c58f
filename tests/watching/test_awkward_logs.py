"""Logs whose labels, scores or times are easy to misread."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from scipy.special import expit
from scipy.stats import rankdata

import streaminfer as si
from streaminfer.errors import DataError
from streaminfer_connectors import SourceError

START = 1_709_251_200  # 2024-03-01


def logged(n):
    """A prediction every 10 seconds."""
    rng = np.random.default_rng(0)
    p = expit(rng.normal(size=n))
    return pd.DataFrame({"id": range(n), "t": START + 10 * np.arange(n), "p": p, "y": rng.binomial(1, p)})


def watched(log, **settings):
    watch = si.ModelMonitor("y", "p", **settings)
    watch.learn_many(log)
    return watch


def told(snap, code):
    return " ".join(warning.message for warning in snap.warnings if warning.code == code)


def test_models_that_rank_almost_alike_are_not_told_apart_by_the_error_of_bins():
    log = logged(40_000)
    log["q"] = log.p + 1e-8 * np.random.default_rng(1).normal(size=len(log))
    events = log.y.sum()
    exact = (rankdata(log.q) - rankdata(log.p))[log.y == 1].sum() / events / (len(log) - events)
    gain = watched(log, challenger="q").snapshot(level=0.999)["auc[q - p]"]
    assert gain.lower < exact < gain.upper
    assert 2e-6 < gain.upper - gain.estimate < 2e-5


def test_a_probability_may_be_rounded_past_its_range():
    log = logged(300)
    log.loc[[0, 299], "p"] = 1 + 1e-7, -1e-16
    brier = watched(log).snapshot()["brier"].estimate
    assert brier == pytest.approx(((log.p.clip(0, 1) - log.y) ** 2).mean(), rel=1e-12)
    log.loc[299, "p"] = 1.000002
    with pytest.raises(DataError, match=r"has 1\.000002"):
        watched(log)


def test_a_doubtful_event_is_told():
    log = logged(500)
    fraud = log.assign(y=np.array(["ok", "fraud"])[log.y])
    assert "'ok' is taken as the event" in told(watched(fraud).snapshot(), "event")
    assert "'fraud', is taken not to be" in told(watched(fraud[log.y == 1]).snapshot(), "event")
    assert not told(watched(fraud, event="fraud").snapshot(), "event")
    assert not told(watched(log.assign(y=np.array(["ham", "spam"])[log.y])).snapshot(), "event")
    assert not told(watched(log.assign(y=1 - log.y)).snapshot(), "event")


def test_yes_is_the_event_before_any_no():
    log = logged(100).assign(y="Yes")
    snap = watched(log).snapshot()
    assert snap.event == "Yes" and snap["brier"].estimate == pytest.approx(((1 - log.p) ** 2).mean())


@pytest.mark.parametrize("metric", [si.metrics.LogLoss, si.metrics.Recall])
def test_a_river_metric_refuses_labels_that_cannot_be_its_event(metric):
    with pytest.raises(DataError, match="pos_val"):
        metric().update("yes", 1)


def test_a_row_from_the_wrong_zone_expires_no_other():
    log = logged(10_000)
    log.loc[[500, 8150], "t"] += 9 * 3600
    labels = log[["id", "y"]].set_axis(log.index + 300.5)
    stream = pd.concat([log.drop(columns="y"), labels]).sort_index()
    assert watched(stream, id="id", time="t", max_wait="1h").n == len(log)


def test_shards_that_overlap_are_told():
    log = logged(300)
    first, second = watched(log[:200], id="id"), watched(log[150:], id="id")
    assert "count twice: at least 50." in told(first.merge(second).snapshot(), "repeated-ids")


@pytest.mark.parametrize("placeholder", [0, 253_402_300_799, -2_208_988_800])
def test_a_long_run_of_placeholder_times_does_not_take_the_clock(placeholder):
    log = logged(20_000)
    log.loc[2000:19_499, "t"] = placeholder
    dated = log[log.t != placeholder]
    weights = 2.0 ** ((dated.t - dated.t.max()) / 86_400)
    model = si.LinearRegression("p ~ 1", time="t", half_life="1d")
    model.learn_many(log)
    assert model.snapshot()["Intercept"].estimate == pytest.approx(np.average(dated.p, weights=weights))
    brier = watched(log, time="t", half_life="1d").snapshot()["brier"].estimate
    assert brier == pytest.approx(np.average((dated.p - dated.y) ** 2, weights=weights))


def test_seconds_counted_from_zero_are_no_placeholders():
    log = logged(3000)
    log["t"] = np.where(log.id % 100 == 50, START, log.t - START)
    assert watched(log, time="t", half_life="1h").snapshot().time == "1970-01-01T08:19:50Z"


@pytest.mark.parametrize("form", ["%Y%m%dT%H%M%S", "%Y-%m-%d %H:%M:%S UTC", "%Y/%m/%d %H:%M:%S"])
def test_times_may_be_written_as_databases_write_them(form):
    log = logged(7)
    log["t"] = pd.to_datetime(log.t, unit="s").dt.strftime(form)
    assert watched(log, time="t").snapshot().time == "2024-03-01T00:01:00Z"


@pytest.mark.parametrize("digits", [20240301, 202403011200, 20240301120059])
def test_a_date_written_as_a_number_is_told(digits):
    snap = watched(logged(50).assign(t=digits), time="t", half_life="7d").snapshot()
    assert f"{digits} looks like a date" in told(snap, "wild-time")


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet"])
def test_predictions_and_labels_may_have_files_of_their_own(form, tmp_path):
    log, paths = logged(300).assign(shop="north"), {}
    for name, half in (("predictions", log.drop(columns="y")), ("labels", log[["id", "y"]])):
        paths[name] = path = tmp_path / f"{name}.{form}"
        if form == "jsonl":
            half.to_json(path, orient="records", lines=True)
        else:
            getattr(half, f"to_{form}")(path, index=False)

    def run(*sources, label="y", **settings):
        watch = si.Grouped(si.ModelMonitor(label, "p", id="id", time="t", **settings), by="shop")
        for source in sources:
            *_, snaps = si.run(source, watch)
        return snaps["north"]

    for snap in (run(list(paths.values())), run(*paths.values())):
        assert snap.n == 300 and not told(snap, "absent-column")
    assert run(paths["predictions"]).labels.waiting_predictions == 300
    with pytest.raises(SourceError, match="No column 'age'"):
        run(paths["predictions"], features=["age"])
    log.rename(columns={"y": "outcome"}).to_csv(tmp_path / "whole.csv")
    with pytest.raises(SourceError, match="Did you mean 'outcome'"):
        run(tmp_path / "whole.csv", label="outcom")


@pytest.mark.parametrize("forgetting", [{}, {"time": "t", "half_life": "1d"}])
def test_labels_out_of_order_do_not_hide_dependence(forgetting):
    rng, log = np.random.default_rng(1), logged(40_000)
    log["y"] = log.p + lfilter([1], [1, -0.9], rng.normal(size=len(log)))
    labels = log[["id", "y"]].iloc[np.argsort(log.id + rng.exponential(5000, len(log)))]
    joined = watched(log, covariance="hac", **forgetting).snapshot()["bias"]
    settings = {"id": "id", "task": "regression", **forgetting}

    def late(part, **more):
        watch = watched(part.drop(columns="y"), **settings, **more)
        watch.learn_many(labels[labels.id.isin(part.id)][:-1000])
        return watch, labels[labels.id.isin(part.id)][-1000:]

    whole, rest = late(log, covariance="hac")
    whole.learn_many(rest)
    (first, early), (second, rest) = (late(part, covariance="hac") for part in (log[:9000], log[9000:]))
    merged = first.merge(second)
    merged.learn_many(pd.concat([early, rest]))
    for watch in (whole, pickle.loads(pickle.dumps(merged))):
        bias = watch.snapshot()["bias"]
        assert bias.estimate == pytest.approx(joined.estimate)
        # Other cuts into about 100 batches move a standard error by some 5%.
        assert bias.std_error == pytest.approx(joined.std_error, rel=0.15)
    assert told(late(log)[0].snapshot(), "dependence")


def test_forgetting_a_far_level_loses_no_digits():
    rng, old = np.random.default_rng(0), np.arange(60_000) < 20_000
    y = rng.normal(size=len(old)) + 1e9 * old
    log = pd.DataFrame({"y": y, "p": y + rng.normal(size=len(y)), "x": np.where(y < -2, np.nan, y)})
    snap, recent = (watched(rows, half_life=300, features=["x"]).snapshot() for rows in (log, log[~old]))
    for found, wanted in ((snap["r2"], recent["r2"]), (snap.features["mean[x]"], recent.features["mean[x]"])):
        assert (found.lower, found.upper) == pytest.approx((wanted.lower, wanted.upper), abs=1e-4)
