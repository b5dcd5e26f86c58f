"""Alarms on rows in time order: dependence, what is named, the least change that matters, and event times."""

import numpy as np
import pandas as pd
import pytest

import streaminfer as si
from benchmarks._monitoring import autoregression
from streaminfer.methods._drift._series import watch_series

START = 1_700_000_000


def table(rows, seed=0, correlation=0.0):
    rng = np.random.default_rng(seed)
    x, level = rng.normal(size=rows), rng.choice(["a", "b", "c"], rows)
    return pd.DataFrame({"x": x, "g": level, "y": x + autoregression(rng, rows, correlation)})


def regression_alarms(rows, formula="y ~ x + g", settings=True, **arguments):
    model = si.LinearRegression(formula, alarms=settings, **arguments)
    model.learn_many(rows)
    return list(model.snapshot().alarms)


def series_alarms(rows, settings=True, weights=None, time=None):
    values = np.column_stack([rows.y - rows.x, rows.x])
    given = [None if name is None else rows[name].to_numpy(dtype=float) for name in (weights, time)]
    return watch_series(
        si.DriftAlarms() if settings is True else settings, None, values, ["Intercept", "x"], *given
    )[1]


both = pytest.mark.parametrize("alarms_of", [regression_alarms, series_alarms])


@both
@pytest.mark.parametrize("correlation", [0.5, 0.95])
def test_dependent_rows_are_quiet_until_a_lasting_jump(alarms_of, correlation):
    rows = table(40_000, correlation=correlation)
    rows.loc[30_200:, "y"] += 1.0
    (alarm,) = alarms_of(rows)
    assert alarm.terms == ("Intercept",) and 30_200 < alarm.row < 35_000
    assert abs(alarm.changes[0] - 1.0) < 4 * alarm.std_errors[0]
    # The standard error is that of an AR(1) mean, and not that of independent rows.
    exact = np.sqrt((1 + correlation) / (1 - correlation) / (alarm.row - alarm.start))
    assert 0.6 < alarm.std_errors[0] / exact < 3


@both
def test_one_bad_afternoon_is_no_change_where_days_differ_but_an_outage_is(alarms_of):
    by_chance = 0
    for seed in range(4):
        rows = table(60_000)
        rows["y"] += 0.4 * np.repeat(np.random.default_rng(seed).normal(size=60), 1000)
        rows.loc[40_100:40_500, "y"] += 2.0
        rows.loc[50_100:, "y"] += 20.0
        late = [alarm.row for alarm in alarms_of(rows) if alarm.row > 10_000]
        assert not [row for row in late if 40_000 < row <= 42_000]
        assert [row for row in late if row > 50_000] in ([50_500], [51_000], [51_500])
        by_chance += len(late) - 1
    # Of these 160 days, most differ clearly from the rest if rows count as independent.
    assert by_chance <= 4


def test_rare_levels_add_no_alarms_where_days_differ():
    late = []
    for seed in range(3):
        rng, rows = np.random.default_rng(seed), table(40_000, seed)
        rare = rng.random(len(rows)) < 0.006
        rows.loc[rare, "g"] = rng.choice(list("uvwxyz"), rare.sum())
        rows.loc[rare, "x"] += 6.0
        rows["y"] = rows.x * np.repeat(rng.normal(1, 0.3, 80), 500) + rng.normal(size=len(rows))
        late += [alarm for alarm in regression_alarms(rows) if alarm.row > 10_000]
    assert len(late) <= 1


@both
def test_a_ramp_is_one_alarm_and_the_way_back_another(alarms_of):
    rows = table(30_000)
    rows["y"] += np.interp(np.arange(30_000), [10_000, 16_000, 24_000, 24_001], [0, 3, 3, 0])
    assert [np.sign(alarm.changes[0]) for alarm in alarms_of(rows)] == [1, -1]


@both
@pytest.mark.parametrize("least", [0.6, {"Intercept": 0.6}])
def test_only_a_change_that_matters_rings(alarms_of, least):
    rows = table(20_000)
    rows.loc[8000:, "y"] += 0.3
    assert alarms_of(rows) and not alarms_of(rows, settings=si.DriftAlarms(min_change=least))
    rows.loc[16_000:, "y"] += 1.0
    (alarm,) = alarms_of(rows, settings=si.DriftAlarms(min_change=least))
    assert 16_000 < alarm.row <= 17_000


