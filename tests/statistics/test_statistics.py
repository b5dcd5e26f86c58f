"""The statistics of a fit and the joint tests, against statsmodels."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import streaminfer as si

FAMILIES = {
    "bought": (si.LogisticRegression, sm.families.Binomial()),
    "visits": (si.PoissonRegression, sm.families.Poisson()),
    "cost": (si.GammaRegression, sm.families.Gamma(sm.families.links.Log())),
}


def table(n, seed=0):
    rng = np.random.default_rng(seed)
    x, z, g = rng.normal(size=n), rng.uniform(1, 9, n), rng.integers(4, size=n)
    exposure = rng.uniform(0.5, 3, n)
    eta = 0.5 * x - 0.1 * z + 0.2 * g
    return pd.DataFrame(
        {
            "x": x,
            "twice": 2 * x,
            "one": 1.0,
            "z": z,
            "g": np.array(list("abcd"))[g],
            "h": rng.choice(list("uvw"), n),
            "w": rng.uniform(0.3, 4, n),
            "exposure": exposure,
            "y": 1000 + eta + rng.normal(size=n),
            "bought": 1 * (rng.random(n) < 1 / (1 + np.exp(-eta))),
            "visits": rng.poisson(exposure * np.exp(eta)),
            "cost": rng.gamma(2, np.exp(eta) / 2),
        }
    )


def learned(model, rows):
    model.learn_many(rows)
    return model


def of_least_squares(fit):
    return {
        "r2": fit.rsquared,
        "adj_r2": fit.rsquared_adj,
        "rmse": np.sqrt(fit.mse_resid),
        "deviance": fit.ssr,
        "log_likelihood": fit.llf,
        "aic": fit.aic,
        "bic": fit.bic,
        "df_model": fit.df_model,
        "df_resid": fit.df_resid,
    }


def assert_is_glm(found, fit, tolerance):
    assert not found.left_out
    assert found["log_likelihood"] == pytest.approx(fit.llf, abs=tolerance)
    sums = [found[name] for name in ("deviance", "aic", "bic")]
    assert sums == pytest.approx([fit.deviance, fit.aic, fit.bic_llf], abs=2 * tolerance)
    assert found["null_deviance"] == pytest.approx(fit.null_deviance, rel=1e-7)
    shares = [found["pseudo_r2"], found["cox_snell_r2"]]
    assert shares == pytest.approx([fit.pseudo_rsquared("mcf"), fit.pseudo_rsquared("cs")], abs=1e-4)


@pytest.mark.parametrize("n", [40, 13_000])
@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("terms", ["x + z * g", "0 + x + z", "0 + g + x", "0 + one + x", "x + twice + g"])
def test_least_squares(terms, weights, n):
    rows = table(n)
    found = learned(si.LinearRegression(f"y ~ {terms}", weights=weights), rows).snapshot().statistics
    fit = smf.wls(f"y ~ {terms}", rows, weights=rows[weights] if weights else 1.0).fit()
    assert dict(found) == pytest.approx(of_least_squares(fit), rel=1e-9)


def test_rows_without_weight_do_not_count():
    rows = table(9000).assign(w=lambda rows: rows.w * (rows.z > 3))
    found = learned(si.LinearRegression("y ~ x", weights="w"), rows).snapshot().statistics
    used = rows[rows.w > 0]
    assert dict(found) == pytest.approx(
        of_least_squares(smf.wls("y ~ x", used, weights=used.w).fit()), rel=1e-9
    )


@pytest.mark.parametrize(("n", "tolerance"), [(300, 1e-5), (30_000, 0.5)])
@pytest.mark.parametrize("more", [False, True])
@pytest.mark.parametrize("target", FAMILIES)
def test_likelihoods_with_weights_and_offsets(target, more, n, tolerance):
    rows, (kind, family), formula = table(n), FAMILIES[target], f"{target} ~ x + z + g"
    model = kind(formula + " + offset(log(exposure))" * more, weights="w" if more else None)
    options = {"var_weights": rows.w, "offset": np.log(rows.exposure)} if more else {}
    fit = smf.glm(formula, rows, family=family, **options).fit(tol=1e-12)
    assert_is_glm(learned(model, rows).snapshot().statistics, fit, tolerance)


@pytest.mark.parametrize("target", FAMILIES)
def test_merges_and_checkpoints(target, tmp_path):
    rows, (kind, family) = table(20_000), FAMILIES[target]
    formula = f"{target} ~ x + g"
    sides = [learned(kind(formula + " + offset(log(exposure))"), part) for part in (rows[:9000], rows[9000:])]
    sides[0].save(tmp_path / "left")
    found = si.load(tmp_path / "left").merge(sides[1]).snapshot().statistics
    assert_is_glm(found, smf.glm(formula, rows, family=family, offset=np.log(rows.exposure)).fit(), 0.5)


def test_a_merge_of_labels_that_came_in_the_other_order():
    rows = table(20_000)
    rows["label"] = np.where(rows.bought, "kept", "gone")
    rows.loc[[0, 9000], ["label", "bought"]] = [["kept", 1], ["gone", 0]]
    formula = "label ~ x + g + offset(log(exposure))"
    left, right = (learned(si.LogisticRegression(formula), part) for part in (rows[:9000], rows[9000:]))
    fit = smf.glm("bought ~ x + g", rows, family=sm.families.Binomial(), offset=np.log(rows.exposure)).fit()
    assert_is_glm(left.merge(right).snapshot().statistics, fit, 0.5)


def test_sorted_rows_are_marked_until_further_passes():
    rows = table(40_000).sort_values("visits")
    fit = smf.glm("visits ~ x + z + g", rows, family=sm.families.Poisson()).fit()
    once = si.fit("visits ~ x + z + g", rows, model="poisson", passes=1)
    assert "log_likelihood" not in once.statistics
    assert "Left out: " in once.summary()
    assert "passes" in once.to_dict()["statistics_left_out"]["aic"]
    with pytest.raises(KeyError, match="passes"):
        once.statistics["aic"]
    assert_is_glm(si.fit("visits ~ x + z + g", rows, model="poisson", passes=5).statistics, fit, 0.01)


@pytest.mark.filterwarnings("ignore")
def test_a_separated_level_counts_as_a_parameter():
    rows = table(12_000)
    rows.loc[::400, ["g", "bought"]] = ["e", 0]
    found = learned(si.LogisticRegression("bought ~ x + g"), rows).snapshot().statistics
    assert_is_glm(found, smf.glm("bought ~ x + g", rows, family=sm.families.Binomial()).fit(), 0.5)


@pytest.mark.parametrize("absorbed", ["user", "user + day", "user + town"])
def test_absorbed_effects(absorbed):
    rng = np.random.default_rng(1)
    rows = table(5000).assign(user=rng.integers(60, size=5000), day=rng.integers(7, size=5000))
    rows.loc[17, "user"] = 99  # A singleton.
    rows = rows.assign(town=rows.user // 10, y=rows.y + np.sin(rows.user))
    found = learned(si.LinearRegression(f"y ~ x + z | {absorbed}", weights="w"), rows).snapshot().statistics
    dummies = " + ".join(f"C({column})" for column in absorbed.split(" + "))
    fit, alone = (smf.wls(f"y ~ {terms}{dummies}", rows, weights=rows.w).fit() for terms in ("x + z + ", ""))
    assert dict(found) == pytest.approx(
        of_least_squares(fit) | {"within_r2": 1 - fit.ssr / alone.ssr}, rel=1e-9
    )


def test_instruments_have_no_likelihood():
    rows = table(5000).assign(price=lambda rows: rows.x + rows.z)
    snap = learned(si.LinearRegression("y ~ 1 | price ~ z"), rows).snapshot()
    residuals = rows.y - snap["Intercept"].estimate - snap["price"].estimate * rows.price
    assert snap.statistics["r2"] == pytest.approx(1 - residuals.var() / rows.y.var(), rel=1e-9)
    assert "aic" not in snap.statistics


def test_an_equality_saves_a_parameter():
    rows = table(9000)
    found = learned(si.LinearRegression("y ~ x + z", constraints="x = -z"), rows).snapshot().statistics
    assert dict(found) == pytest.approx(of_least_squares(smf.ols("y ~ I(x - z)", rows).fit()), rel=1e-9)


def test_another_method_is_judged_at_its_own_estimate():
    rows = table(9000)
    snap = learned(si.LinearRegression("y ~ x", method="proxpr"), rows).snapshot()
    residuals = rows.y - snap["Intercept"].estimate - snap["x"].estimate * rows.x
    assert snap.statistics["deviance"] == pytest.approx(residuals @ residuals, rel=1e-9)


def test_forgetting_keeps_the_shares_and_drops_the_sums():
    rows = table(9000)
    weights = 0.5 ** (np.arange(9000)[::-1] / 700)
    found = learned(si.LinearRegression("y ~ x", half_life=700), rows).snapshot().statistics
    fit = smf.wls("y ~ x", rows, weights=weights).fit()
    assert dict(found) == pytest.approx(
        {"r2": fit.rsquared, "rmse": np.sqrt(fit.ssr / weights.sum())}, rel=1e-3
    )
    found = learned(si.LogisticRegression("bought ~ x", half_life=700), rows).snapshot().statistics
    fit = smf.glm("bought ~ x", rows, family=sm.families.Binomial(), var_weights=weights).fit()
    assert dict(found) == pytest.approx({"pseudo_r2": fit.pseudo_rsquared("mcf")}, abs=1e-3)


def test_what_has_no_statistics():
    assert not si.LinearRegression("y ~ x").snapshot().statistics
    assert not learned(si.QuantileRegression("y ~ x"), table(200)).snapshot().statistics
    assert "r2" not in learned(si.LinearRegression("one ~ x"), table(9000)).snapshot().statistics
    assert "aic" not in learned(si.LinearRegression("y ~ x"), table(2)).snapshot().statistics


def test_groups_have_their_own():
    rows = table(900)
    for group, snap in learned(si.Grouped(si.LinearRegression("y ~ x"), by="h"), rows).snapshot().items():
        assert snap.statistics["r2"] == pytest.approx(smf.ols("y ~ x", rows[rows.h == group]).fit().rsquared)


def test_joint_tests():
    rows = table(6000).assign(many=np.arange(6000) % 120)
    formula = "y ~ x * g + h + C(many)"
    tests = learned(si.LinearRegression(formula), rows).snapshot().joint_tests
    wanted = smf.ols(formula, rows).fit(cov_type="HC0").wald_test_terms(scalar=True).table
    assert set(tests) == {"g", "h", "C(many)", "x:g"}
    for name, test in tests.items():
        assert [test.statistic, test.p_value, test.df] == pytest.approx(wanted.loc[name].tolist(), rel=1e-7)


def test_a_joint_test_leaves_out_a_level_without_an_interval():
    rows = table(500)
    rows.loc[3, "g"] = "e"
    snap = learned(si.LinearRegression("y ~ g"), rows).snapshot()
    assert snap.joint_tests["g"].hypotheses == ("g[T.b]", "g[T.c]", "g[T.d]")
    assert snap.joint_tests["g"].statistic == pytest.approx(
        snap.wald_test("g[T.b], g[T.c], g[T.d]").statistic
    )


def test_the_summary_and_the_json():
    snap = pickle.loads(pickle.dumps(learned(si.LinearRegression("y ~ x + g"), table(500)).snapshot()))
    summary, data = snap.summary(), json.loads(json.dumps(snap.to_dict(), allow_nan=False))
    assert summary.startswith(str(snap)) and repr(summary) == summary
    assert f"{snap.statistics['r2']:.6f}" in summary and "<td" in summary._repr_html_()
    assert data["statistics"] == dict(snap.statistics)
    assert [(test["term"], test["df"]) for test in data["joint_tests"]] == [("g", 3)]
