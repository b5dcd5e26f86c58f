"""proxrm and proxpr with no tuning, on raw and awkward data, against batch fits."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.signal import lfilter
from scipy.special import expit

import streaminfer as si
from streaminfer.methods import ProxPR, ProxRM
from tests.warned import warned

ROWS = 12_000
both = pytest.mark.parametrize("method", ["proxrm", "proxpr"])
all_four = pytest.mark.parametrize(
    "method", ["proxrm", "proxpr", ProxRM(3, 0.6, False), ProxPR(3, 0.6, False)], ids=str
)


def fitted(estimator, formula, table, offset=None, **settings):
    model = estimator(formula, **settings)
    model.learn_many(table, offset=offset)
    return model.snapshot()


def assert_near(snapshot, batch, distance=0.3, spread=0.05):
    for term in batch.params.index:
        assert abs(snapshot[term].estimate - batch.params[term]) < distance * batch.bse[term], term
        assert snapshot[term].std_error == pytest.approx(batch.bse[term], rel=spread), term


def simulate(seed=0, rows=ROWS):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"a": rng.normal(size=rows), "b": rng.normal(size=rows)})
    return rng, table.assign(y=1 + table.a + rng.normal(size=rows))


@both
@pytest.mark.parametrize(
    ("estimator", "family", "target"),
    [
        (si.LinearRegression, sm.families.Gaussian(), "mdvis"),
        (si.LogisticRegression, sm.families.Binomial(), "visited"),
        (si.PoissonRegression, sm.families.Poisson(), "mdvis"),
    ],
)
def test_raw_randhie_is_near_the_batch_fit(randhie, method, estimator, family, target):
    table = randhie.sample(frac=1, random_state=0).assign(visited=lambda t: 1 * (t.mdvis > 0))
    formula = f"{target} ~ lncoins + idp + lpi + fmde + physlm + disea + hlthg"
    snapshot = fitted(estimator, formula, table, method=method)
    assert_near(snapshot, smf.glm(formula, table, family=family).fit(cov_type="HC0"))
    assert not snapshot.warnings


@both
def test_huber_agrees_with_rlm(flights, method):
    table, formula = flights.sample(20_000, random_state=0), "arr_delay ~ dep_delay + distance + origin"
    snapshot = fitted(si.HuberRegression, formula, table, method=method)
    # RLM's standard errors assume the same noise everywhere, so they are only roughly ours.
    assert_near(snapshot, smf.rlm(formula, table).fit(), distance=0.25, spread=0.5)


@both
def test_a_far_quantile_is_near_the_sample_quantile(method):
    y = np.random.default_rng(0).normal(size=100_000)
    result = fitted(si.QuantileRegression, "y ~ 1", {"y": y}, quantile=0.99, method=method)["Intercept"]
    error = np.sqrt(0.99 * 0.01 / len(y)) / 0.026652  # The normal density at that quantile.
    assert abs(result.estimate - np.quantile(y, 0.99)) < 0.6 * error
    assert result.std_error == pytest.approx(error, rel=0.15)


@both
def test_ties_are_warned(flights, method):
    table = flights.sample(10_000, random_state=0)
    snapshot = fitted(si.QuantileRegression, "arr_delay ~ 1", table, method=method)
    assert "ties" in {warning.code for warning in snapshot.warnings}


@both
def test_a_short_stream_gives_the_batch_fit(method):
    _, table = simulate(rows=500)
    table["y"] = 1 * (table.y > 1)
    snapshot = fitted(si.LogisticRegression, "y ~ a + b", table, method=method)
    assert_near(snapshot, smf.logit("y ~ a + b", table).fit(cov_type="HC0", disp=False), 1e-4, 1e-4)


@both
def test_late_columns_and_levels(method):
    rng, table = simulate(rows=30_000)
    late = table.index >= 20_000
    table["b"] = np.where(late, 1e6 * table.b, 5.0)
    table["shop"] = np.where(table.index > 9_000, rng.choice(["a", "m", "z"], len(table)), "m")
    table["y"] += 1e-5 * table.b + 20 * (table.shop == "a")
    snapshot = fitted(si.LinearRegression, "y ~ a + b + shop", table, method=method)
    assert_near(snapshot, smf.ols("y ~ a + b + shop", table).fit(cov_type="HC0"))


@both
def test_weights_and_offsets(method):
    rng, table = simulate()
    table["w"], offset = 1e4 * rng.uniform(0.2, 3, ROWS), rng.normal(size=ROWS)
    table["y"] = rng.poisson(np.exp(0.3 * table.a + offset))
    snapshot = fitted(si.PoissonRegression, "y ~ a + b", table, offset, method=method, weights="w")
    family = sm.families.Poisson()
    assert_near(
        snapshot,
        smf.glm("y ~ a + b", table, family=family, offset=offset, var_weights=table.w).fit(cov_type="HC0"),
    )


@both
def test_many_levels(method):
    rng, table = simulate(rows=30_000)
    table["shop"] = rng.integers(150, size=len(table)).astype(str)
    snapshot = fitted(si.LinearRegression, "y ~ a + shop", table, method=method)
    batch = fitted(si.LinearRegression, "y ~ a + shop", table)
    assert np.abs((snapshot.estimate - batch.estimate) / batch.std_error).max() < 0.5


@all_four
def test_collinear_and_constant_terms_get_no_number(method):
    _, table = simulate()
    table = table.assign(twin=2 * table.b, zero=0.0)
    snapshot = fitted(si.LinearRegression, "y ~ a + b + twin + zero", table, method=method)
    assert warned(snapshot) == {"unidentified": {"b", "twin", "zero"}}
    assert np.isnan([snapshot[term].upper for term in ("b", "twin", "zero")]).all()
    assert abs(snapshot["a"].estimate - 1) < 4 * snapshot["a"].std_error < 0.4


@all_four
def test_a_separated_level_gets_no_interval(method):
    rng, table = simulate()
    table["never"] = 1.0 * (rng.random(ROWS) < 0.05)
    table["y"] = (rng.random(ROWS) < expit(table.a)) * (1 - table.never)
    snapshot = fitted(si.LogisticRegression, "y ~ a + never", table, method=method)
    assert warned(snapshot) == {"separation": {"never"}}
    assert not np.isfinite(snapshot["never"].upper)
    assert abs(snapshot["a"].estimate - 1) < 4 * snapshot["a"].std_error < 0.8


@all_four
@pytest.mark.parametrize("rows", [1, 8])
def test_a_rare_level_is_named(method, rows):
    _, table = simulate()
    table["rare"] = 1.0 * table.index.isin(range(5_000, 5_000 + 500 * rows, 500))
    snapshot = fitted(si.LinearRegression, "y ~ a + rare", table, method=method)
    # The published steps, given here as objects, have hardly moved the term from zero.
    assert warned(snapshot) == {"sparse" if isinstance(method, str) else "not-converged": {"rare"}}
    assert rows > 1 or not np.isfinite(snapshot["rare"].upper)


@all_four
@pytest.mark.parametrize("rows", [300, 5_700])
def test_a_prediction_is_that_of_the_snapshot(method, rows):
    _, table = simulate(rows=rows)
    model = si.LinearRegression("y ~ a", method=method)
    model.learn_many(table)
    expected = model.snapshot().contrast("Intercept + 2*a")
    assert model.predict_one({"a": 2.0}) == pytest.approx(expected.estimate, abs=0.05 * expected.std_error)


def test_a_wild_step_is_warned_even_with_preconditioning():
    rng, table = simulate(rows=30_000)
    table["y"] = rng.poisson(np.exp(table.a))
    snapshot = fitted(si.PoissonRegression, "y ~ a", table, method=ProxPR(step=1e4))
    assert "not-converged" in {warning.code for warning in snapshot.warnings}


@pytest.mark.parametrize(
    ("settings", "memory"),
    [
        ({"method": "proxrm"}, 0.0),
        ({"method": "proxpr", "covariance": "classical"}, 0.0),
        ({"method": "proxpr", "covariance": "random-scaling"}, 0.8),
        ({"method": "proxpr", "covariance": "hac"}, 0.8),
        ({"method": ProxPR(burn_in=5_000)}, 0.0),
    ],
    ids=str,
)
def test_intervals_cover(settings, memory):
    rng, hits = np.random.default_rng(1), []
    for _ in range(25):
        draws = lfilter([1.0], [1.0, -memory], rng.normal(size=(13, 9_000))).T
        model = si.LinearRegression(intercept=False, **settings)
        model.learn_many(draws[:, 1:], draws[:, 0])
        snapshot = model.snapshot(level=0.8)
        hits.append((snapshot.lower < 0) & (snapshot.upper > 0))
    assert np.mean(hits) == pytest.approx(0.8, abs=3 * np.sqrt(0.8 * 0.2 / np.size(hits)))
