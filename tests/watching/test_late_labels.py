"""Predictions and labels in separate rows, against the joined table."""

import numpy as np
import pandas as pd
import pytest

import streaminfer as si
from tests.watching.reference import (
    assert_agrees,
    classified,
    of_classifier,
    of_regressor,
    paired,
    regressed,
    watched,
    with_late_labels,
)


def codes(snap):
    return {warning.code for warning in snap.warnings}


@pytest.mark.parametrize(("simulate", "measure"), [(classified, of_classifier), (regressed, of_regressor)])
def test_the_result_is_that_of_the_joined_table_whole_or_merged(simulate, measure):
    rng = np.random.default_rng(0)
    rows = simulate(rng, 25_000)
    log = pd.DataFrame(with_late_labels(rng, rows, delay=4000, lost=0.3))
    ids = log.id[log.y.notna()].to_numpy()
    joined = {name: values[ids] for name, values in rows.items()}
    halves = watched(log[:20_000], id="id").merge(watched(log[20_000:], id="id"))
    for snap in (watched(log, id="id").snapshot(), halves.snapshot()):
        assert_agrees(snap, paired(measure, joined))
        np.testing.assert_allclose(snap.std_error, watched(joined).snapshot().std_error, rtol=0.05)
        assert (snap.n, snap.labels.waiting_predictions) == (len(ids), 25_000 - len(ids))
        assert any("may not be typical" in warning.message for warning in snap.warnings)


def test_a_pair_fades_from_the_time_of_its_prediction():
    rng = np.random.default_rng(0)
    rows = regressed(rng, 20_000) | {"ts": 1.7e9 + np.arange(20_000.0)}
    snap = watched(with_late_labels(rng, rows, delay=3000), id="id", time="ts", half_life="1h").snapshot()
    assert_agrees(snap, paired(of_regressor, rows, w=np.exp2((rows["ts"] - rows["ts"][-1]) / 3600)))


def test_single_rows_in_either_order_with_repeats(tmp_path):
    watch = si.ModelMonitor("y", "p", id="id", features=["x"])
    for row in ({"id": "a", "y": 5.0}, {"id": 7, "p": 2.0, "x": 1}, {"id": 7, "p": 9.0, "x": 100}):
        watch.learn_one(row)
    watch.save(tmp_path / "watch")
    watch = si.load(tmp_path / "watch")
    counts = watch.snapshot().labels
    assert (counts.waiting_predictions, counts.waiting_labels, counts.repeated) == (1, 1, 1)
    for row in ({"id": "a", "p": 8.0, "x": 3}, {"id": 7.0, "y": 3.0}, {"id": "a", "y": 0.0}):
        watch.learn_one(row)
    snap = watch.snapshot()
    assert (snap.n, snap.labels.repeated, snap.labels.waiting_predictions) == (2, 2, 0)
    assert [snap[term].estimate for term in ("mae", "bias", "mean[x]")] == pytest.approx([2, 1, 2])
    assert "repeated-ids" in codes(snap)


def test_the_oldest_expire_by_count_and_the_state_stays_flat(tmp_path):
    sizes = []
    for count in (40_000, 400_000):
        rng = np.random.default_rng(0)
        log = with_late_labels(rng, regressed(rng, count), delay=500, lost=0.5)
        watch = watched(log, id="id", max_waiting=5000)
        snap = watch.snapshot()
        assert snap.n == np.isfinite(log["y"]).sum() and snap.labels.waiting_predictions == 5000
        assert snap.labels.expired_predictions == count - snap.n - 5000 and "expired" in codes(snap)
        watch.save(tmp_path / "watch")
        sizes.append((tmp_path / "watch").stat().st_size)
    assert sizes[1] < 2 * sizes[0]


@pytest.mark.parametrize("settings", [{"max_wait": 150}, {"max_wait": "150m", "time": "ts"}])
def test_rows_expire_by_age(settings):
    ids = np.arange(200)
    watch = si.ModelMonitor("y", "p", id="id", **settings)
    watch.learn_many({"id": ids, "p": ids * 1.0, "ts": 1.7e9 + 60 * ids})
    watch.learn_many({"id": [199, 0], "y": [197.0, 50.0], "ts": [1.7e9 + 60 * 200, 1.7e9 + 60 * 201]})
    snap = watch.snapshot()
    assert (snap.n, snap["bias"].estimate) == (1, 2.0)
    assert (snap.labels.expired_predictions, snap.labels.waiting_predictions) == (51, 148)


@pytest.mark.parametrize("by_row", [False, True])
def test_a_label_finds_the_group_of_its_prediction(by_row):
    rng = np.random.default_rng(0)
    rows = regressed(rng, 1500) | {"shop": rng.integers(2, size=1500)}
    log = pd.DataFrame(with_late_labels(rng, rows, delay=200))
    log["shop"] = log.shop.map({0: "a", 1: "b"})
    watch = si.Grouped(si.ModelMonitor("y", "p", challenger="q", id="id"), by="shop")
    for row in log.to_dict("records") if by_row else ():
        watch.learn_one({name: value for name, value in row.items() if value == value})
    for start in () if by_row else range(0, len(log), 700):
        watch.learn_many(log[start : start + 700])
    for code, name in enumerate("ab"):
        own = {column: values[rows["shop"] == code] for column, values in rows.items()}
        assert_agrees(watch.snapshot()[name], paired(of_regressor, own), within=1e-6)
