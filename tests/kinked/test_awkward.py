"""Quantile and Huber fits of groups, tails and streams that are far from the textbook's."""

import numpy as np
import pytest
from scipy import stats

import streaminfer as si
from tests.kinked.test_fits import codes, linear_program, snap_of


@pytest.mark.parametrize(("quantile", "scale"), [(0.99, 100), (0.999, 100), (0.5, 1e5)])
def test_a_small_group_of_a_far_larger_scale_is_solved(quantile, scale):
    rng = np.random.default_rng(0)
    large = np.arange(3000) < 907
    y = rng.lognormal(size=3000) * np.where(large, scale, 1)
    snap = snap_of(
        si.QuantileRegression("y ~ 0 + g", quantile=quantile), {"y": y, "g": np.where(large, "a", "b")}
    )
    wanted = [float(np.quantile(y[rows], quantile, method="inverted_cdf")) for rows in (large, ~large)]
    assert snap.estimate == pytest.approx(wanted)
    assert not {"not-converged", "perfect-fit"} & set(codes(snap))


def test_a_far_quantile_of_noise_that_grows_with_a_heavy_column_is_solved():
    x, noise = np.random.default_rng(0).lognormal(0, [[1.5], [1.0]], (2, 2000))
    snap = snap_of(si.QuantileRegression("y ~ x", quantile=0.99), {"x": x, "y": 1 + x * noise})
    assert snap.estimate == pytest.approx(linear_program(x, 1 + x * noise, 0.99))


def test_huber_covers_in_a_group_far_noisier_than_the_scale():
    noisy, hits = np.arange(300) < 60, 0
    for seed in range(150):
        y = np.random.default_rng(seed).normal(size=300) * np.where(noisy, 100, 1)
        effect = snap_of(si.HuberRegression("y ~ g"), {"y": y, "g": noisy * 1.0})["g"]
        hits += effect.lower < 0 < effect.upper
    assert hits / 150 > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 150)


def test_the_tails_of_many_groups_reach_their_order_statistics():
    counts = np.array([101] + [501] * 59)
    group = np.repeat([f"g{k:02}" for k in range(60)], counts)
    rng = np.random.default_rng(0)
    y, order = rng.lognormal(size=len(group)), rng.permutation(len(group))
    snap = snap_of(si.QuantileRegression("y ~ 0 + g", quantile=0.98), {"g": group[order], "y": y[order]})
    assert np.isfinite(snap.lower).all()
    assert np.isinf(snap.upper).tolist() == [True] + [False] * 59
    rank = int(stats.binom(501, 0.98).ppf(0.975))
    wanted = np.sort(y[101:].reshape(59, 501))[:, rank]
    assert (snap.upper[1:] >= wanted - 1e-6).all()
    assert np.median(snap.upper[1:] / wanted) == pytest.approx(1.0)


def test_many_terms_with_few_rows_beyond_for_each_cover_and_say_so():
    rng, hits = np.random.default_rng(0), []
    for _ in range(4):
        snap = snap_of(
            si.QuantileRegression(quantile=0.95), rng.normal(size=(2000, 60)), rng.lognormal(size=2000)
        )
        hits += ((snap.lower < 0) & (snap.upper > 0))[1:].tolist()
        assert "sparse" in codes(snap)
    assert np.mean(hits) > 0.92


@pytest.mark.parametrize("model", [si.QuantileRegression, si.HuberRegression])
@pytest.mark.parametrize("every", [3000, 100])
def test_a_code_for_a_missing_value_counts_as_any_outlier(model, every):
    x, y = np.random.default_rng(0).normal(size=(2, 3000))
    mild, wild = (
        snap_of(model("y ~ x"), {"x": x, "y": np.where(np.arange(3000) % every, y, code)})
        for code in (50.0, 9.97e36)
    )
    assert np.array([wild.lower, wild.upper]) == pytest.approx(np.array([mild.lower, mild.upper]), abs=1e-3)
    assert codes(wild) == codes(mild)


@pytest.mark.parametrize(
    ("model", "level", "slope"),
    [(si.QuantileRegression, 0, 1e9), (si.QuantileRegression, 1.7e12, 0), (si.HuberRegression, 1.7e12, 0)],
)
def test_noise_far_smaller_than_the_target_is_not_taken_for_none(model, level, slope):
    x, y = np.random.default_rng(0).normal(size=(2, 3000))
    plain, large = (snap_of(model("y ~ x"), {"x": x, "y": each}) for each in (y, y + level + slope * x))
    assert large.estimate - [level, slope] == pytest.approx(plain.estimate, abs=2e-3)
    assert large.std_error == pytest.approx(plain.std_error, rel=0.05)


def test_a_quantile_far_beyond_the_rows_is_the_extreme_row():
    y = np.random.default_rng(0).normal(size=3000)
    for quantile, extreme in ((1e-6, y.min()), (1 - 1e-6, y.max())):
        row = snap_of(si.QuantileRegression("y ~ 1", quantile=quantile), {"y": y})["Intercept"]
        assert row.estimate == pytest.approx(extreme, abs=1e-4)
        assert np.isinf([row.lower, row.upper]).tolist() == [quantile < 0.5, quantile > 0.5]


@pytest.mark.parametrize("value", [0.0, 7.0])
def test_a_few_equal_targets_do_not_bound_a_far_tail(value):
    snap = snap_of(si.QuantileRegression("y ~ 1", quantile=0.999), {"y": np.full(100, value)})
    assert snap.estimate[0] == pytest.approx(value)
    assert snap.upper[0] == np.inf
    assert "unbounded" in codes(snap)


def test_an_incident_that_brought_a_burst_of_rows_is_gone_ten_half_lives_later():
    seconds = np.r_[np.linspace(0, 59, 20_000), np.linspace(60, 660, 2000)]
    y = np.random.default_rng(0).normal(size=len(seconds)) + 100 * (seconds < 60)
    model = si.QuantileRegression("y ~ 1", quantile=0.99, time="ts", half_life="1m")
    row = snap_of(model, {"y": y, "ts": 1.7e9 + seconds})["Intercept"]
    assert 1.5 < row.lower < row.upper < 4


@pytest.mark.parametrize("quantile", [0.5, 0.99])
def test_a_target_that_has_fallen_to_zero_is_fitted_as_zero(quantile):
    x, y = np.random.default_rng(0).lognormal(size=(2, 12_000))
    y[-3000:] = 0.0
    snap = snap_of(si.QuantileRegression("y ~ x", quantile=quantile, half_life=300), {"x": x, "y": y})
    assert snap.estimate == pytest.approx([0, 0], abs=1e-20)
    assert "perfect-fit" in codes(snap)


@pytest.mark.parametrize("model", [si.HuberRegression, si.QuantileRegression])
@pytest.mark.parametrize("constraint", ["a = 0", "a <= 0"])
@pytest.mark.parametrize("jump", [0.0, 1.0])
def test_a_constraint_that_the_rows_press_against_is_not_drift(model, constraint, jump):
    a, b, noise = np.random.default_rng(0).normal(size=(3, 30_000))
    fitted = model("y ~ a + b", constraints=constraint)
    fitted.learn_many({"a": a, "b": b, "y": a + b + noise + jump * (np.arange(len(a)) > 20_000)})
    assert ("drift" in {warning.code for warning in fitted.snapshot().warnings}) == bool(jump)
