"""HC1 to HC3 against statsmodels, and rows of zero weight against leaving them out."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer.errors import ConfigurationError

FORMULA = "y ~ x + g"
every_kind = pytest.mark.parametrize("kind", ["HC0", "hc1", "Hc2", "HC3"])


def table(n, seed=0):
    """A skewed column, a late level of four rows, and one row far out."""
    rng = np.random.default_rng(seed)
    x, g = rng.lognormal(size=n), rng.choice(["p", "q"], n)
    g[[-2, -3, -n // 4, -n // 5]] = "a"
    x[-n // 3] = np.sqrt(n)
    y = x + (g == "q") + rng.normal(size=n) * np.sqrt(x)
    return pd.DataFrame({"x": x, "g": g, "y": y, "w": rng.uniform(0.2, 3, n)})


def snapshot(model, rows, **look):
    model.learn_many(rows)
    return model.snapshot(**look)


@every_kind
@pytest.mark.parametrize(("n", "tolerance"), [(25, 1e-9), (4050, 1e-8), (60_000, 0.005)])
def test_weighted_least_squares_agrees_with_statsmodels(kind, n, tolerance):
    rows = table(n)
    snap = snapshot(si.LinearRegression(FORMULA, weights="w", covariance=kind), rows)
    expected = smf.wls(FORMULA, rows, weights=rows.w).fit(cov_type=kind.upper())
    np.testing.assert_allclose(snap.std_error, expected.bse[list(snap.terms)], rtol=tolerance)
    assert snap.covariance_kind == kind.lower().replace("hc0", "robust")


@pytest.mark.parametrize("power", [1, 2])
@pytest.mark.parametrize("name", ["Logistic", "Poisson", "Gamma"])
def test_a_likelihood_is_corrected_by_its_hat_matrix(name, power):
    rng = np.random.default_rng(0)
    x = rng.normal(size=60)
    y, family = {
        "Logistic": (1.0 * (rng.logistic(size=60) < x), sm.families.Binomial()),
        "Poisson": (rng.poisson(np.exp(x)), sm.families.Poisson()),
        "Gamma": (rng.gamma(2, np.exp(x)), sm.families.Gamma(sm.families.links.Log())),
    }[name]
    batch = sm.GLM(y, sm.add_constant(x), family).fit(tol=1e-13)
    scores = batch.model.score_obs(batch.params, scale=1.0)
    bread = np.linalg.inv(batch.model.hessian(batch.params, scale=1.0))
    filling = (scores.T / (1 - batch.get_hat_matrix_diag()) ** power) @ scores
    model = getattr(si, f"{name}Regression")("y ~ x", covariance=f"hc{power + 1}")
    np.testing.assert_allclose(
        snapshot(model, {"x": x, "y": y}).covariance, bread @ filling @ bread, rtol=1e-6
    )


def test_shards_cuts_and_checkpoints(tmp_path):
    rows = table(20_000)
    whole = snapshot(si.LinearRegression(FORMULA, covariance="hc3"), rows)
    left, right = (si.LinearRegression(FORMULA, covariance=kind) for kind in ("hc3", "HC3"))
    snapshot(left, rows[:9001])
    left.save(tmp_path / "model")
    resumed = snapshot(si.load(tmp_path / "model"), rows[9001:])
    np.testing.assert_allclose(resumed.std_error, whole.std_error, rtol=1e-8)
    right.learn_many(rows[9001:])
    expected = smf.ols(FORMULA, rows).fit(cov_type="HC3").bse[list(whole.terms)]
    np.testing.assert_allclose(left.merge(right).snapshot().std_error, expected, rtol=0.005)


@every_kind
def test_an_equality_acts_as_substituting_it(kind):
    rows = table(30)
    snap = snapshot(si.LinearRegression("y ~ x + w", constraints="x + w = 1", covariance=kind), rows)
    expected = smf.ols("I(y - w) ~ I(x - w)", rows).fit(cov_type=kind.upper())
    np.testing.assert_allclose(snap.std_error[:2], expected.bse, rtol=1e-7)


def test_forgetting_acts_as_fading_weights():
    rows = table(300)
    snap = snapshot(si.LinearRegression(FORMULA, half_life=50, covariance="hc3"), rows)
    expected = smf.wls(FORMULA, rows, weights=2 ** (np.arange(300) / 50)).fit(cov_type="HC3")
    np.testing.assert_allclose(snap.std_error, expected.bse[list(snap.terms)], rtol=1e-8)


def test_a_level_of_one_row_spoils_no_other_term():
    rows = table(40)
    lone = pd.concat([rows, rows[:1].assign(g="z")])
    with_it, without = (snapshot(si.LinearRegression(FORMULA, covariance="hc3"), r) for r in (lone, rows))
    assert with_it["g[T.z]"].std_error == np.inf
    assert with_it["x"].std_error == pytest.approx(without["x"].std_error)


@pytest.mark.parametrize("model", [si.QuantileRegression, si.HuberRegression])
def test_a_loss_without_a_hat_matrix_is_refused(model):
    with pytest.raises(ConfigurationError, match="hc2"):
        model(FORMULA, covariance="HC2")


@pytest.mark.parametrize("anytime", [False, True])
@pytest.mark.parametrize("kind", ["classical", "robust", "hc1", "hc3", "hac"])
def test_rows_of_zero_weight_change_no_interval(kind, anytime):
    rows = table(200).assign(w=[1.5, 0, 0, 0] * 50, g=["p"] * 100 + ["q"] * 100)
    padded, plain = (
        snapshot(si.LinearRegression(FORMULA, weights="w", covariance=kind), part, anytime=anytime)
        for part in (rows, rows[rows.w > 0])
    )
    np.testing.assert_allclose([padded.lower, padded.upper], [plain.lower, plain.upper], rtol=1e-9)


def test_rows_of_zero_weight_stay_uncounted_through_blocks_merges_and_checkpoints(tmp_path):
    rows = table(12_000).assign(w=[1.0] + [0.0] * 8999 + ([2.0] + [0.0] * 99) * 30)
    left, right = (si.LinearRegression("y ~ x", weights="w", covariance="classical") for _ in range(2))
    left.learn_many(rows[:10_000])
    right.learn_many(rows[10_000:])
    left.merge(right).save(tmp_path / "model")
    snap, kept = si.load(tmp_path / "model").snapshot(), rows[rows.w > 0]
    expected = smf.wls("y ~ x", kept, weights=kept.w).fit().conf_int()
    np.testing.assert_allclose(np.c_[snap.lower, snap.upper], expected, rtol=1e-7)
