"""Small versions of benchmarks/monitoring_intervals.py. Bounds allow 3 Monte Carlo errors."""

import math

import numpy as np
import pytest

import streaminfer as si
from benchmarks._monitoring import dependent_coverage, ever_misses, forgetting_coverage, skewed_noise
from streaminfer.errors import ConfigurationError


def slack(chance, count):
    return 3 * math.sqrt(chance * (1 - chance) / count)


def test_the_anytime_interval_survives_looks_that_the_plain_one_does_not():
    streams = 50
    anytime, plain = np.mean([ever_misses(np.random.default_rng(k), 3000) for k in range(streams)], axis=0)
    assert anytime <= 0.05 + slack(0.05, streams) < plain


def test_the_anytime_interval_is_at_most_1_7_times_as_wide_but_for_its_guard():
    rng, model = np.random.default_rng(0), si.LinearRegression()
    for rows in (3334, 10_000, 100_000):
        X = rng.normal(size=(rows - model.n, 2))
        model.learn_many(X, skewed_noise(rng, X[:, 0]))
        wide, plain = model.snapshot(anytime=True), model.snapshot()
        ratios = (wide.upper - wide.lower) / (plain.upper - plain.lower)
        guard = wide.std_error / plain.std_error
        assert ((ratios > 1.5) & (ratios <= 1.7 * guard) & (guard <= 1.05)).all()


def test_hac_covers_dependent_rows_where_robust_fails_and_warns():
    runs = [dependent_coverage(np.random.default_rng(k), 10_000, 0.8) for k in range(50)]
    hac, robust, warned = map(np.mean, zip(*runs, strict=True))
    assert hac >= 0.92 - slack(0.92, 200)
    assert robust < 0.75
    assert warned > 0.9


def test_hac_is_not_too_wide_on_independent_rows():
    runs = [dependent_coverage(np.random.default_rng(k), 10_000, 0.0) for k in range(50)]
    hac, _, warned = map(np.mean, zip(*runs, strict=True))
    assert abs(hac - 0.95) <= slack(0.95, 200)
    assert warned <= 0.05 + slack(0.05, 50)


def test_forgetting_covers_when_steady_and_ten_half_lives_after_a_jump():
    runs = np.array([forgetting_coverage(np.random.default_rng(k), 300, 1.0) for k in range(80)])
    assert np.abs(runs.mean(axis=(0, 2)) - 0.95).max() <= slack(0.95, 320)


def test_anytime_with_forgetting_is_refused():
    model = si.LinearRegression(half_life=100)
    model.learn_many(np.arange(20.0)[:, None], np.arange(20.0) % 3)
    with pytest.raises(ConfigurationError, match="half_life"):
        model.snapshot(anytime=True)
