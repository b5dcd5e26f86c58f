"""The guard of anytime intervals, against its closed form for arms and on A/A streams."""

import numpy as np
import pytest

import streaminfer as si
from benchmarks.anytime import false_winners, mean_misses


def taught(model, rows):
    model.learn_many(rows)
    return model


def arms(n, seed=0):
    rng = np.random.default_rng(seed)
    arm = rng.choice(["a", "b", "c"], n, p=[0.85, 0.1, 0.05])
    return {"arm": arm, "y": (rng.random(n) < 0.02) * rng.lognormal(size=n)}


@pytest.mark.parametrize(("n", "tolerance"), [(2000, 1e-8), (60_000, 0.03)])
def test_each_arm_gains_three_large_residuals_in_terms_contrasts_and_predictions(n, tolerance):
    rows = arms(n)
    snap = taught(si.LinearRegression("y ~ arm"), rows).snapshot(anytime=True)
    residuals = {arm: (y := rows["y"][rows["arm"] == arm]) - y.mean() for arm in "abc"}
    pooled = np.abs(np.concatenate(list(residuals.values())))
    large = (pooled**3).sum() / (pooled**2).sum() * (1 + 100 * (pooled**2).sum() / pooled.sum() ** 2)
    a, b, c = ((r @ r + 3 * large**2) / len(r) ** 2 for r in residuals.values())
    found = [snap["arm[T.b]"], snap.contrast("arm[T.c] - arm[T.b]"), snap.predict({"arm": "c"})]
    np.testing.assert_allclose([one.std_error**2 for one in found], [a + b, b + c, c], rtol=tolerance)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"covariance": "hc3"},
        {"covariance": "hac"},
        {"method": "proxpr"},
        {"constraints": "x = 0"},
    ],
    ids=str,
)
def test_an_arm_with_no_conversion_yet_is_no_loser(settings):
    rng = np.random.default_rng(0)
    t = 1.0 * (np.arange(3000) % 20 == 0)
    rows = {"t": t, "x": rng.normal(size=3000), "y": (1 - t) * (rng.random(3000) < 0.015)}
    effect = taught(si.LinearRegression("y ~ t + x", **settings), rows).snapshot(anytime=True)["t"]
    assert effect.lower < 0 < effect.upper < 0.1


def test_before_any_conversion_nothing_is_bounded():
    model = taught(si.LinearRegression("y ~ t"), {"t": np.arange(500) % 2, "y": np.zeros(500)})
    snap = model.snapshot(anytime=True)
    for found in (*snap, snap.contrast("Intercept + t"), snap.predict({"t": 1})):
        assert (found.estimate, found.lower, found.upper) == (0, -np.inf, np.inf)


def test_a_term_that_constraints_fix_gains_no_width():
    snap = taught(si.LinearRegression("y ~ arm", constraints="arm[T.b] = arm[T.c]"), arms(2000)).snapshot(
        anytime=True
    )
    rows = arms(2000) | {"arm": arms(2000)["arm"] != "a"}
    pooled = taught(si.LinearRegression("y ~ arm"), rows).snapshot(anytime=True)
    assert snap.contrast("arm[T.b] - arm[T.c]").std_error == 0
    np.testing.assert_allclose(snap.std_error[:2], pooled.std_error, rtol=1e-6)


def test_units_and_the_scale_of_weights_do_not_matter():
    rows = arms(2000) | {"w": np.random.default_rng(1).uniform(1, 3, 2000)}
    one, other = (
        taught(si.LinearRegression("y ~ arm", weights="w"), table).snapshot(anytime=True)
        for table in (rows, rows | {"w": rows["w"] * 1e-6, "y": rows["y"] * 1e6})
    )
    np.testing.assert_allclose(other.std_error, 1e6 * one.std_error, rtol=1e-8)


def test_balanced_normal_arms_pay_next_to_nothing():
    rng = np.random.default_rng(0)
    model = taught(si.LinearRegression("y ~ t"), {"t": rng.integers(0, 2, 3000), "y": rng.normal(size=3000)})
    assert 1 < model.snapshot(anytime=True)["t"].std_error / model.snapshot()["t"].std_error < 1.01


def test_the_first_few_purchases_do_not_bound_the_mean_too_tightly():
    assert mean_misses(300, 10_000, 0.001, 1.0) <= 0.05


def test_conversions_need_no_allowance_for_larger_values_however_they_are_coded():
    for size in (1, 100):
        snap = taught(si.LinearRegression("y ~ 1"), {"y": size * (np.arange(4000) < 4)}).snapshot(
            anytime=True
        )
        assert snap.std_error[0] == pytest.approx(size * np.sqrt(4 + 3) / 4000, rel=0.01)


def test_a_small_arm_seldom_brings_a_false_winner():
    guarded, unguarded, error = false_winners(400, 20_000, 0.05, 0.01, "linear")
    assert guarded <= 0.05 < unguarded
    assert error < 0.05  # The margin by which the benchmark screens its looks.
