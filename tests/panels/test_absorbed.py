import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import streaminfer as si
from streaminfer._loops import _plain
from streaminfer.errors import DataError
from streaminfer.methods._absorbed import _effects, _levels
from tests.panels.reference import assert_agrees, assert_same, learned, panel, with_indicators
from tests.warned import warned

TWO = "y ~ x + arm + C(user) + C(day)"


@pytest.fixture(scope="module")
def table():
    return panel(9000)


@pytest.mark.parametrize(
    ("absorbed", "options", "clusters", "nested"),
    [
        ("user", {}, ["user"], 59),
        ("user + day", {}, ["user"], 59),
        ("day + user", {"weights": "w"}, ["day"], 11),
        ("user + day + shop", {"cluster": "region"}, ["region"], 59),
        ("day", {"cluster": "user"}, ["user"], 0),
        ("user + day", {"cluster": ["user", "day"], "weights": "w"}, ["user", "day"], 70),
        ("user + day", {"covariance": "classical", "weights": "w"}, [], 0),
    ],
)
def test_it_is_least_squares_with_indicators(table, absorbed, options, clusters, nested):
    snapshot = learned(f"y ~ x + arm | {absorbed}", table, **options).snapshot()
    formula = "y ~ x + arm + " + " + ".join(f"C({column})" for column in absorbed.split(" + "))
    assert snapshot.terms == ("x", "arm[T.b]", "arm[T.c]")
    assert_agrees(snapshot, *with_indicators(formula, table, clusters, nested, options.get("weights")))
    assert snapshot.absorbed == {column: table[column].nunique() for column in absorbed.split(" + ")}
    assert snapshot.clusters == {column: table[column].nunique() for column in clusters}
    if clusters:
        reach = (snapshot.upper - snapshot.estimate) / snapshot.std_error
        np.testing.assert_allclose(reach, stats.t.ppf(0.975, min(snapshot.clusters.values()) - 1))


def test_a_combination_of_columns_is_absorbed(table):
    both = table.assign(both=table.day * 10 + table.shop)
    one, other = (learned(f"y ~ x | user + {part}", both).snapshot() for part in ("day^shop", "both"))
    np.testing.assert_allclose([one.estimate, one.std_error], [other.estimate, other.std_error], rtol=1e-9)
    assert one.absorbed == {"user": 60, "day^shop": 60}


def test_singletons_and_rows_of_no_weight_change_nothing(table):
    # The second row is a singleton only once the first is left out.
    extra = table[:3].assign(user=["new", "newer", "newer"], day=[0, 1, 99])
    more = pd.concat([extra, table[:50].assign(w=0.0, y=1e6), table])
    one, other = (learned("y ~ x | day + user", t, weights="w").snapshot() for t in (table, more))
    np.testing.assert_allclose([one.estimate, one.std_error], [other.estimate, other.std_error], rtol=1e-9)
    assert other.clusters == {"day": 12}


def test_terms_that_the_effects_absorb_are_named(table):
    table = table.assign(tenure=1.7e9 + table.age + 86400 * table.day, twice=2 * table.cost)
    table = table.assign(months=12 * table.age)
    table = table.assign(a=table.tax + table.region, b=table.tax - table.day)
    snapshot = learned("y ~ x + age + months + tenure + cost + twice + a + b | user + day", table).snapshot()
    assert warned(snapshot)["absorbed"] == {"age", "months", "tenure", "a", "b"}
    assert warned(snapshot)["unidentified"] == {"cost", "twice"}
    assert np.isnan(snapshot.estimate[1:]).all()
    plain = learned("y ~ x + cost + tax | user + day", table).snapshot()
    assert snapshot["x"].lower == pytest.approx(plain["x"].lower, rel=1e-8)
    assert snapshot.contrast("a + b").upper == pytest.approx(plain["tax"].upper, rel=1e-7)


def test_large_effects_and_offsets_cost_no_digits(table):
    far = table.assign(y=table.y + 1e9 + 1e5 * table.region, x=table.x + 1.7e9 + 1e4 * table.day)
    assert_same(*(learned("y ~ x + arm | user + day", t).snapshot() for t in (table, far)), 1e-4)


