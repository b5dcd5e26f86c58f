"""Small seeded versions of `benchmarks.coverage`."""

import numpy as np
import pytest
from scipy import stats

import streaminfer as si
from tests.engine.reference import MODELS, TRUTH, codes, fitted, named, simulate


def assert_nominal(hits, runs):
    """Within three Monte Carlo errors of 95%. Terms of one run are taken as half independent."""
    assert abs(np.mean(hits) - 0.95) < 3 * np.sqrt(0.95 * 0.05 / (runs * max(1, np.shape(hits)[1] / 2)))


@pytest.mark.parametrize("kind", MODELS)
def test_intervals_cover_and_clean_streams_do_not_warn(kind):
    runs = 100
    snaps = [fitted(kind, "y ~ a + b + g", simulate(kind, 13_000, seed)).snapshot() for seed in range(runs)]
    assert_nominal([[s[t].lower < truth < s[t].upper for t, truth in TRUTH.items()] for s in snaps], runs)
    assert sum(bool(snap.warnings) for snap in snaps) <= 0.05 * runs


@pytest.mark.parametrize("quantile", [0.1, 0.5])
def test_quantile_intervals_cover_under_heavy_heteroskedastic_noise(quantile):
    runs, hits = 100, []
    truth = np.array([1.0, 2.0]) + stats.t(3).ppf(quantile)
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        x = rng.uniform(0, 2, (10_000, 1))
        model = si.QuantileRegression(quantile=quantile)
        model.learn_many(x, 1 + 2 * x[:, 0] + (1 + x[:, 0]) * rng.standard_t(3, len(x)))
        snap = model.snapshot()
        hits.append((snap.lower < truth) & (truth < snap.upper))
    assert_nominal(hits, runs)


def test_a_change_in_the_process_is_called_drift():
    table = simulate("linear", 60_000)
    table.loc[30_000:, "y"] += 0.3 * table.a
    assert "drift" in codes(fitted("linear", "y ~ a + b + g", table).snapshot())


def test_hac_warns_of_a_level_that_fills_one_short_stretch():
    table = simulate("linear", 50_000)
    table.loc[20_000:20_150, "g"] = "z"
    assert named(fitted("linear", "y ~ a + g", table, covariance="hac").snapshot(), "sparse") == {"g[T.z]"}
