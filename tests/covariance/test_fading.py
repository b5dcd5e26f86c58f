"""Dependent rows under forgetting."""

import pickle

import numpy as np
import pytest
import scipy.signal

import streaminfer as si
from tests.warned import warned


def stream(seed, n, correlation=0.8):
    x, noise = scipy.signal.lfilter([1], [1, -correlation], np.random.default_rng(seed).normal(size=(2, n)))
    return {"x": x, "y": x + noise}


def snapshot(rows, **settings):
    model = si.LinearRegression("y ~ x", **settings)
    model.learn_many(rows)
    return model.snapshot()


def test_hac_finds_the_long_run_variance():
    snaps = [snapshot(stream(seed, 21_000), half_life=2000, covariance="hac") for seed in range(40)]
    # The long-run variances of the noise, and of the product of two such series over the square of one.
    expected = np.array([1 / 0.2**2, 1.64 / 0.36]) / snaps[0].effective_n
    # Three Monte Carlo errors are 10%, and batches of 64 rows miss up to 7%.
    np.testing.assert_allclose(np.mean([snap.std_error**2 for snap in snaps], axis=0), expected, rtol=0.17)


@pytest.mark.parametrize("n", [6000, 100_000])
def test_forgetting_does_not_hide_dependence(n):
    assert "x" in warned(snapshot(stream(0, n), half_life=500))["dependence"]
    assert not warned(snapshot(stream(0, n, 0.0), half_life=500))


def test_a_custom_loss_forgets_its_batches_too():
    values = stream(0, 6000)["x"]
    loss = si.Loss(lambda theta, z: theta - z, lambda theta, z: np.eye(1))
    robust, hac = (si.MEstimator(loss, [0.0], half_life=500, covariance=kind) for kind in ("robust", "hac"))
    for model in (robust, hac):
        model.learn_many(values)
    assert "dependence" in warned(robust.snapshot())
    snap = hac.snapshot()
    assert snap.std_error[0] == pytest.approx(5 / np.sqrt(snap.effective_n), rel=0.45)


def test_cuts_and_checkpoints_do_not_matter_and_memory_is_flat(tmp_path):
    rows, sizes = stream(1, 200_000), []
    model = si.LinearRegression("y ~ x", half_life=300, covariance="hac")
    for start, stop in ((0, 17), (17, 32_000), (32_000, 192_000), (192_000, None)):
        model.learn_many({name: column[start:stop] for name, column in rows.items()})
        model.snapshot()
        model.save(tmp_path / "model")
        model = si.load(tmp_path / "model")
        sizes.append(len(pickle.dumps(model)))
    np.testing.assert_allclose(model.snapshot().upper, snapshot(rows, half_life=300, covariance="hac").upper)
    assert sizes[2] < 1.5 * sizes[1]