@pytest.mark.parametrize("fill", [20, 0])
def test_firms_in_long_chains_that_share_no_worker(monkeypatch, fill):
    monkeypatch.setattr(_effects, "_FILL_RATIO", fill)
    monkeypatch.setattr(_effects, "_SMALL_FILL", 0)
    rng = np.random.default_rng(1)
    worker = np.repeat(np.arange(3000), 4)
    firm = worker + np.tile([0, 0, 1, 1], 3000) + worker // 1500
    x = rng.normal(size=len(worker)) + firm / 100
    y = x + np.sqrt(firm) + np.cos(worker) + rng.normal(size=len(x))
    table = pd.DataFrame({"y": y, "x": x, "worker": worker, "firm": firm, "spell": worker * 10_000 + firm})
    # Without a cycle, the two sets of effects fit the mean of every spell.
    both, spells = (learned(f"y ~ x | {a}", table).snapshot() for a in ("worker + firm", "spell"))
    assert warned(both) == {}
    assert abs(both["x"].estimate - spells["x"].estimate) < 1e-7 * spells["x"].std_error


def test_effects_that_do_not_settle_give_no_interval(monkeypatch, table):
    monkeypatch.setattr(_effects, "_PLAIN_STEPS", 1)
    monkeypatch.setattr(_effects, "_GUIDED_STEPS", 0)
    snapshot = learned("y ~ x | user + day", table).snapshot()
    assert "not-converged" in warned(snapshot) and snapshot["x"].upper == np.inf


def test_predictions_use_the_effects_of_seen_levels_and_the_average_for_others(table):
    model, batch = learned("y ~ x + arm | user + day", table), smf.ols(TWO, table).fit()
    np.testing.assert_allclose(model.predict_many(table), batch.fittedvalues, atol=1e-8)
    row = table.iloc[5].to_dict()
    for _ in range(2):
        assert model.predict_one(row) == pytest.approx(batch.fittedvalues[5])
    assert model.snapshot().predict(row).estimate == pytest.approx(batch.fittedvalues[5])
    assert np.isnan(model.snapshot().predict(row).lower)

    everyone = table.assign(x=row["x"], arm=row["arm"])
    average = batch.predict(everyone.assign(day=row["day"])).mean()
    assert model.predict_one(row | {"user": "new"}) == pytest.approx(average)
    assert model.predict_many(table[5:6].assign(user="new")).item() == pytest.approx(average)
    assert np.isnan(model.predict_one(row | {"user": None}))
    mean = model.snapshot().predict({"x": row["x"], "arm": row["arm"]})
    assert mean.estimate == pytest.approx(batch.predict(everyone).mean()) and mean.lower < mean.upper < np.inf


def test_a_null_level_skips_its_row(table):
    gaps = table.assign(day=table.day.mask(table.index < 7))
    snapshot = learned("y ~ x | user + day", gaps).snapshot()
    assert snapshot.skipped == 7
    assert_same(snapshot, learned("y ~ x | user + day", table[7:]).snapshot())
    with pytest.raises(DataError, match="day"):
        learned("y ~ x | user + day", gaps, missing="raise")


@pytest.mark.parametrize(
    "formula", ["y ~ x | user + day", "y ~ x | price ~ cost", "y ~ 1 | day | price ~ cost"]
)
def test_the_first_rows_give_no_confident_number(table, formula):
    model = si.LinearRegression(formula)
    assert warned(model.snapshot()) == {"no-data": set()}
    for row in table[:12].to_dict("records"):
        model.predict_one(row)
        model.learn_one(row)
        for anytime in (False, True):
            snapshot = model.snapshot(anytime=anytime)
            assert snapshot.warnings and str(snapshot) and snapshot.to_dict()


def test_intervals_cover():
    hits = []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        user, day = (150 * rng.random(1500) ** 1.5).astype(int), rng.integers(20, size=1500)
        x = rng.normal(size=1500) + day / 10
        y = x * (1 + rng.normal(size=150)[user]) + day + rng.normal(size=1500)
        slope = learned("y ~ x | user + day", {"y": y, "x": x, "user": user, "day": day}).snapshot()["x"]
        hits.append(slope.lower < 1 < slope.upper)
    assert np.mean(hits) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(hits))


def test_it_is_the_same_without_the_compiled_loops(table, monkeypatch):
    model = learned("y ~ x + arm | user + day", table, weights="w", cluster=["user", "day"])
    compiled = model.snapshot()
    for name in ("add_to_levels", "subtract_levels"):
        monkeypatch.setattr(_levels, name, getattr(_plain, name))
    assert_same(model.snapshot(), compiled, 1e-10)
