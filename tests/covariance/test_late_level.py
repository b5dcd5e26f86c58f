"""`hac` intervals of a level that fills only a few batches."""

import numpy as np
import pytest

import streaminfer as si


@pytest.mark.parametrize("level", ["a", "z"], ids=["the reference", "another"])
def test_a_level_of_one_stretch_is_covered(level):
    runs, rows, covered = 120, 4_600, 0
    for seed in range(runs):
        rng = np.random.default_rng(seed)
        arm = np.where((np.arange(rows) >= 4_200) & (rng.random(rows) < 0.4), level, "m")
        model = si.LinearRegression("y ~ arm", covariance="hac")
        model.learn_many({"arm": arm, "y": rng.normal(size=rows)})
        effect = model.snapshot()[1]
        covered += effect.lower < 0 < effect.upper
    assert covered / runs > 0.95 - 2.5 * np.sqrt(0.95 * 0.05 / runs)
