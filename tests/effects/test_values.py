"""Lifts and smooth contrasts against closed forms and statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import streaminfer as si
from streaminfer.errors import ConfigurationError, UnknownTermError
from tests.clusters.panels import FAMILIES, codes, fitted, visits


@pytest.fixture(scope="module")
def rows():
    return visits(12_000).assign(y=lambda rows: rows.y + 5)


def clustered_fit(formula, rows):
    return smf.ols(formula, rows).fit(cov_type="cluster", cov_kwds={"groups": rows.user})


def test_a_smooth_contrast_is_the_delta_method_s(rows):
    snapshot = fitted(si.LinearRegression("y ~ arm + g", cluster="user"), rows).snapshot()
    batch = clustered_fit("y ~ arm + g", rows)
    base, arm, g, _ = batch.params
    for text, value, gradient in (
        ("arm[T.b] / Intercept", arm / base, [-arm / base**2, 1 / base, 0, 0]),
        ("exp(arm[T.b]) - 1", np.expm1(arm), [0, np.exp(arm), 0, 0]),
        ("log(Intercept) * g[T.g1]", np.log(base) * g, [g / base, 0, np.log(base), 0]),
    ):
        found, error = snapshot.contrast(text), np.sqrt(gradient @ batch.cov_params() @ gradient)
        margin = stats.t.ppf(0.975, 399) * error
        assert (found.estimate, found.std_error, found.lower) == pytest.approx((value, error, value - margin))


def test_a_contrast_near_a_pole_is_unbounded_and_outside_its_domain_nan(rows):
    snapshot = fitted(si.LinearRegression("y ~ arm + g", cluster="user"), rows).snapshot()
    assert snapshot["g[T.g1]"].p_value > 0.05
    for text in ("arm[T.b] / g[T.g1]", "1 / g[T.g1]**2"):
        assert (snapshot.contrast(text).lower, snapshot.contrast(text).upper) == (-np.inf, np.inf)
    assert np.isnan(snapshot.contrast("log(-Intercept)").estimate)


def test_a_linear_lift_has_fieller_s_interval(rows):
    lift = fitted(si.LinearRegression("y ~ arm", cluster="user"), rows).snapshot().lift("arm")
    batch = clustered_fit("y ~ arm", rows)
    (base, change), v = batch.params, batch.cov_params().to_numpy() * stats.t.ppf(0.975, 399) ** 2
    ends = np.sort(np.roots([base**2 - v[0, 0], 2 * (v[0, 1] - base * change), change**2 - v[1, 1]]))
    assert (lift["b"].estimate, lift["b"].lower, lift["b"].upper) == pytest.approx((change / base, *ends))
    assert lift.means.estimate == pytest.approx(rows.groupby("arm").y.mean().to_numpy())


@pytest.mark.parametrize("family", ["linear", "logistic", "poisson"])
@pytest.mark.parametrize("terms", ["arm + x", "arm * x + g"])
def test_a_lift_compares_predictions_averaged_over_all_rows(rows, family, terms):
    formula = f"{'y' if family == 'linear' else family} ~ {terms}"
    model = getattr(si, f"{family.title()}Regression")(formula, weights="w")
    batch = smf.glm(formula, rows, family=FAMILIES.get(family), var_weights=rows.w).fit()
    a, b = (np.average(batch.predict(rows.assign(arm=arm)), weights=rows.w) for arm in "ab")
    snapshot = fitted(model, rows).snapshot()
    found, back = snapshot.lift("arm")["b"], snapshot.lift("arm", reference="b")["a"]
    assert abs(found.estimate - (b / a - 1)) < (1e-8 if family == "linear" else 0.25) * found.std_error
    assert (back.lower, back.upper) == pytest.approx((1 / (1 + found.upper) - 1, 1 / (1 + found.lower) - 1))


def test_cuped_narrows_the_interval_and_still_covers():
    rng, covered, errors = np.random.default_rng(0), 0, []
    for _ in range(150):
        before, arm = rng.gamma(4, 2.5, 400), rng.integers(2, size=400)
        rows = {"before": before, "arm": arm, "y": before * (1 + 0.5 * arm) + rng.normal(size=400)}
        lift = fitted(si.LinearRegression("y ~ arm * before"), rows).snapshot().lift("arm")[1]
        covered += lift.lower < 0.5 < lift.upper
        errors.append(lift.std_error)
    assert covered >= 134  # 95% of 150, less three standard deviations.
    assert max(errors) < fitted(si.LinearRegression("y ~ arm"), rows).snapshot().lift("arm")[1].std_error / 3


def test_a_ratio_metric_is_the_ratio_of_the_users_totals(rows):
    rng = np.random.default_rng(0)
    rows = rows.assign(views=1 + rng.poisson(3, len(rows)))
    rows["clicks"] = rng.binomial(rows.views, 0.1 + 0.01 * (rows.user % 10))
    rates, variance = [], 0.0
    for _, arm in rows.groupby("arm"):
        users = arm.groupby("user")[["clicks", "views"]].sum()
        rates.append(users.clicks.sum() / users.views.sum())
        variance += ((users.clicks - rates[-1] * users.views) ** 2).sum() / users.clicks.sum() ** 2
    for model in (
        si.LinearRegression("I(clicks / views) ~ arm", weights="views", cluster="user"),
        si.PoissonRegression("clicks ~ arm + offset(log(views))", cluster="user"),
    ):
        lift = fitted(model, rows).snapshot().lift("arm")["b"]
        assert lift.estimate == pytest.approx(rates[1] / rates[0] - 1, abs=1e-4)
        assert lift.std_error == pytest.approx(rates[1] / rates[0] * variance**0.5, rel=0.01)


def test_a_reference_mean_that_may_be_zero_gives_no_bounds(rows):
    centred = rows.assign(y=rows.y - rows.y[rows.arm == "a"].mean() + 1e-3)
    snapshot = fitted(si.LinearRegression("y ~ arm", lift="arm"), centred).snapshot()
    assert (snapshot.lift("arm")["b"].lower, snapshot.lift("arm")["b"].upper) == (-np.inf, np.inf)
    assert "lift" in codes(snapshot)
    never = rows.assign(logistic=rows.logistic * (rows.arm == "b"))
    assert (
        not fitted(si.LogisticRegression("logistic ~ arm"), never).snapshot().lift("arm")["b"].upper < np.inf
    )


@pytest.mark.parametrize(("events", "warns"), [(0, True), (4, True), (30, False)])
def test_a_lift_that_rests_on_few_events_is_warned_of(events, warns):
    place = np.arange(4_000)
    rows = {"arm": np.where(place < 2_000, "a", "b"), "y": 1.0 * ((place < 40) | (place >= 4_000 - events))}
    assert ("lift" in codes(fitted(si.LinearRegression("y ~ arm", lift="arm"), rows).snapshot())) == warns


def test_absorbed_effects_keep_their_average_in_the_means(rows):
    absorbed, dummies = (
        fitted(si.LinearRegression(formula, cluster="user"), rows).snapshot().lift("arm")["b"]
        for formula in ("y ~ arm + x | day", "y ~ arm + x + C(day)")
    )
    assert absorbed.estimate == pytest.approx(dummies.estimate)
    assert absorbed.std_error == pytest.approx(dummies.std_error, rel=0.01)


def test_forgetting_averages_over_the_recent_rows():
    rng, n = np.random.default_rng(0), 20_000
    rows = pd.DataFrame({"arm": rng.integers(2, size=n), "x": np.linspace(0, 9, n), "ts": np.arange(n) + 1e9})
    rows["y"] = 1 + rows.x + rows.arm + rng.normal(size=n)
    weights = 0.5 ** (np.arange(n)[::-1] / 2_000)
    base, arm, slope = smf.wls("y ~ arm + x", rows, weights=weights).fit().params
    expected = arm / (base + slope * np.average(rows.x, weights=weights))
    by_clock = si.LinearRegression("y ~ arm + x", half_life="2000s", time="ts")
    for model in (
        fitted(si.LinearRegression("y ~ arm + x", half_life=2_000), rows),
        fitted(by_clock.clone(), rows[:15_000]).merge(fitted(by_clock.clone(), rows[15_000:])),
    ):
        assert model.snapshot().lift("arm")[1].estimate == pytest.approx(expected)


def test_arms_that_come_late_are_averaged_over_the_rows_since(rows):
    model, early = si.LinearRegression(), pd.concat([rows] * 2)
    model.learn_many(early[["x"]], early.y)
    with pytest.raises(ConfigurationError, match="other than 0 and 1"):
        model.snapshot().lift("x")
    model.learn_many(rows[["x"]].assign(treated=1.0), rows.y * 1.1)
    lift = model.snapshot().lift("treated")
    assert lift[1].estimate == pytest.approx(0.1, abs=1e-3)
    assert "lift" in codes(lift)


def test_what_is_no_arm_is_named(rows):
    snapshot = fitted(si.LinearRegression("y ~ arm + x"), rows).snapshot()
    with pytest.raises(ConfigurationError, match="Did you mean 'arm'"):
        snapshot.lift("arms")
    with pytest.raises(ConfigurationError, match=r"C\(x\)"):
        snapshot.lift("x")
    with pytest.raises(UnknownTermError, match="reference arm"):
        snapshot.lift("arm")["a"]
    assert si.LinearRegression("y ~ arm").snapshot().lift("arm").terms == ()
