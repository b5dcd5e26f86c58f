"""`snapshot.predict` on tables, and intervals for a single target."""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer.errors import ConfigurationError, DataError, FormulaError
from tests.scoring.noises import NOISES, rows_of

NUMBERS = ["estimate", "std_error", "lower", "upper"]


@pytest.fixture(scope="module")
def table():
    rng, n = np.random.default_rng(0), 3000
    x, g, days = rng.normal(size=n), rng.choice(list("cab"), n), rng.uniform(1, 3, n)
    user = rng.integers(0, 150, n)
    y = x + (g == "b") + user % 5 + rng.exponential(size=n)
    counts = rng.poisson(days * np.exp(x / 2))
    columns = {"x": x, "g": g, "days": days, "user": user, "y": y, "count": counts}
    return pd.DataFrame(columns | {"won": np.where(counts > 1, "yes", "no")}, index=np.arange(n)[::-1])


def test_a_frame_gets_the_intervals_of_statsmodels(table):
    found = si.fit("count ~ x * g + offset(log(days))", table, "poisson").predict(table)
    batch = smf.glm("count ~ x * g", table, family=sm.families.Poisson(), exposure=table.days)
    expected = batch.fit(cov_type="HC0").get_prediction(table, exposure=table.days).summary_frame()
    assert found.index.equals(table.index) and not found.note.any()
    np.testing.assert_allclose(found[NUMBERS], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("won ~ x + g", {"model": "logistic", "event": "no"}),
        ("won ~ bs(x, df=4)", {"model": "logistic", "link": "probit"}),
        ("y ~ x + g", {"model": "quantile", "quantile": 0.99}),
        ("y ~ x + g", {"model": "quantile", "quantile": 0.999}),
        ("y ~ x + C(user)", {"cluster": "g"}),
        ("y ~ x + C(user) + I(2 * x)", {"anytime": True}),
        ("y ~ x + g", {"constraints": "x = 1"}),
        ("y ~ g | x ~ count", {}),
    ],
)
@pytest.mark.filterwarnings("ignore:Rows with")
def test_a_frame_gets_what_its_rows_get(table, formula, options):
    snap, rows = si.fit(formula, table, **options), table[:20]
    expected = [dataclasses.astuple(snap.predict(row))[1:5] for row in rows.to_dict("records")]
    np.testing.assert_allclose(snap.predict(rows)[NUMBERS], expected, rtol=1e-7)


def test_the_result_is_the_kind_of_table_given(table):
    snap, rows = si.fit("y ~ x + g", table), {"x": [0.5, 2.0], "g": ["a", "b"]}
    expected = snap.predict(pd.DataFrame(rows))
    for given in (rows, pa.table(rows), pl.DataFrame(rows)):
        found = snap.predict(given)
        assert type(found) is type(given)
        np.testing.assert_array_equal(found["upper"], expected.upper)
    np.testing.assert_array_equal(
        snap.predict(pd.DataFrame(rows).to_dict("records"))["lower"], expected.lower
    )
    assert snap.predict(table.iloc[0]).estimate == pytest.approx(snap.predict(table).estimate.iloc[0])
    assert list(snap.predict(table[:0], interval="single")) == [*NUMBERS, "note"]
    with pytest.raises(FormulaError, match="no column 'g'"):
        snap.predict(table[["x"]])


def test_doubtful_rows_keep_their_place_and_are_told(table):
    model = si.LinearRegression("y ~ bs(x, df=4) + g + log(days)")
    model.learn_many(table)
    rows = pd.DataFrame({"x": [0, None, 0, 0, 9, 0], "g": [*"aazaa", "z"], "days": [2, 2, 2, -1, 2, None]})
    with pytest.warns(UserWarning, match=r"unseen level of g': 1 \(such as 'z'\)"):
        found = model.snapshot().predict(rows)
    notes = ["", "missing x", "unseen level of g", "invalid value", "x outside the knots", "missing days"]
    assert found.note.tolist() == notes
    assert found.estimate.notna().tolist() == [True, False, True, False, True, False]
    assert found.lower.notna().tolist() == [True, False, False, False, True, False]
    assert found.estimate[2] == pytest.approx(model.predict_one(rows.iloc[2].to_dict()))


