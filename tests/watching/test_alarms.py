"""A monitor's alarms, on changes of a known place and size."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit, logit
from sklearn.metrics import roc_auc_score

import streaminfer as si
from benchmarks._monitoring import autoregression
from streaminfer.errors import ConfigurationError
from tests.watching.reference import classified, regressed, with_late_labels

START, AT = 1_700_000_000, 12_100


def log(rows=20_000, simulate=classified, seed=0, **options):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(simulate(rng, rows, **options))
    return frame.assign(x=rng.normal(size=rows), g=rng.choice(list("abc"), rows), ts=START + 60 * frame.index)


def broken(rows):
    """From row `AT` on, the predictions `p` say nothing of the label."""
    return rows.assign(p=np.append(rows.p[:AT], rows.p[AT:][::-1]))


def alarms_of(rows, alarms=True, **settings):
    watch = si.ModelMonitor("y", "p", alarms=alarms, **settings)
    watch.learn_many(rows)
    snap = watch.snapshot()
    assert all(term in snap or "(other)" in term for alarm in snap.alarms for term in alarm.terms)
    return snap.alarms


def assert_sized(alarm, term, size):
    k = alarm.terms.index(term)
    assert abs(alarm.changes[k] - size) < 4 * alarm.std_errors[k]


@pytest.mark.parametrize("options", [{}, {"intercept": -5.3}, {"simulate": regressed, "skewed": True}])
def test_a_steady_stream_is_quiet(options):
    assert not alarms_of(log(40_000, **options), challenger="q", features=["x", "g"])


def test_a_model_that_breaks_is_one_alarm_with_its_time_and_size():
    rows, told = broken(log()), []
    settings = {"challenger": "q", "features": ["x", "g"], "time": "ts"}
    (alarm,) = alarms_of(rows, si.DriftAlarms(on_alarm=told.append), **settings)
    assert told == [alarm] and AT < alarm.row <= AT + 1000 and abs(alarm.start - AT) < 150
    assert pd.Timestamp(alarm.start_time).timestamp() == rows.ts[alarm.start - 1]
    assert pd.Timestamp(alarm.time).timestamp() == rows.ts[alarm.row - 1]
    fall = 0.5 - roc_auc_score(rows.y[:AT], rows.p[:AT])
    assert_sized(alarm, "auc", fall)
    assert_sized(alarm, "auc[q - p]", -fall)
    assert not [term for term in alarm.terms if term.endswith("[q]") or "x]" in term]


def test_predictions_that_drift_upwards_keep_their_auc():
    rows = log()
    rows.loc[AT:, "p"] = expit(logit(rows.p[AT:]) + 0.5)
    (alarm,) = alarms_of(rows)
    assert_sized(alarm, "calibration_intercept", -0.5)
    assert "auc" not in alarm.terms


def test_dependent_errors_are_quiet_until_a_lasting_bias():
    rows = log(40_000, regressed)
    rows["y"] = rows.p + autoregression(np.random.default_rng(1), len(rows), 0.9)
    rows.loc[30_100:, "y"] -= 1.0
    (alarm,) = alarms_of(rows)
    assert 30_100 < alarm.row <= 33_000
    assert_sized(alarm, "bias", 1.0)


def test_features_ring_without_any_label():
    rows = log(40_000).assign(y=np.nan)
    rows.loc[8100:, "x"] += 0.5
    rows.loc[18_100::5, "g"] = "new"
    rows.loc[30_100::4, "x"] = np.nan
    alarms = alarms_of(rows, features=["x", "g"])
    truth = [(8100, "mean[x]", 0.5), (18_100, "share[g=new]", 0.2), (30_100, "missing[x]", 0.25)]
    for alarm, (start, term, size) in zip(alarms, truth, strict=True):
        assert alarm.terms[0] == term and abs(alarm.start - start) < 150
        assert_sized(alarm, term, size)


def test_levels_past_the_hundredth_are_watched_as_one():
    rows = log().assign(g=np.random.default_rng(1).integers(150, size=20_000))
    rows.loc[AT::2, "g"] = 999
    (alarm,) = alarms_of(rows, features=["C(g)"])
    assert alarm.terms[0] == "share[g=(other)]"


def test_only_a_change_that_matters_rings():
    rows = log(simulate=regressed).assign(x=lambda rows: 10 * rows.x + 4 * (rows.index > AT))
    rows.loc[6000:, "p"] += 0.3

    def first_terms(**settings):
        return [alarm.terms[0] for alarm in alarms_of(rows, features=["x"], **settings)]

    assert first_terms() == ["bias", "mean[x]"]
    assert first_terms(min_change=0.7) == first_terms(min_change={"x": 7}) == ["bias"]
    assert first_terms(alarms=si.DriftAlarms(min_change=0.6)) == ["mean[x]"]
    assert first_terms(min_change={"bias": 0.6, "mae": np.inf, "mean[x]": 7}) == []
    with pytest.raises(ConfigurationError, match=r"names 'bais'.*bias"):
        first_terms(min_change={"bais": 1})


def test_late_labels_date_a_change_by_its_predictions():
    rows = broken(log(30_000))[["y", "p"]]
    late = pd.concat([rows[["p"]].assign(at=rows.index), rows[["y"]].assign(at=rows.index + 3000.5)])
    (alarm,) = alarms_of(late.sort_values("at").reset_index(names="id"), id="id")
    assert abs(alarm.start - AT) < 150 and AT + 3000 < alarm.row < AT + 4500


def shuffled_alarms(errors, seed):
    """With labels that are late by anything up to 6,000 predictions."""
    columns = {"y": -errors, "p": np.zeros(len(errors))}
    late = with_late_labels(np.random.default_rng(seed), columns, delay=3000)
    return alarms_of({name: values[: -len(errors) // 10] for name, values in late.items()}, id="id")


def test_shuffled_labels_do_not_hide_that_errors_are_dependent():
    streams = [autoregression(np.random.default_rng(seed), 40_000, 0.97) for seed in range(6)]
    # At a rate of 5%, two streams of six ring once in 30 tries.
    assert sum(bool(shuffled_alarms(errors, seed)) for seed, errors in enumerate(streams)) <= 1


@pytest.mark.parametrize(("correlation", "jump"), [(0.0, 0.3), (0.0, 3.0), (0.97, 1.0)])
def test_among_shuffled_labels_a_jump_is_one_alarm_and_the_way_back_another(correlation, jump):
    errors = autoregression(np.random.default_rng(0), 70_000, correlation)
    errors[20_000:50_000] += jump
    there, back = shuffled_alarms(errors, 0)
    assert 20_000 < there.row < 30_000 and there.changes[there.terms.index("bias")] > 0
    assert 50_000 < back.row < 60_000 and back.changes[back.terms.index("bias")] < 0


def test_cuts_single_rows_looks_and_checkpoints_change_no_alarm(tmp_path):
    rows = broken(log()).assign(w=lambda rows: rows.index % 4, h=lambda rows: (rows.index // 3000) ** 2 % 3)
    columns = {name: rows[name].to_numpy() for name in ("y", "p", "w", "h", "ts")}
    late = pd.DataFrame(with_late_labels(np.random.default_rng(0), columns, delay=300, lost=0.2))
    late["g"] = np.where(late.index % 7 == 0, np.where(late.index > 9000, "new", "a"), "b")
    late["y"] = late.y.map({0: "no", 1: "yes"})
    settings = {"id": "id", "features": ["g", "C(h)"], "weights": "w", "time": "ts"}
    watch = si.ModelMonitor("y", "p", alarms=True, **settings)
    for row in late[:700].to_dict("records"):
        watch.learn_one({name: value for name, value in row.items() if value == value})
    for start in range(700, len(late), 3777):
        watch.learn_many(late[start : start + 3777])
        watch.snapshot()
        watch.save(tmp_path / "watch")
        watch = si.load(tmp_path / "watch")
    whole = alarms_of(late, **settings)
    assert {"log_loss", "share[g=new]"} <= {term for alarm in whole for term in alarm.terms}
    assert list(map(vars, watch.snapshot().alarms)) == list(map(vars, whole))


def test_only_the_group_that_changed_rings():
    rows, told = log(), []
    rows.loc[(rows.index > AT) & (rows.g == "b"), "p"] = 0.5
    watch = si.Grouped(si.ModelMonitor("y", "p", alarms=si.DriftAlarms(on_alarm=told.append)), by="g")
    watch.learn_many(rows)
    assert [alarm.group for alarm in told] == ["b"]
