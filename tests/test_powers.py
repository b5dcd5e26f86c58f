"""Raw powers and products give the fit of their centred forms."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import streaminfer as si

CUBIC = "t + x + I(x**2) + I(x**3)"
FORMULAS = [
    CUBIC,
    "t + g*(x + I(x**2))",
    "t + x*z",
    "t + x + z + I(x*z)",
    "t + g*x*z",
    "t + 0 + g + g:x + g:np.square(x)",
    "t + I(x**3 / 100) + I(x*(x - 1)) + I(x / 4)",
    "t + (x + I(x^2))*z",
]
ORIGINS = {"years": (2015.0, 1e5), "timestamps": (1.7e9, -3e8)}
MODELS = {
    "linear": (si.LinearRegression, "y"),
    "logistic": (si.LogisticRegression, "event"),
    "poisson": (si.PoissonRegression, "count"),
    "gamma": (si.GammaRegression, "size"),
    "huber": (si.HuberRegression, "y"),
    "quantile": (si.QuantileRegression, "y"),
}


def tables(n=1500, origin="timestamps"):
    """The same rows about zero, and far from it."""
    rng = np.random.default_rng(0)
    x, z, t = rng.integers(-8, 9, n) * 1.0, rng.integers(-20, 21, n) / 4, rng.normal(size=n)
    eta = 0.3 * t - 0.02 * x**2 + 0.001 * x**3 + 0.02 * x * z
    near = pd.DataFrame(
        {"x": x, "z": z, "t": t, "g": rng.choice(list("cab"), n), "y": eta + rng.normal(size=n)}
    )
    near = near.assign(
        event=rng.logistic(size=n) < eta, count=rng.poisson(np.exp(eta)), size=rng.gamma(2, np.exp(eta))
    )
    return near, near.assign(x=x + ORIGINS[origin][0], z=z + ORIGINS[origin][1])


def learned(model, rows):
    model.learn_many(rows)
    return model


def assert_alike(centred, raw, near, far, tolerance=1e-6):
    want, got = centred.snapshot(), raw.snapshot()
    assert [w.code for w in got.warnings] == [w.code for w in want.warnings]
    pairs = [(want[term], got[term]) for term in ("t", want.terms[-1]) if "/ 4" not in term]
    pairs += [(want.predict(near.iloc[i].to_dict()), got.predict(far.iloc[i].to_dict())) for i in range(4)]
    for a, b in pairs:
        assert b.estimate == pytest.approx(a.estimate, abs=tolerance * a.std_error)
        assert b.std_error == pytest.approx(a.std_error, rel=tolerance)


@pytest.mark.parametrize("origin", ORIGINS)
@pytest.mark.parametrize("terms", FORMULAS)
def test_least_squares_is_that_of_statsmodels_on_centred_columns(terms, origin):
    near, far = tables(origin=origin)
    model = learned(si.LinearRegression(f"y ~ {terms}"), far)
    batch = smf.ols(f"y ~ {terms}".replace("^", "**"), near).fit(cov_type="HC0")
    snap, want = model.snapshot(), batch.get_prediction(near[:5])
    assert not snap.warnings
    assert snap["t"].std_error == pytest.approx(batch.bse["t"], rel=1e-9)
    rows = far[:5].to_dict("records")
    assert [snap.predict(row).estimate for row in rows] == pytest.approx(want.predicted_mean, abs=1e-9)
    assert [snap.predict(row).std_error for row in rows] == pytest.approx(want.se_mean, rel=1e-9)
    assert [model.predict_one(row) for row in rows] == pytest.approx(want.predicted_mean, abs=1e-6)
    assert model.predict_many(far[:5]).to_numpy() == pytest.approx(want.predicted_mean, abs=1e-6)


@pytest.mark.parametrize(
    "terms",
    [
        *FORMULAS,
        "x + I(x**3)",
        "x + x:z",
        "0 + x*z",
        "x + I(x**2) + g:x + g:I(x**2)",
        "g*x + I(x**2) + z + g:x:z",
        "np.log(x) + I(np.log(x)**2)",
        "I(10 - x) + I((x - 9)**2)",
        "I(x + z) + I((x + z)**2) + I(x**2 + z**2)",
    ],
)
def test_the_reported_terms_are_the_raw_ones_whichever_lower_terms_are_there(terms):
    near = tables()[0]
    rows = near.assign(x=near.x + 12, z=near.z - 9)
    snap = learned(si.LinearRegression(f"y ~ {terms}"), rows).snapshot()
    batch = smf.ols(f"y ~ {terms}".replace("^", "**"), rows).fit(cov_type="HC0")
    assert np.sort(snap.estimate) == pytest.approx(np.sort(batch.params), rel=1e-6)
    assert np.sort(snap.std_error) == pytest.approx(np.sort(batch.bse), rel=1e-6)


@pytest.mark.parametrize("name", MODELS)
def test_every_family(name):
    (kind, target), (near, far) = MODELS[name], tables(9000)
    centred, raw = (learned(kind(f"{target} ~ {CUBIC}"), rows) for rows in (near, far))
    assert_alike(centred, raw, near, far, 0.02)
    predict = (lambda row: raw.predict_proba_one(row)[True]) if name == "logistic" else raw.predict_one
    want = raw.snapshot().predict(row := far.iloc[0].to_dict())
    assert predict(row) == pytest.approx(want.estimate, abs=0.3 * want.std_error)


@pytest.mark.parametrize("terms", [CUBIC, "t + g*x*z", "t + g*(x + I(x**2))"])
def test_shards_with_other_centres_and_first_levels_merge(terms):
    near, far = (rows.sort_values("x", kind="stable") for rows in tables())
    shards = [learned(si.LinearRegression(f"y ~ {terms}"), far[k : k + 500]) for k in (1000, 0, 500)]
    merged = shards[0].merge(shards[1].merge(shards[2]))
    want = smf.ols(f"y ~ {terms}", near).fit(cov_type="HC0").get_prediction(near[:1])
    got = merged.snapshot().predict(far.iloc[0].to_dict())
    assert (got.estimate, got.std_error) == pytest.approx((want.predicted_mean[0], want.se_mean[0]), rel=1e-6)


def test_a_contrast_gives_the_slope_at_a_year():
    near, far = tables(origin="years")
    got = learned(si.LinearRegression(f"y ~ {CUBIC}"), far).snapshot()
    got = got.contrast({"x": 1, "I(x ** 2)": 2 * 2015, "I(x ** 3)": 3 * 2015**2})
    batch = smf.ols(f"y ~ {CUBIC}", near).fit(cov_type="HC0")
    assert (got.estimate, got.std_error) == pytest.approx((batch.params["x"], batch.bse["x"]), rel=1e-7)


@pytest.mark.parametrize(
    ("centred", "raw"),
    [("I(x ** 2) >= -0.01", "I(x ** 2) >= -0.01"), ("x = 0", "x + 4030 * I(x ** 2) = 0")],
)
def test_constraints(centred, raw):
    near, far = tables(origin="years")
    models = [
        learned(si.PoissonRegression("count ~ x + I(x**2) + t", constraints=text), rows)
        for text, rows in ((centred, near), (raw, far))
    ]
    assert_alike(*models, near, far, 1e-3)


def test_a_level_of_one_row_leaves_the_other_predictions_their_intervals():
    near, far = (rows.assign(g=np.where(rows.index == 9, "d", rows.g)) for rows in tables())
    models = [learned(si.LinearRegression(f"y ~ g + {CUBIC}"), rows) for rows in (near, far)]
    assert_alike(*models, near, far)


def test_a_square_written_twice_is_unidentified_and_the_rest_stands():
    near, far = tables(origin="years")
    snap = learned(si.LinearRegression("y ~ x + I(x**2) + I(x*x) + t"), far).snapshot()
    assert [w.terms for w in snap.warnings] == [("I(x ** 2)", "I(x * x)")]
    assert snap["t"].estimate == pytest.approx(smf.ols("y ~ x + I(x**2) + t", near).fit().params["t"])


def test_a_checkpoint_keeps_the_centres(tmp_path):
    far = tables(9000)[1]
    model = learned(si.LogisticRegression(f"event ~ g*({CUBIC})"), far[:5000])
    model.save(tmp_path / "model")
    resumed = learned(si.load(tmp_path / "model"), far[5000:])
    assert np.array_equal(resumed.snapshot().estimate, learned(model, far[5000:]).snapshot().estimate)