def test_groups_are_predicted_each_by_its_own_snapshot(table):
    groups, rows = si.fit("y ~ x", table, by="g"), table[:50].copy()
    rows.iloc[:2, rows.columns.get_loc("g")] = ["new", None]
    with pytest.warns(UserWarning, match="unseen group"):
        found = groups.predict(rows, interval="single")
    assert found.note.tolist()[:3] == ["unseen group", "missing g", ""] and found.estimate[:2].isna().all()
    for name, snap in groups.items():
        own = rows[rows.g == name]
        np.testing.assert_allclose(
            found.loc[own.index, NUMBERS], snap.predict(own, interval="single")[NUMBERS]
        )


def test_absorbed_levels_have_their_effects_and_no_interval_for_the_mean(table):
    snap, batch = si.fit("y ~ x | user", table), smf.ols("y ~ x + C(user)", table).fit()
    with pytest.warns(UserWarning, match="absorbed effects"):
        found = snap.predict(table)
    np.testing.assert_allclose(found.estimate, batch.fittedvalues, atol=1e-8)
    assert found.lower.isna().all() and snap.predict(table[["x"]]).lower.notna().all()
    with pytest.warns(UserWarning, match="unseen level of user': 2"):
        assert snap.predict(table[:2].assign(user=999), interval="single").upper.isna().all()


def share_covered(snap, rows):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = snap.predict(rows, interval="single")
    return np.mean(found["lower"] <= rows["y"]), np.mean(rows["y"] <= found["upper"])


# The sample of 2,048 or more rows gives the coverage a standard deviation of at most 0.5%.
@pytest.mark.parametrize("name", NOISES)
def test_single_targets_are_covered_whatever_the_noise(name):
    snap = si.fit("y ~ x", rows_of(name, 20_000, 0), **NOISES[name][0])
    above, below = share_covered(snap, rows_of(name, 40_000, 1))
    assert 0.93 < above + below - 1 < 0.97


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + C(arm)", {"level": 0.8}),
        ("y ~ x | user", {}),
        ("y ~ x", {"weights": "w"}),
        ("y ~ x", {"method": "proxpr"}),
    ],
)
def test_each_tail_of_skewed_noise_has_its_share(formula, options):
    def rows(seed, n=20_000):
        rng = np.random.default_rng(seed)
        x, user, w = rng.normal(size=n), rng.integers(0, 200, n), rng.choice([1, 3], n)
        y = x + user % 7 * ("user" in formula) + rng.gamma(3, size=n) / np.sqrt(w)
        return {"x": x, "user": user, "arm": user % 2, "w": w, "y": y}

    snap = si.fit(formula, rows(0), **options)
    tail = (1 - snap.level) / 2
    np.testing.assert_allclose(share_covered(snap, rows(1)), 1 - tail, atol=4 * np.sqrt(tail / 2048))


def test_a_model_that_forgets_has_the_recent_noise():
    old, new = rows_of("exponential", 30_000, 0), rows_of("exponential", 30_000, 1)
    old["y"] = old["x"] + 10 * (old["y"] - old["x"] - 1) + 1
    snap = si.fit("y ~ x", {name: np.r_[old[name], new[name]] for name in old}, half_life=2000)
    assert 0.93 < sum(share_covered(snap, rows_of("exponential", 40_000, 2))) - 1 < 0.97


def test_far_from_the_rows_a_single_interval_is_as_wide_as_that_of_the_mean(table):
    snap = si.fit("y ~ x", table)
    mean, single = (snap.predict({"x": 1000.0}, interval=kind) for kind in ("mean", "single"))
    assert 1 < (single.upper - single.lower) / (mean.upper - mean.lower) < 1.02


