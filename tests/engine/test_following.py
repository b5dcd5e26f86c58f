"""A prediction between two rows takes one step, in C as in Python, and is that of a model given a table."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer._loops import _twins


@pytest.fixture(params=["plain", "compiled"])
def loops(request, monkeypatch):
    if request.param == "plain":
        monkeypatch.setattr(_twins, "_MODULE", None)
    elif _twins._MODULE is None:
        pytest.skip("installed without a C compiler")


def table(count=1200):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.uniform(1, 3, count), "year": rng.integers(2010, 2020, count)})
    frame["g"], frame["shop"] = rng.choice(["q", "p", "r"], count), rng.integers(40, size=count)
    frame["w"] = rng.uniform(0.5, 2, count)
    frame["y"] = rng.poisson(np.exp(np.sin(frame.a) + frame.shop / 40 - (frame.g == "p")))
    return frame.assign(word=np.where(frame.y > 2, "no", "yes"))


MODELS = [
    lambda: si.LinearRegression("y ~ a + year", weights="w"),
    lambda: si.LinearRegression("y ~ log(a) * g + year + I(year ** 2) + offset(w)"),
    lambda: si.LinearRegression("y ~ a + g + C(shop)", weights="w", half_life=1000),
    lambda: si.LinearRegression("y ~ 0 + year:C(shop) + a"),
    lambda: si.LinearRegression("y ~ a + C(shop)", constraints="a = 0"),
    lambda: si.LinearRegression("y ~ bs(a, knots=[2], lower_bound=1.2, upper_bound=2.8) * g"),
    lambda: si.LinearRegression("y ~ cr(a, knots=[2], lower_bound=1.2, upper_bound=2.8) + g - 1"),
    lambda: si.PoissonRegression("y ~ a + g + C(shop) + offset(log(w))", weights="w"),
    lambda: si.LogisticRegression("word ~ a + C(shop) + offset(w)", event="no"),
    lambda: si.NegativeBinomialRegression("y ~ a + C(shop)"),
    lambda: si.HuberRegression("y ~ log(a) + g", weights="w"),
    lambda: si.QuantileRegression("y ~ log(a) + g + offset(w)"),
    lambda: si.MultinomialRegression("g ~ log(a) + word", weights="w"),
]


@pytest.mark.parametrize("make", MODELS)
def test_steps_give_the_predictions_of_a_table(loops, make):
    frame, eager, lazy = table(), make(), make()
    points = frame[:8].assign(a=np.linspace(0.5, 4, 8), shop=[*range(7), 99])
    shares = hasattr(eager, "predict_proba_one")
    eager.learn_many(frame[:1100])
    for row in frame[1100:].to_dict("records"):
        eager.predict_one(row)
        eager.learn_one(row)
    lazy.learn_many(frame)
    expected = np.asarray(lazy.predict_proba_many(points) if shares else lazy.predict_many(points))
    rows = points.to_dict("records")
    found = [
        list(eager.predict_proba_one(row).values()) if shares else eager.predict_one(row) for row in rows
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)
    found = eager.predict_proba_many(points) if shares else eager.predict_many(points)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("make", MODELS)
def test_c_steps_as_python_does(make, monkeypatch):
    """A level comes late, so that steps meet a column that the last solve knew nothing of."""
    frame, found = table(), []
    frame.loc[[1110, 1112, 1120], "g"] = "late"
    for module in (_twins._MODULE, None):
        monkeypatch.setattr(_twins, "_MODULE", module)
        model = make()
        model.learn_many(frame[:1100])
        found.append([])
        for row in frame[1100:1130].to_dict("records"):
            shares = hasattr(model, "predict_proba_one")
            found[-1] += model.predict_proba_one(row).values() if shares else [model.predict_one(row)]
            model.learn_one(row)
    # A level with fewer rows than terms is held by a ridge of 1e-9 alone, which magnifies rounding.
    np.testing.assert_allclose(*found, rtol=1e-4, atol=1e-9)


def test_a_wide_category_is_left_out_of_the_matrix_that_each_row_updates(loops):
    frame, formula = table(), "y ~ a + g + C(shop)"
    model = si.LinearRegression(formula, weights="w")
    model.learn_many(frame[:1030])
    for row in frame[1030:].to_dict("records"):
        model.predict_one(row)
        model.learn_one(row)
    expected = smf.wls(formula, frame, weights=frame.w).fit().predict(frame[:50])
    found = [model.predict_one(row) for row in frame[:50].to_dict("records")]
    np.testing.assert_allclose(found, expected, atol=1e-5)
    assert model._core.predictor._tracker._quadratic.inverse.shape == (4, 4)


@pytest.mark.parametrize(
    "spline",
    ["bs(a, df=6)", "bs(a, df=3, degree=0)", "bs(a, df=7, degree=5)", "cr(a, df=4, constraints='center')"],
)
def test_a_single_row_s_spline_is_a_table_s(loops, spline):
    model = si.LinearRegression(f"y ~ {spline}")
    model.learn_many(table(200))
    (basis,) = model._core._settled().variables.bases
    points = pd.DataFrame({"a": [*basis.knots, *np.linspace(-1, 5, 40), 1e30]})
    found = [model.predict_one(row) for row in points.to_dict("records")]
    np.testing.assert_allclose(found, model.predict_many(points), rtol=1e-9)
