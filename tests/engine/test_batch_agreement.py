"""One pass gives statsmodels' answer."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import streaminfer as si
from tests.engine.reference import MODELS, batch, codes, distance, error_ratios, fitted, named, simulate
from tests.warned import warned

FORMULA = "y ~ a + b + g"
RANDHIE = "lncoins + idp + lpi + fmde + physlm + disea + hlthg + hlthf + hlthp"
GLMS = ["logistic", "poisson", "gamma"]


def assert_close(snap, reference, sparse=None):
    """Every term agrees with the batch fit. The only warning is that the term `sparse` rests on few rows."""
    assert distance(snap, reference) < 0.25
    assert abs(np.median(error_ratios(snap, reference)) - 1) < 0.03
    assert np.abs(error_ratios(snap, reference) - 1).max() < 0.10
    assert warned(snap) == ({"sparse": {sparse}} if sparse else {})


def test_the_main_job(flights):
    snap = fitted("linear", "arr_delay ~ dep_delay + distance + origin", flights).snapshot()
    assert (snap.n, snap.skipped) == (327_346, 9_430)
    assert snap["dep_delay"].estimate == pytest.approx(1.018478, abs=5e-7)
    assert snap["origin[T.LGA]"].estimate == pytest.approx(0.806303, abs=5e-7)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("covariance", ["robust", "classical"])
@pytest.mark.parametrize("n", [40, 2000])
def test_a_short_stream_is_the_batch_fit(kind, covariance, n):
    table = simulate(kind, n)
    snap = fitted(kind, FORMULA, table, covariance=covariance).snapshot()
    reference = batch(kind, FORMULA, table, "HC0" if covariance == "robust" else "nonrobust")
    assert distance(snap, reference) < 1e-5
    np.testing.assert_allclose(error_ratios(snap, reference), 1, atol=1e-5)
    np.testing.assert_allclose(
        [snap[t].lower for t in reference.params.index], reference.conf_int()[0], rtol=1e-4
    )


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("covariance", ["robust", "classical"])
@pytest.mark.parametrize("n", [1500, 30_000])
def test_weights_and_offsets(kind, covariance, n):
    rng = np.random.default_rng(1)
    table = simulate(kind, n).assign(w=rng.uniform(0.2, 3, n), o=rng.normal(0, 0.3, n))
    snap = fitted(kind, FORMULA + " + offset(o)", table, weights="w", covariance=covariance).snapshot()
    shifted = table.assign(y=table.y - table.o) if kind == "linear" else table
    reference = batch(
        kind, FORMULA, shifted, "HC0" if covariance == "robust" else "nonrobust", table.w, table.o
    )
    assert distance(snap, reference) < (1e-5 if n < 2000 or kind == "linear" else 0.05)
    np.testing.assert_allclose(error_ratios(snap, reference), 1, atol=1e-5 if n < 2000 else 0.01)


@pytest.mark.parametrize("order", ["t", "y", "g", "a"])
@pytest.mark.parametrize("formula", ["y ~ a + t + g", "y ~ a + t * g", "y ~ 0 + g + a + t"])
def test_least_squares_is_exact_in_any_order_beside_a_timestamp(order, formula):
    seconds = np.random.default_rng(2).uniform(0, 3600, 20_000).round(3)
    table = simulate("linear", 20_000).assign(t=1.7e9 + seconds)
    reference = batch("linear", formula, table.assign(t=table.t - 1.7e9))
    snap = fitted("linear", formula, table.sort_values(order)).snapshot()
    slopes = [term for term in reference.params.index if term[0] in "at"]
    assert distance(snap, reference, slopes) < 1e-4
    assert np.isfinite(snap.std_error).all()


@pytest.mark.parametrize(
    ("kind", "formula"),
    [
        ("logistic", "late ~ hour + distance + carrier"),
        ("logistic", "very_late ~ hour + distance + origin"),
        ("poisson", "wait ~ hour + distance + carrier"),
        ("gamma", "air_time ~ np.log(distance) + origin"),
    ],
)
def test_glms_on_shuffled_flights(flights, kind, formula):
    table = flights.dropna(subset="arr_delay").sample(100_000, random_state=0)
    table = table.assign(
        late=(table.arr_delay > 15) * 1,
        very_late=(table.arr_delay > 300) * 1,
        wait=table.dep_delay.clip(lower=0),
    )
    sparse = "carrier[T.OO]" if "carrier" in formula else None  # It has 7 of these flights.
    assert_close(fitted(kind, formula, table).snapshot(), batch(kind, formula, table), sparse)


@pytest.mark.parametrize(
    ("kind", "target"), [("linear", "mdvis"), ("poisson", "mdvis"), ("logistic", "seen")]
)
def test_shuffled_randhie(randhie, kind, target):
    table = randhie.assign(seen=(randhie.mdvis > 0) * 1).sample(frac=1, random_state=0)
    formula = f"{target} ~ {RANDHIE}"
    snap = fitted(kind, formula, table).snapshot()
    assert_close(snap, batch(kind, formula, table))


@pytest.mark.parametrize("kind", MODELS)
def test_rare_levels(kind):
    table = simulate(kind, 60_000, seed=3)
    rng = np.random.default_rng(3)
    table.loc[rng.choice(len(table), 12, replace=False), "g"] = "s"
    table.loc[rng.choice(len(table), 60, replace=False), "g"] = "t"
    snap = fitted(kind, FORMULA, table).snapshot()
    assert_close(snap, batch(kind, FORMULA, table), sparse="g[T.s]")


def test_rare_events():
    table = simulate("linear", 150_000, seed=4)
    table["y"] = (np.random.default_rng(4).random(len(table)) < np.exp(-8 + table.a)) * 1
    assert_close(fitted("logistic", FORMULA, table).snapshot(), batch("logistic", FORMULA, table))


@pytest.mark.parametrize("kind", GLMS)
@pytest.mark.parametrize("order", ["a", "g", "y"])
def test_sorted_rows_warn_where_the_fit_moves_and_passes_mend_them(kind, order):
    table = simulate(kind, 40_000, seed=5).sort_values(order, kind="stable")
    formula = "y ~ I(a ** 2) + b + g"
    model, reference = fitted(kind, formula, table), batch(kind, formula, table)
    snap = model.snapshot()
    if order == "g":  # Each level has a term of its own, so the others do not move.
        assert_close(snap, reference)
    else:  # The formula lacks the slope in `a`, so sorting by it moves the fit, as sorting by `y` does.
        assert codes(snap) - {"inexact", "sparse"} == {"drift", "dependence"}
        assert {t for t in snap.terms if distance(snap, reference, [t]) > 0.25} <= named(snap, "inexact")
        assert named(snap, "drift") == set()
        assert "Intercept" in named(snap, "dependence")
    if order == "a":
        assert distance(snap, reference) < 0.5
    for _ in range(4):
        model.refine([table])
    snap = model.snapshot()
    assert snap.n == len(table)
    assert distance(snap, reference) < 0.01
    np.testing.assert_allclose(error_ratios(snap, reference), 1, atol=1e-3)
    assert not {"drift", "inexact"} & codes(snap)


def test_a_pass_over_other_rows_is_refused():
    table = simulate("poisson", 5000)
    model = fitted("poisson", FORMULA, table)
    before = model.snapshot().estimate
    with pytest.raises(si.errors.DataError, match="same rows"):
        model.refine([table[:-1]])
    np.testing.assert_array_equal(model.snapshot().estimate, before)


@pytest.mark.parametrize(
    "terms",
    [
        "g * h",
        "g : h",
        "0 + g : h",
        "0 + g + h",
        "a : g",
        "a * g + b : h",
        "0 + a : g + h",
        "g * h * a",
        "C(k) + flag",
        "C(k, Treatment(reference=10)) : a + a",
        "C(g, Treatment('r')) * h",
        "np.log(b) + I(a ** 2) + a : b",
        "1",
    ],
)
def test_terms_are_named_and_coded_as_statsmodels_does(terms):
    rng = np.random.default_rng(6)
    n = 9000
    table = simulate("linear", n).assign(
        h=rng.choice(["v", "u"], n), k=rng.choice([2, 10, 1], n), flag=rng.random(n) < 0.4
    )
    # The reference levels come last, after the first block has been folded in.
    table = table.sort_values(["g", "h"], ascending=False)
    snap, reference = (
        fitted("linear", f"y ~ {terms}", table).snapshot(),
        batch("linear", f"y ~ {terms}", table),
    )

    def factors(name):
        return frozenset(name.split(":"))

    ours = {factors(term): term for term in snap.terms}
    assert set(ours) == set(map(factors, reference.params.index))
    for term, value in reference.params.items():
        assert abs(snap[ours[factors(term)]].estimate - value) < 1e-6 * reference.bse[term]


@pytest.mark.parametrize("kind", ["linear", "poisson"])
def test_a_category_with_hundreds_of_levels(kind):
    table = simulate(kind, 20_000, seed=7)
    table["site"] = pd.Series(np.random.default_rng(7).integers(0, 120, len(table))).map("s{:03}".format)
    formula = "y ~ a + site"
    model, reference = fitted(kind, formula, table), batch(kind, formula, table)
    assert_close(model.snapshot(), reference)
    np.testing.assert_allclose(model.predict_many(table[:50]), reference.predict(table[:50]), atol=0.05)


@pytest.mark.parametrize("source", ["flights", "randhie"])
def test_huber_agrees_with_rlm(flights, randhie, source):
    table, formula = {
        "flights": (
            flights.dropna(subset="arr_delay").sample(60_000, random_state=0),
            "arr_delay ~ dep_delay + distance + origin",
        ),
        "randhie": (randhie.sample(frac=1, random_state=0), f"mdvis ~ {RANDHIE}"),
    }[source]
    model = si.HuberRegression(formula)
    model.learn_many(table)
    assert distance(model.snapshot(), smf.rlm(formula, table).fit()) < 0.25


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.9])
def test_quantiles_agree_with_quantreg(quantile):
    table = simulate("linear", 20_000, seed=8)
    model = si.QuantileRegression(FORMULA, quantile=quantile)
    model.learn_many(table)
    # Smoothing moves the estimate from the unsmoothed one by a fraction of a standard error.
    assert distance(model.snapshot(), smf.quantreg(FORMULA, table).fit(q=quantile)) < 0.75


def test_a_quantile_of_whole_minutes_warns_of_ties(flights):
    model = si.QuantileRegression("arr_delay ~ 1")
    model.learn_many(flights.sample(50_000, random_state=0))
    snap = model.snapshot()
    assert "ties" in codes(snap)
    assert abs(snap["Intercept"].estimate - flights.arr_delay.median()) < 0.5
