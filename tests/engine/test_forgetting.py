"""`half_life` against statsmodels with the same weights."""

import numpy as np
import pytest

from tests.engine.reference import MODELS, batch, distance, error_ratios, fitted, named, simulate


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("half_life", [300, 5000])
def test_forgetting_is_the_weighted_batch_fit(kind, half_life):
    table = simulate(kind, 24_100)
    weights = 0.5 ** (np.arange(len(table))[::-1] / half_life)
    snap = fitted(kind, "y ~ a + b + g", table, half_life=half_life).snapshot()
    reference = batch(kind, "y ~ a + b + g", table, weights=weights)
    assert distance(snap, reference) < 0.05
    np.testing.assert_allclose(error_ratios(snap, reference), 1, atol=0.02)
    assert snap.effective_n == pytest.approx(weights.sum() ** 2 / (weights @ weights))


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("quiet", ["p", "q", "r"])
@pytest.mark.parametrize("rows", [4000, 200_000])
def test_a_level_that_goes_quiet_loses_its_interval_and_gets_it_back(kind, quiet, rows):
    model = fitted(kind, "y ~ a + b + g", simulate(kind, 5000), half_life=150)
    later = simulate(kind, 8000, seed=1).query("g != @quiet")[:4000]
    for _ in range(rows // len(later)):
        model.learn_many(later)
    snap = model.snapshot()
    lost = "g[T.q]" if quiet == "p" else f"g[T.{quiet}]"
    assert not np.isfinite(snap[lost].upper)
    assert lost in named(snap, "stale") | named(snap, "unidentified") | named(snap, "separation")
    assert abs(snap["a"].estimate - 0.4) < 4 * snap["a"].std_error < 0.6

    model.learn_many(simulate(kind, 3000, seed=2))
    assert np.isfinite(model.snapshot().upper).all()