def test_what_cannot_be_given_is_not(table):
    with pytest.raises(ConfigurationError, match="two labels"):
        si.fit("won ~ x", table, "logistic").predict(table, interval="single")
    with pytest.raises(ConfigurationError, match="'mean' or 'single'"):
        si.fit("y ~ x", table).predict({"x": 1}, interval="obs")
    with pytest.warns(UserWarning, match="too few rows for both ends"):
        assert np.isinf(si.fit("y ~ x", table[:20]).predict(table[:2], interval="single").upper).all()
    with pytest.warns(UserWarning, match="too few rows for each coefficient"):
        assert si.fit("y ~ x | user", table[:300]).predict(table[:2], interval="single").upper.isna().all()


def test_the_curve_is_the_prediction_along_the_spline(table):
    import matplotlib

    matplotlib.use("agg")
    snap = si.fit("y ~ bs(x, df=5) * g + log(days)", table)
    (ax,) = snap.plot_curve(at={"g": "b", "days": 2}, points=20).axes
    x, y = ax.lines[0].get_data()
    expected = snap.predict({"x": x, "g": ["b"] * 20, "days": [2] * 20})
    assert (x[0], x[-1], ax.get_xlabel()) == (table.x.min(), table.x.max(), "x")
    np.testing.assert_allclose(y, expected["estimate"])
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {*expected["lower"], *expected["upper"]}
    mostly_c = si.fit("y ~ bs(x, df=5) + g", table.assign(g=table.g.where(table.x > 1, "c")))
    assert "At g = c." in mostly_c.plot_curve("x").axes[0].get_title("left")
    with pytest.raises(ConfigurationError, match="not a level"):
        snap.plot_curve(at={"g": "z"})
    with pytest.raises(ConfigurationError, match="has none"):
        si.fit("y ~ x", table).plot_curve()
    matplotlib.pyplot.close("all")


@pytest.mark.parametrize("model", ["linear", "poisson"])
def test_a_table_of_counts_covers_single_targets_as_its_rows_would(model):
    rng, n = np.random.default_rng(0), 20_000
    rows = pd.DataFrame({"g": (g := rng.integers(0, 2, n)), "y": rng.poisson(20 + 10 * g)})
    counted = rows.groupby(["g", "y"]).size().reset_index(name="k")
    found = si.fit("y ~ g", counted, model, frequency="k").predict(rows, interval="single")
    # A linear model's ends may fall on either side of a whole number, which holds up to 2% of the rows.
    assert 0.93 < rows.y.between(found.lower, found.upper).mean() < 0.97


def test_targets_piled_at_a_ceiling_are_covered():
    rng, n = np.random.default_rng(0), 10_000
    x = rng.normal(size=n)
    rows = pd.DataFrame({"x": x, "y": np.where(rng.random(n) < 0.2, 100, 50 + 8 * x + rng.normal(size=n))})
    found = si.fit("y ~ x", rows).predict(rows, interval="single")
    assert (found.upper >= 100).all()


def test_absorbed_levels_of_unlike_sizes_do_not_widen_single_intervals():
    rng, n = np.random.default_rng(0), 8000
    town = rng.integers(0, 40, n)
    x = 100.0 * town + rng.normal(size=n)
    rows = pd.DataFrame({"town": town, "x": x, "y": x + rng.normal(size=n)})
    found = si.fit("y ~ x | town", rows[::2]).predict(rows[1::2], interval="single")
    assert 0.93 < rows.y[1::2].between(found.lower, found.upper).mean() < 0.97


def test_one_row_outside_the_knots_is_told_of(table):
    snapshot = si.fit("y ~ bs(x, df=4) + g", table)
    with pytest.warns(UserWarning, match="x outside the knots"):
        snapshot.predict({"x": 9, "g": "a"})
    with pytest.raises(DataError, match="streaminfer predict"):
        snapshot.predict("new.csv")


def test_the_sample_of_rows_is_not_drawn_by_the_numbers_that_made_them():
    rng = np.random.default_rng(0)
    x = rng.integers(0, 100, 8000)[::2]
    rows = pd.DataFrame({"x": x, "y": (1 + x) * rng.normal(size=len(x))})
    found = si.fit("y ~ 1", rows).predict(rows, interval="single")
    assert 0.93 < rows.y.between(found.lower, found.upper).mean() < 0.97
