"""Quantile and Huber fits against the linear program, order statistics and statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, stats

import streaminfer as si


def snap_of(model, *rows):
    model.learn_many(*rows)
    return model.snapshot()


def codes(snap):
    return {warning.code for warning in snap.warnings}


def linear_program(x, y, quantile, weights=1.0):
    x = sm.add_constant(x) * np.reshape(weights, (-1, 1))
    dual = optimize.linprog(
        -y * weights, A_eq=x.T, b_eq=(1 - quantile) * x.sum(axis=0), bounds=(0, 1), method="highs-ipm"
    )
    return -dual.eqlin.marginals


def heavy(n, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(n, 2))
    return x, x.sum(axis=1) + rng.standard_t(2, n)


@pytest.mark.parametrize("quantile", [0.5, 0.99])
def test_shuffled_rows_give_the_linear_program_s_answer_also_when_merged(quantile):
    x, y = heavy(40_001)
    wanted = linear_program(x, y, quantile)
    left, right = si.QuantileRegression(quantile=quantile), si.QuantileRegression(quantile=quantile)
    left.learn_many(x[:15_000], y[:15_000])
    right.learn_many(x[15_000:], y[15_000:])
    for snap in (snap_of(si.QuantileRegression(quantile=quantile), x, y), left.merge(right).snapshot()):
        assert np.abs((snap.estimate - wanted) / snap.std_error).max() < 1e-4
        assert not snap.warnings


def test_weights_count_and_rows_of_zero_weight_do_not():
    x, y = heavy(2000)
    rows = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": y, "w": np.tile([0.5, 0, 3.1, 0], 500)})
    both = [
        snap_of(si.QuantileRegression("y ~ a + b", quantile=0.8, weights="w"), r) for r in (rows, rows[::2])
    ]
    assert both[0].estimate == pytest.approx(linear_program(x[::2], y[::2], 0.8, rows.w.to_numpy()[::2]))
    assert both[0].upper == pytest.approx(both[1].upper, rel=1e-5)


@pytest.mark.parametrize("make", [si.QuantileRegression, si.HuberRegression])
def test_sorted_rows_are_accurate_or_named_and_further_passes_are_exact(make):
    x, y = heavy(100_001)
    wanted = snap_of(make(), x, y)
    rows = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "y": y}).sort_values("y")
    snap = snap_of(make("y ~ a + b"), rows)
    named = {term for warning in snap.warnings if warning.code == "inexact" for term in warning.terms}
    assert (
        set(np.array(snap.terms)[np.abs(snap.estimate - wanted.estimate) > 0.25 * wanted.std_error]) <= named
    )
    assert "drift" in codes(snap)
    (refined,) = si.run(rows, make("y ~ a + b"), passes=2)
    assert np.abs((refined.estimate - wanted.estimate) / wanted.std_error).max() < 0.01


def test_huber_on_a_two_humped_target_is_rlm():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(50_000, 2))
    y = x[:, 0] + 8 * (rng.random(50_000) < 0.4) + rng.normal(size=50_000)
    snap, wanted = (
        snap_of(si.HuberRegression(), x, y),
        sm.RLM(y, sm.add_constant(x)).fit(conv="coefs", maxiter=500),
    )
    assert np.abs((snap.estimate - wanted.params) / snap.std_error).max() < 0.01


@pytest.mark.parametrize(
    ("n", "quantile"), [(301, 0.9), (300, 0.99), (300, 0.999), (10_010, 0.999), (300, 0.01)]
)
def test_a_tail_s_interval_is_that_of_order_statistics(n, quantile):
    y = np.random.default_rng(1).pareto(1.5, n)
    snap = snap_of(si.QuantileRegression("y ~ 1", quantile=quantile), {"y": y})
    ends, below = np.r_[-np.inf, np.sort(y), np.inf], stats.binom(n, quantile)
    low, high = int(below.ppf(0.025)), int(below.ppf(0.975)) + 1
    assert ends[max(low - 1, 0)] - 1e-6 <= snap.lower[0] <= ends[low] + 1e-6
    assert ends[high] - 1e-6 <= snap.upper[0] <= ends[min(high + 1, n + 1)] + 1e-6
    assert ("unbounded" in codes(snap)) == (low == 0 or high == n + 1)
    assert pickle.loads(pickle.dumps(snap)).predict({}).lower == pytest.approx(snap.lower[0])


def test_each_group_has_its_own_scale_and_a_thin_one_leaves_the_others_bounded():
    rng = np.random.default_rng(0)
    group = np.repeat(["a", "b", "c"], [5000, 15_000, 60])[rng.permutation(20_060)]
    y = rng.lognormal(size=len(group)) * np.where(group == "b", 100, 1)
    snap = snap_of(si.QuantileRegression("y ~ g", quantile=0.99), {"g": group, "y": y})
    for level in "ab":
        alone = snap_of(si.QuantileRegression("y ~ 1", quantile=0.99), {"y": y[group == level]})
        found = snap.predict({"g": level})
        assert [found.lower, found.upper] == pytest.approx([alone.lower[0], alone.upper[0]], rel=0.02)
    assert [w.terms for w in snap.warnings if w.code == "unbounded"] == [("g[T.c]",)]


@pytest.mark.parametrize("jump", [100, -100])
def test_an_incident_is_forgotten(jump):
    y = np.random.default_rng(0).normal(size=100_000) + jump * (np.arange(100_000) < 50_000)
    snap = snap_of(si.QuantileRegression("y ~ 1", quantile=0.999, half_life=5000), {"y": y})
    assert 2.7 < snap.lower[0] < snap.estimate[0] < snap.upper[0] < 3.6


def test_a_median_in_a_gap_has_an_interval_that_spans_it():
    rng = np.random.default_rng(0)
    y = rng.random(20_000) + 10 * rng.permutation(np.arange(20_000) < 9970)
    snap = snap_of(si.QuantileRegression("y ~ 1"), {"y": y})
    assert snap.lower[0] < 1 and snap.upper[0] > 10


def test_a_tied_median_is_the_tied_value():
    y = np.random.default_rng(0).poisson(3, 100_000)
    snap = snap_of(si.QuantileRegression("y ~ 1"), {"y": y})
    assert snap.estimate[0] == pytest.approx(3, abs=1e-9)
    assert 0 < snap.std_error[0] < 0.05 and codes(snap) == {"ties"}


def test_an_incident_in_one_group_is_forgotten():
    rng = np.random.default_rng(0)
    east, row = rng.random(6000) < 1 / 3, np.arange(6000)
    y = rng.lognormal(size=6000) + 200 * east * (row < 3000)
    model = si.QuantileRegression("y ~ 0 + g", quantile=0.99, half_life=300)
    snap = snap_of(model, {"g": np.where(east, "east", "west"), "y": y})
    weights = 2.0 ** (row / 300) * (row >= 3300)
    wanted = [np.quantile(y[k], 0.99, weights=weights[k], method="inverted_cdf") for k in (east, ~east)]
    assert snap.estimate == pytest.approx(np.array(wanted))


def test_huber_on_a_target_that_is_mostly_zero_gives_the_median_and_no_interval():
    rng = np.random.default_rng(0)
    snap = snap_of(si.HuberRegression("y ~ x"), {"y": rng.poisson(0.2, 5000), "x": rng.normal(size=5000)})
    assert np.abs(snap.estimate).max() < 1e-14
    assert np.isinf(snap.std_error).all() and codes(snap) == {"ties"}


@pytest.mark.parametrize("make", [si.QuantileRegression, si.HuberRegression])
def test_clustered_errors_on_sorted_rows_are_the_batch_sandwich(make):
    rng = np.random.default_rng(0)
    user, x = rng.integers(60, size=12_000), rng.normal(size=12_000)
    y = x + rng.normal(size=60)[user] + rng.normal(size=12_000)
    rows = pd.DataFrame({"user": user, "x": x, "y": y}).sort_values("y")
    snap, design = snap_of(make("y ~ x", cluster="user"), rows), sm.add_constant(x)
    residuals = y - design @ snap.estimate
    limit = 1.345 * np.median(np.abs(residuals)) / 0.6745
    first, second = (
        (np.clip(residuals, -limit, limit), np.abs(residuals) < limit)
        if make is si.HuberRegression
        else (np.sign(residuals) / 2, stats.norm.pdf(residuals, 0, 0.15))
    )
    totals = pd.DataFrame(design * first[:, None]).groupby(user).sum().to_numpy()
    influence = totals @ np.linalg.inv(design.T * second @ design)
    assert snap.std_error == pytest.approx(np.linalg.norm(influence, axis=0), rel=0.1)


@pytest.mark.parametrize("quantile", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("jump", [-1e4, -100, 100, 1e4])
def test_the_solver_follows_a_jump_in_one_group(jump, quantile):
    rng = np.random.default_rng(1)
    east, row = rng.random(10_000) < 1 / 3, np.arange(10_000)
    y = rng.lognormal(size=10_000) + jump * east * (row < 5000)
    model = si.QuantileRegression("y ~ 0 + g", quantile=quantile, half_life=500)
    snap = snap_of(model, {"g": np.where(east, "east", "west"), "y": y})
    weights = 2.0 ** (row / 500) * (row >= 5500)
    wanted = [np.quantile(y[k], quantile, weights=weights[k], method="inverted_cdf") for k in (east, ~east)]
    assert np.isfinite(snap.upper).all()
    assert (np.abs(snap.estimate - wanted) < 0.1 * snap.std_error).all()
