"""Average marginal effects, against statsmodels and against averages over all the rows."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer.errors import ConfigurationError
from streaminfer.features._arithmetic import FUNCTIONS, arity
from streaminfer.features._derivatives import derivative
from streaminfer.features._formula import parse_formula
from tests.statistics.test_statistics import learned, table
from tests.tables import randhie


def over_all_rows(model, rows, term, weights=None):
    """The effect by predictions on every row: no sample, and none of the effects' own code."""

    def mean(**changes):
        changed = rows.assign(**changes)
        binary = isinstance(model, si.LogisticRegression)
        values = model.predict_proba_many(changed).iloc[:, 1] if binary else model.predict_many(changed)
        return np.average(values, weights=weights)

    column, _, level = term.removesuffix("]").partition("[T.")
    if level:
        return mean(**{column: level}) - mean(**{column: min(rows[column])})
    return (mean(**{column: rows[column] + 1e-5}) - mean(**{column: rows[column] - 1e-5})) / 2e-5


def assert_is_the_average(model, rows, tolerance, weights=None):
    effects = model.snapshot().marginal_effects()
    for row in effects:
        wanted = over_all_rows(model, rows, row.term, weights)
        assert abs(row.estimate - wanted) < tolerance * row.std_error < np.inf, row
    return effects


@pytest.mark.parametrize(
    ("reference", "model"),
    [
        (smf.logit, si.LogisticRegression("I(mdvis > 0) ~ lncoins + idp + lpi + disea + hlthp")),
        (
            smf.probit,
            si.LogisticRegression("I(mdvis > 0) ~ lncoins + idp + lpi + disea + hlthp", link="probit"),
        ),
        (smf.poisson, si.PoissonRegression("mdvis ~ lncoins + idp + lpi + disea + hlthp")),
    ],
)
def test_get_margeff_on_a_real_table(reference, model):
    rows = randhie().sample(frac=1, random_state=0)
    formula = model.formula.replace("I(mdvis > 0)", "I(1 * (mdvis > 0))")
    wanted = reference(formula, rows).fit(disp=0, cov_type="HC0").get_margeff()
    effects = learned(model.clone(), rows).snapshot().marginal_effects()
    assert effects.terms == ("lncoins", "idp", "lpi", "disea", "hlthp")
    assert (np.abs(effects.estimate - wanted.margeff) < 0.1 * wanted.margeff_se).all()
    np.testing.assert_allclose(effects.std_error, wanted.margeff_se, rtol=0.03)


def test_a_category_is_a_difference():
    rows = table(800).assign(high=lambda rows: rows.z > 5, tall=lambda rows: 1 * (rows.z > 5))
    wanted = smf.logit("bought ~ x + tall", rows).fit(disp=0, cov_type="HC0").get_margeff(dummy=True)
    for formula, term in [
        ("high", "high[T.True]"),
        ("C(tall)", "C(tall)[T.1]"),
        ("I(z > 5)", "I(z > 5)[T.True]"),
    ]:
        effects = (
            learned(si.LogisticRegression(f"bought ~ x + {formula}"), rows).snapshot().marginal_effects()
        )
        assert effects.terms == ("x", term)
        np.testing.assert_allclose(
            [effects.estimate, effects.std_error], [wanted.margeff, wanted.margeff_se], 1e-5
        )


@pytest.mark.parametrize(("n", "tolerance"), [(900, 0.05), (40_000, 0.25)])  # Predictions have a faint ridge.
@pytest.mark.parametrize(
    "model",
    [
        si.LinearRegression("y ~ log(z) + x"),
        si.LinearRegression("y ~ 0 + g * z + I(z ** 2) + x:z"),
        si.LogisticRegression("bought ~ x * g + sqrt(z) + I(x / z)"),
        si.LogisticRegression("bought ~ bs(z, df=5) * h + cr(x, df=4, constraints='center')"),
        si.LogisticRegression("bought ~ x + log(z) + g", link="cloglog"),
        si.PoissonRegression("visits ~ x + log(z) * g + offset(log(exposure))", weights="w"),
        si.GammaRegression("cost ~ x + maximum(z - 4, 0) + g"),
    ],
    ids=lambda model: model.formula,
)
def test_through_transforms_interactions_and_splines(model, n, tolerance):
    rows = table(n)
    assert_is_the_average(learned(model.clone(), rows), rows, tolerance, rows.w if model.weights else None)


@pytest.mark.parametrize("text", [*FUNCTIONS, "a / b", "a ** b", "b ** a", "a % b", "a * (a > b) - a"])
def test_each_derivative(text):
    if text in FUNCTIONS:
        text = f"{text}({', '.join(['a', 'b', '2'][: arity(text)])})".replace(
            "where(a", "where(a > 1"
        ).replace(", 2)", ", 2 + a / 9)")
    ((factor,),) = parse_formula(f"y ~ I({text})").terms
    a, b = np.array([0.3, 1.4, 2.6]), np.array([0.7, 0.9, 1.1])
    wanted = (factor.compute({"a": a + 1e-6, "b": b}) - factor.compute({"a": a - 1e-6, "b": b})) / 2e-6
    found = derivative(factor, "a", {"a": a, "b": b})
    np.testing.assert_allclose(0.0 if found is None else found, wanted, atol=1e-6)


