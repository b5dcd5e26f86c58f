"""Splines in formulas, against patsy."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer.errors import ConfigurationError, FormulaError, MergeError

GIVEN = "bs(x, knots=[2, 5.5], lower_bound=0, upper_bound=10)"


def rows(n, seed=0):
    rng = np.random.default_rng(seed)
    x, z, g = rng.uniform(0, 10, n), rng.normal(2000, 5, n), rng.choice(list("cab"), n)
    y = np.sin(x) + (g == "b") * x / 5 + rng.normal(size=n)
    return pd.DataFrame({"x": x, "z": z, "g": g, "y": y, "won": np.where(y > 0.3, "yes", "no")})


def learned(formula, table, kind=si.LinearRegression, **settings):
    model = kind(formula, **settings)
    model.learn_many(table)
    return model


def written_out(snap, function="bs"):
    (found,) = snap.splines.values()
    bounds = f"lower_bound={found.lower_bound!r}, upper_bound={found.upper_bound!r}"
    return f"{function}(x, knots={list(found.knots)!r}, {bounds})"


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=6)",
        "bs(x,5,degree=2) + z",
        "bs(x, df=3, degree=0)",
        "bs(x, df=4, degree=1, include_intercept=True) - 1",
        "bs(x - 5, knots=[-1,2.5])",
        "bs(x, knots=(4,))",
        "bs(np.log(x + 1), df=4) * g",
        "g + bs(x, df=4):g",
        "bs(x, df=3) * bs(z, df=3)",
        "cr(x, df=5) - 1",
        "cr(x, df=4, constraints='center') + g",
        "cr(x, knots=[3, 6], lower_bound=1, upper_bound=9) - 1",
        GIVEN,
    ],
)
def test_a_small_table_gives_the_terms_of_statsmodels(terms):
    table = rows(1500)
    model, batch = learned(f"y ~ {terms}", table), smf.ols(f"y ~ {terms}", table).fit(cov_type="HC0")
    snap = model.snapshot()
    assert sorted(snap.terms) == sorted(batch.params.index)
    np.testing.assert_allclose(snap.estimate, batch.params[list(snap.terms)], rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(snap.std_error, batch.bse[list(snap.terms)], rtol=1e-5)
    np.testing.assert_allclose(model.predict_many(table), batch.fittedvalues, atol=1e-5)
    assert model.predict_one(table.iloc[0].to_dict()) == pytest.approx(batch.fittedvalues[0], abs=1e-5)


def test_a_natural_spline_beside_an_intercept_still_gives_the_curve():
    table = rows(9000)
    formula = "y ~ cr(x, knots=[3, 6], lower_bound=1, upper_bound=9)"
    model, batch = learned(formula, table), smf.ols(f"{formula} - 1", table).fit(cov_type="HC0")
    np.testing.assert_allclose(model.predict_many(table), batch.fittedvalues, atol=1e-8)
    snap, expected = model.snapshot(), batch.get_prediction(pd.DataFrame({"x": [4.0]}))
    assert snap.predict({"x": 4.0}).std_error == pytest.approx(expected.se_mean[0], rel=1e-3)
    assert "spline-constant" in [warning.code for warning in snap.warnings]


@pytest.mark.parametrize("order", ["shuffled", "sorted"])
def test_inner_knots_alone_give_patsys_fitted_values_in_any_order(order):
    table = rows(30_000)
    table = table.sort_values("x") if order == "sorted" else table
    formula = "y ~ bs(x, knots=[2, 5, 8])"
    fitted = learned(formula, table).predict_many(table)
    np.testing.assert_allclose(fitted, smf.ols(formula, table).fit().fittedvalues, atol=1e-7)


def test_knots_come_from_the_first_rows_and_later_rows_outside_are_counted():
    table = rows(20_000)
    model = learned("y ~ cr(x, df=5) - 1", table)
    snap, first = model.snapshot(), table.x[:4000]
    found = snap.splines["cr(x, df=5)"]
    np.testing.assert_allclose(found.knots, first.quantile([0.25, 0.5, 0.75]))
    assert found.fixed and found.outside == (~table.x.between(first.min(), first.max())).sum() > 0
    assert f"{found.outside} of 20,000" in str(snap) and "Knots of cr(x, df=5)" in str(snap)
    assert snap.to_dict()["splines"]["cr(x, df=5)"]["knots"] == list(found.knots)
    batch = smf.ols(f"y ~ {written_out(snap, 'cr')} - 1", table).fit()
    np.testing.assert_allclose(model.predict_many(table), batch.fittedvalues, atol=1e-8)


def test_sorted_rows_are_told_of_with_a_formula_that_fits_them():
    table = rows(20_000).sort_values("x")
    (warning,) = (w for w in si.fit("y ~ bs(x, df=8)", table).warnings if w.code == "outside-knots")
    assert "16,000 of 20,000" in warning.message
    again = si.fit("y ~ " + warning.message.partition("Fit again with ")[2][:-1], table)
    assert next(iter(again.splines.values())).outside == 0
    assert again.predict({"x": 8.0}).estimate == pytest.approx(np.sin(8) + 8 / 15, abs=0.1)


@pytest.mark.parametrize("settings", [{}, {"alarms": True}, {"half_life": 2000}, {"cluster": "g"}])
def test_cuts_looks_and_checkpoints_change_nothing(settings, tmp_path):
    table, formula = rows(4600), "won ~ bs(x, df=4) + g"
    whole = learned(formula, table, si.LogisticRegression, **settings)
    model = si.LogisticRegression(formula, **settings)
    for row in table[:30].to_dict("records"):
        model.predict_proba_one(row)
        model.learn_one(row)
    assert not model.snapshot().splines["bs(x, df=4)"].fixed
    model.save(tmp_path / "early")
    model = si.load(tmp_path / "early")
    model.learn_many(table[30:3990])
    model = pickle.loads(pickle.dumps(model))
    for row in table[3990:4010].to_dict("records"):
        model.learn_one(row)
    model.save(tmp_path / "late")
    model = si.load(tmp_path / "late")
    model.learn_many(table[4010:])
    assert model.snapshot().splines == whole.snapshot().splines
    np.testing.assert_allclose(model.snapshot().estimate, whole.snapshot().estimate, rtol=1e-7)


def test_predictions_among_the_first_rows_reflect_every_row():
    table, model = rows(60), si.LinearRegression("y ~ bs(x, df=4)")
    for row in table.to_dict("records"):
        model.learn_one(row)
        latest = model.predict_one({"x": 5.0})
    batch = smf.ols("y ~ bs(x, df=4)", table).fit()
    assert latest == pytest.approx(batch.predict(pd.DataFrame({"x": [5.0]}))[0], abs=1e-8)


@pytest.mark.parametrize(
    ("spline", "cuts"),
    [(GIVEN, [5000]), ("bs(x, df=5)", [1000, 2500, 6000]), ("cr(x, df=3, constraints='center')", [6000])],
)
def test_a_merge_gives_the_fit_of_one_stream(spline, cuts):
    table, formula = rows(9500), f"y ~ {spline} * g"
    parts = [learned(formula, table[a:b]) for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
    merged, whole = si.LinearRegression(formula), learned(formula, table).snapshot()
    for part in parts:
        merged = merged.merge(part)
    assert merged.snapshot().splines == whole.splines
    np.testing.assert_allclose(merged.snapshot().estimate, whole.estimate, atol=1e-8)


def test_a_merge_of_first_rows_keeps_their_labels():
    table, formula = rows(2000), "won ~ bs(x, df=4) + g"
    parts = table[:1000].sort_values("won"), table[1000:].sort_values("won", ascending=False)
    left, right = (learned(formula, part, si.LogisticRegression) for part in parts)
    whole = learned(formula, table, si.LogisticRegression).snapshot()
    np.testing.assert_allclose(left.merge(right).snapshot().estimate, whole.estimate, atol=1e-6)


@pytest.mark.parametrize("order", ["g", "x"])
@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, knots=[3, 6]) * g",
        "bs(x, knots=[3, 6]) * z",
        "cr(x, knots=[3, 6], lower_bound=0, upper_bound=10, constraints='center') + g",
    ],
)
def test_models_with_the_same_curves_merge_whatever_their_first_rows(terms, order):
    table, formula = rows(12_000).sort_values(order), f"y ~ {terms}"
    merged = learned(formula, table[:6000]).merge(learned(formula, table[6000:]))
    fitted = smf.ols(formula, table).fit().fittedvalues
    np.testing.assert_allclose(merged.predict_many(table), fitted, atol=1e-5)


def test_marginal_effects_are_the_curves_average_slope():
    table, formula = rows(2000), "won ~ bs(x, knots=[3, 6], lower_bound=-1, upper_bound=11) + g"
    batch = smf.logit(formula, table.assign(won=1 * (table.won == "yes"))).fit(disp=False)
    above, below = (batch.predict(table.assign(x=table.x + step)).mean() for step in (1e-4, -1e-4))
    found = si.fit(formula, table, "logistic").marginal_effects()["x"]
    assert found.estimate == pytest.approx((above - below) / 2e-4, abs=0.01 * found.std_error)


def test_models_with_knots_of_their_own_refuse_to_merge():
    left, right = (learned("y ~ bs(x, df=5)", rows(4000, seed)) for seed in (0, 1))
    with pytest.raises(MergeError, match=r"as in bs\(x, knots=\["):
        left.merge(right)


def test_shards_share_the_knots_of_the_first_rows():
    import dask.dataframe as dd
    from distributed import Client

    table, formula = rows(15_000), "y ~ bs(x, df=5)"
    frame, whole = dd.from_pandas(table, npartitions=3), si.fit(formula, table)
    with Client(processes=False, n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        snap = si.fit(formula, frame, scheduler=client)
        with pytest.raises(ConfigurationError, match="lower_bound and upper_bound"):
            si.fit(formula, frame, scheduler=client, by="g")
    assert snap.splines == whole.splines
    np.testing.assert_allclose(snap.estimate, whole.estimate, atol=1e-8)


def test_groups_absorbed_effects_and_a_dot():
    table = rows(3000)
    for name, snap in si.fit("y ~ bs(x, df=5)", table, by="g").items():
        batch = smf.ols("y ~ bs(x, df=5)", table[table.g == name]).fit()
        np.testing.assert_allclose(snap.estimate, batch.params, atol=1e-8)
    batch = smf.ols("y ~ bs(x, df=5) + g", table).fit()
    for formula in ("y ~ bs(x, df=5) | g", "y ~ . - x + bs(x, df=5)"):
        snap = si.fit(formula, table[["x", "g", "y"]])
        np.testing.assert_allclose(snap.estimate[-5:], batch.params[-5:], atol=1e-8)


@pytest.mark.parametrize("name", ["bs(x, df=5)", GIVEN])
def test_a_splines_name_tests_all_its_terms(name):
    table = rows(2000)
    snap, batch = si.fit(f"y ~ {name}", table), smf.ols(f"y ~ {name}", table).fit(cov_type="HC0")
    expected = batch.wald_test(np.eye(6)[1:], scalar=True).statistic
    assert snap.wald_test(name).statistic == pytest.approx(expected)
    difference = batch.params.iloc[2] - batch.params.iloc[1]
    assert snap.contrast(f"{name}[1] - {name}[0]").estimate == pytest.approx(difference)


@pytest.mark.parametrize("function", ["bs", "cr"])
@pytest.mark.parametrize("first", [[3.0], [0.0] * 9 + [1.0, 2.0], [1e9, 1e9 + 1], [0.0, 1e-200]])
def test_tied_first_rows_and_a_wild_later_one_keep_the_state_finite(function, first):
    x = np.r_[np.resize(first, 4000), np.linspace(0, 10, 4000), 1e49]
    model = learned(f"y ~ {function}(x, df=6)", {"x": x, "y": np.cos(np.arange(len(x)))})
    assert np.isfinite(model.predict_one({"x": 3.0}))
    assert "outside-knots" in [warning.code for warning in model.snapshot().warnings]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ bs(x)", "needs df"),
        ("y ~ bs(x, df=2)", "from 3 to"),
        ("y ~ bs(x, df=4.5)", "whole number"),
        ("y ~ bs(x, df=4, knots=[1, 2])", "make 5 columns"),
        ("y ~ bs(x, knots=mine)", "list of numbers"),
        ("y ~ bs(x, df=k)", "cannot read your variables"),
        ("y ~ bs(x, knots=[1, 2", "comma or ]"),
        ("y ~ bs(x, knots=[1], lower_bound=2)", "between the bounds"),
        ("y ~ cr(x, df=4, degree=2)", "cr takes df"),
        ("y ~ cr(x, df=4, constraints='centre')", "'center'"),
        ("y ~ log(bs(x, df=4))", "inside another function"),
        ("bs(y, df=4) ~ x", "on the right"),
        ("y ~ bs(x, 400):bs(z, 400)", "more than 20,000"),
    ],
)
def test_a_wrong_call_is_refused_with_its_cause(formula, message):
    with pytest.raises(FormulaError, match=message):
        si.LinearRegression(formula)
