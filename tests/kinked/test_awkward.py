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