def test_rows_one_by_one_checkpoints_and_merges(tmp_path):
    rows = table(24_000).assign(bought=lambda rows: np.where(rows.bought, "kept", "gone"))
    rows.loc[[0, 12_000], "bought"] = ["kept", "gone"]
    rows.loc[20_000::100, "g"] = "late"
    left, right = (si.LogisticRegression("bought ~ x + log(z) + g") for _ in range(2))
    for row in rows[:300].to_dict("records"):
        left.learn_one(row)
    left.save(tmp_path / "left")
    left = learned(si.load(tmp_path / "left"), rows[300:12_000])
    at_once = learned(right.clone(), rows[:12_000]).snapshot().marginal_effects()
    np.testing.assert_allclose(left.snapshot().marginal_effects().estimate, at_once.estimate, rtol=1e-9)
    assert "g[T.late]" in assert_is_the_average(left.merge(learned(right, rows[12_000:])), rows, 0.25)


def test_forgetting_averages_over_recent_rows():
    rows = table(20_000).assign(x=lambda rows: rows.x + np.linspace(0, 3, 20_000))
    model = learned(si.LinearRegression("cost ~ x * z", half_life=2000), rows)
    assert_is_the_average(model, rows, 0.1, 0.5 ** (np.arange(20_000)[::-1] / 2000))


@pytest.mark.parametrize("formula", ["y ~ x + z", "y ~ x + g", "y ~ x + g | h", "y ~ g | x ~ z"])
def test_in_a_plain_linear_model_they_are_the_coefficients(formula):
    snap = learned(si.LinearRegression(formula), table(9000)).snapshot()
    assert set(snap.marginal_effects()) == {row for row in snap if row.term != "Intercept"}


def test_a_column_far_from_zero():
    rows = table(3000).assign(t=lambda rows: 1.7e9 + 1000 * rows.z)
    far, near = (learned(si.LogisticRegression(f"bought ~ {c} * x + I({c} ** 2)"), rows) for c in "tz")
    far, near = far.snapshot().marginal_effects()["t"], near.snapshot().marginal_effects()["z"]
    assert [1000 * far.estimate, 1000 * far.std_error] == pytest.approx(
        [near.estimate, near.std_error], rel=1e-4
    )


@pytest.mark.filterwarnings("ignore")
def test_a_separated_level_costs_only_its_own_effect():
    rows = table(1500)
    rows.loc[::50, ["g", "bought"]] = ["e", 0]
    effects = learned(si.LogisticRegression("bought ~ x + g"), rows).snapshot().marginal_effects()
    wanted = smf.glm("bought ~ x + g", rows, family=sm.families.Binomial()).fit(cov_type="HC0").get_margeff()
    assert effects["x"].estimate == pytest.approx(wanted.margeff[-1], rel=1e-4)
    assert np.isfinite(effects["g[T.b]"].upper) and not np.isfinite(effects["g[T.e]"].upper)


def test_a_level_of_one_row_costs_only_its_own_interval():
    rows = table(500)
    rows.loc[3, "g"] = "e"
    effects = learned(si.GammaRegression("cost ~ x + g"), rows).snapshot().marginal_effects()
    assert np.isfinite(effects.upper).tolist() == [True, True, True, True, False]


def test_a_derivative_that_is_infinite_is_told():
    rows = table(500).assign(z=lambda rows: np.floor(rows.z - 1))
    effects = learned(si.LinearRegression("y ~ x + sqrt(z)"), rows).snapshot().marginal_effects()
    assert np.isnan(effects["z"].estimate) and np.isfinite(effects["x"].upper)
    assert [(warning.code, warning.terms) for warning in effects.warnings] == [("marginal-effects", ("z",))]


def test_the_interval_allows_for_the_sample():
    """With next to no noise, the error of averaging over a sample is nearly all the error there is."""
    misses = []
    for seed in range(20):
        x, z, noise = np.random.default_rng(seed).uniform(1, 3, (3, 12_000))
        rows = pd.DataFrame({"x": x, "z": z, "y": np.log(x) * z + 1e-4 * noise})
        effects = learned(si.LinearRegression("y ~ log(x):z"), rows).snapshot().marginal_effects()
        misses.append((effects["x"].estimate - np.mean(z / x)) / effects["x"].std_error)
        assert effects.warnings[-1].terms == ("x",)
    # The root mean square of 20 normals has a standard deviation of 0.16.
    assert 0.5 < np.sqrt(np.mean(np.square(misses))) < 1.5


def test_a_transform_in_an_interaction_is_averaged_over_all_rows():
    x, z, noise = np.random.default_rng(0).uniform(1, 3, (3, 12_000))
    rows = pd.DataFrame({"x": x, "z": z, "y": np.log(x) * z + noise})
    snap = learned(si.LinearRegression("y ~ log(x) * z"), rows).snapshot()
    slopes = (snap["log(x)"].estimate + snap["log(x):z"].estimate * z) / x
    assert snap.marginal_effects()["x"].estimate == pytest.approx(slopes.mean(), rel=1e-9)


def test_shown_in_every_snapshot():
    model = learned(si.LogisticRegression("bought ~ x + h", marginal_effects=True), table(500))
    snap = pickle.loads(pickle.dumps(model.snapshot()))
    assert snap.effects.terms == ("marginal x", "marginal h[T.v]", "marginal h[T.w]")
    shown = json.loads(json.dumps(snap.to_dict()))["marginal_effects"]
    assert [row["estimate"] for row in shown] == snap.marginal_effects().estimate.tolist()


def test_without_rows_or_without_a_regression():
    assert si.LogisticRegression("bought ~ x").snapshot().marginal_effects().terms == ()
    mean = learned(si.MEstimator(si.Loss(lambda theta, z: theta - z), start=[0.0]), [1.0, 2.0, 4.0])
    with pytest.raises(ConfigurationError, match="Only a regression"):
        mean.snapshot().marginal_effects()
