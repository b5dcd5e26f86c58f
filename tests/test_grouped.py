import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer.errors import ConfigurationError, DataError, FormulaError, LimitError, MergeError

FORMULA = "y ~ x + kind"


def frame(rows=900, seed=0):
    rng = np.random.default_rng(seed)
    shop, x = rng.choice([2, 10, 7], rows), rng.normal(size=rows)
    kind = rng.choice(["p", "q"], rows)
    return pd.DataFrame({"shop": shop, "x": x, "kind": kind, "y": shop * x + rng.normal(size=rows)})


def grouped(formula=FORMULA, **settings):
    return si.Grouped(si.LinearRegression(formula), by="shop", **settings)


def assert_is_batch(model, data):
    snapshots = model.snapshot()
    assert list(snapshots) == ["2", "7", "10"]
    for shop, rows in data.groupby("shop"):
        weights = rows.get("w", 1.0)
        batch, snap = smf.wls(FORMULA, rows, weights=weights).fit(cov_type="HC0"), snapshots[shop]
        assert snap.n == len(rows) == model[shop].n
        np.testing.assert_allclose(snap.estimate, batch.params[list(snap.terms)], rtol=1e-7)
        np.testing.assert_allclose(snap.std_error, batch.bse[list(snap.terms)], rtol=1e-6)


def as_polars(data):
    return pl.DataFrame(data.to_dict("list"))


@pytest.mark.parametrize("formula", [FORMULA, "y ~ ."])
@pytest.mark.parametrize("kind", [pd.DataFrame, as_polars, pa.table, lambda data: data.to_dict("records")])
def test_each_group_is_its_own_batch_fit(kind, formula):
    data, model = frame(), grouped(formula)
    model.learn_many(kind(data[:400]))
    model.learn_many(kind(data[:0]))
    for row in data[400:].to_dict("records"):
        model.learn_one(row)
    assert_is_batch(model, data)
    assert_is_batch(pickle.loads(pickle.dumps(model)), data)
    assert model.clone().n == model.model.n == 0


def test_targets_and_weights_follow_their_rows():
    data, model = frame().sample(frac=1, random_state=0), grouped(None)
    data["w"] = np.linspace(0.5, 2, len(data))
    model.learn_many(data[["shop", "x", "kind"]], data["y"], w=data["w"].tolist())
    assert_is_batch(model, data)


def test_predictions_come_from_the_rows_group():
    data, model = frame(), grouped()
    model.learn_many(data)
    expected = [model[row["shop"]].predict_one(row) for row in data[:20].to_dict("records")]
    np.testing.assert_allclose(model.predict_many(data[:20]), expected)
    assert model.predict_one(data.iloc[0].to_dict()) == expected[0]


def test_a_row_without_a_group_is_missing():
    data, model = frame(), grouped()
    data["shop"] = data["shop"].where(data.index >= 5)
    model.learn_many(data)
    model.learn_one({"x": 1.0, "kind": "p", "y": 0.0})
    assert (model.n, model.skipped) == (895, 6)
    with pytest.raises(DataError, match="'shop' has a missing value"):
        si.Grouped(si.LinearRegression(FORMULA, missing="raise"), by="shop").learn_many(data)


def test_a_refused_call_changes_no_group():
    data, model = frame(), grouped(max_groups=4)
    model.learn_many(data)
    bad = frame(seed=1)
    bad.loc[0, "shop"] = 99
    bad.loc[[890, 891, 892, 893], "x"] = np.inf
    with pytest.raises(DataError, match="'x' has inf") as caught:
        model.learn_many(bad)
    assert list(caught.value.rows) == [890, 891, 892, 893]
    with pytest.raises(LimitError, match="ID column"):
        model.learn_many(data.assign(shop=range(900)))
    with pytest.raises(DataError):
        model.learn_one({"shop": 99, "x": np.inf, "kind": "p", "y": 1})
    with pytest.raises(FormulaError, match="Did you mean 'Shops'"):
        model.learn_many(data.rename(columns={"shop": "Shops"}))
    assert 99 not in model
    assert_is_batch(model, data)


def test_merging_shards_with_different_groups():
    data, left, right = frame(), grouped(), grouped()
    on_left = (data["shop"] == 2) | ((data["shop"] == 7) & (data.index < 450))
    left.learn_many(data[on_left])
    right.learn_many(data[~on_left])
    both = left.merge(right)
    assert_is_batch(both, data)
    both.learn_many(data)
    assert (left.n, right.n) == (on_left.sum(), (~on_left).sum())
    with pytest.raises(MergeError, match="formula"):
        left.merge(grouped("y ~ x"))
    with pytest.raises(MergeError, match="different columns"):
        left.merge(si.Grouped(si.LinearRegression(FORMULA), by="kind"))


def test_refining_undoes_a_sorted_order():
    data = frame(24_000).assign(y=lambda d: (d["y"] / d["shop"] + np.cos(d.index) > 0).astype(int))
    data, model = data.sort_values("x"), si.Grouped(si.LogisticRegression("y ~ x"), by="shop")
    model.learn_many(data)
    for _ in range(4):
        model.refine([data])
    for shop, rows in data.groupby("shop"):
        batch = smf.logit("y ~ x", rows).fit(cov_type="HC0", disp=False)
        assert (np.abs(model.snapshot()[shop].estimate - batch.params) < 0.01 * batch.bse).all()


def test_an_alarm_names_its_group_and_waits_for_the_whole_call():
    data, heard = frame(15_000), []
    data["y"] += data["x"] * ((data["shop"] == 7) & (data.index > 9_000))
    alarms = si.DriftAlarms(false_alarm_rate=0.001, on_alarm=heard.append)
    model = si.Grouped(si.LinearRegression("y ~ x", alarms=alarms), by="shop")
    with pytest.raises(DataError):
        model.learn_many(pd.concat([data, data[:1].assign(shop=3, x=np.inf)]))
    assert not heard
    model.learn_many(data)
    assert [(alarm.group, alarm.terms) for alarm in heard] == [("7", ("x",))]


@pytest.mark.parametrize("settings", [{"model": "linear"}, {"by": ["a", "a"]}, {"max_groups": 0}])
def test_bad_settings(settings):
    with pytest.raises(ConfigurationError):
        si.Grouped(**{"model": si.LinearRegression(), "by": "shop"} | settings)