def test_one_least_change_serves_columns_of_any_size():
    rows = table(12_000)
    rows.loc[8000:, "y"] += 0.5 * rows.x
    rows["x"] *= 1000
    assert regression_alarms(rows, settings=si.DriftAlarms(min_change=0.2))[0].terms == ("x",)
    assert not regression_alarms(rows, settings=si.DriftAlarms(min_change=0.8))


@pytest.mark.parametrize(
    ("formula", "slope", "term"),
    [("y ~ x + g", False, "g[T.a]"), ("y ~ x * g", True, "x:g[T.a]"), ("y ~ g * x", True, "g[T.a]:x")],
)
def test_a_reference_level_that_moves_is_named(formula, slope, term):
    rows = table(12_000)
    rows.loc[8100:, "y"] += 1.5 * (rows.g == "a") * (rows.x if slope else 1.0)
    (alarm,) = regression_alarms(rows, formula)
    assert alarm.terms == (term,)
    assert abs(alarm.changes[0] - 1.5) < 4 * alarm.std_errors[0]


@both
def test_rows_of_zero_weight_do_not_count_and_alarms_tell_the_time(alarms_of):
    rows = table(60_000).assign(ts=START + 60.0 * np.arange(60_000), w=1.0 * (np.arange(60_000) % 3 == 0))
    rows.loc[45_300:, "y"] += 1.0
    rows.loc[rows.w == 0, "y"] = 1e6
    rows.loc[46_497, "ts"] = 253_402_214_400
    (plain,) = alarms_of(rows[rows.w > 0])
    (alarm,) = alarms_of(rows, weights="w", time="ts")
    assert (alarm.row, alarm.start) == (3 * plain.row - 2, 3 * plain.start - 2)
    assert alarm.changes == pytest.approx(plain.changes) and plain.time is None
    assert pd.Timestamp(alarm.start_time).timestamp() == rows.ts[alarm.start - 1]
    assert abs(pd.Timestamp(alarm.time).timestamp() - (START + 60 * alarm.row)) < 1800


@pytest.mark.parametrize("correlation", [0.0, 0.9])
def test_cuts_and_checkpoints_change_no_alarm_of_a_long_stream(correlation, tmp_path):
    rows = table(75_000, correlation=correlation)
    rows.loc[40_700::9, "g"] = "A"
    rows.loc[67_300:, "y"] += 0.8
    cut = si.LinearRegression("y ~ x + g", alarms=True)
    for start in range(0, len(rows), 1777):
        cut.learn_many(rows[start : start + 1777])
        if start % 5 == 2:
            cut.save(tmp_path / "model")
            cut = si.load(tmp_path / "model")
    (one,), (other,) = regression_alarms(rows), cut.snapshot().alarms
    assert (one.row, one.start, one.terms) == (other.row, other.start, other.terms)
    assert (*one.changes, *one.std_errors) == pytest.approx((*other.changes, *other.std_errors))
    assert correlation or one.row <= 68_000


def test_series_with_gaps_rare_events_constants_a_wild_value_and_a_late_start():
    rng = np.random.default_rng(0)
    values = np.column_stack(
        [
            1e9 + rng.normal(size=20_000),
            rng.random(20_000) < 0.002,
            np.full(20_000, 0.1),
            rng.normal(size=20_000),
        ]
    )
    values[rng.random(20_000) < 0.5, 0] = values[:3000, 3] = np.nan
    values[700, 0] = 0.0
    values[15_100:, 0] += 0.5
    names, settings = ["gappy", "rare", "constant", "late"], si.DriftAlarms()
    (alarm,) = watch_series(settings, None, values, names)[1]
    assert alarm.terms == ("gappy",)
    before, after = values[1000 : alarm.start - 1, 0], values[alarm.start - 1 : alarm.row, 0]
    assert alarm.changes[0] == pytest.approx(np.nanmean(after) - np.nanmean(before), abs=0.01)
    state, found = None, []
    for start in range(0, 20_000, 30):
        width = 3 if start < 3000 else 4
        state, more = watch_series(settings, state, values[start : start + 30, :width], names[:width])
        found += more
    assert [(one.row, one.start, one.terms) for one in found] == [(alarm.row, alarm.start, alarm.terms)]
