"""A ratio of terms that differ greatly in scale gives the fit of the linear constraint that it stands for."""

import numpy as np
import pytest
from scipy.optimize import NonlinearConstraint

import streaminfer as si


@pytest.mark.parametrize(
    ("ratio", "linear", "tables"),
    [
        ("a/b = 2", "a = 2*b", 12),
        ("a/b = -1e5", "a = -1e5*b", 2),
        ("a/b = -2, b/c = 300", "a = -2*b, b = 300*c", 2),
        (NonlinearConstraint(lambda t: t[1] / t[2], 2, 2), "a = 2*b", 2),
    ],
)
def test_a_ratio_of_badly_scaled_terms(ratio, linear, tables):
    for seed in range(tables):
        rng = np.random.default_rng(seed)
        scales = 10.0 ** rng.uniform(-4, 4, 3)
        x = rng.normal(size=(300, 3)) * scales
        rows = dict(zip("abc", x.T, strict=True), y=x @ (rng.normal(size=3) / scales) + rng.normal(size=300))
        snaps = []
        for constraint in (ratio, linear):
            model = si.LinearRegression("y ~ a + b + c", constraints=constraint)
            model.learn_many(rows)
            snaps.append(model.snapshot())
        found, right = snaps
        assert not found.warnings
        assert (np.abs(found.estimate - right.estimate) < 1e-3 * right.std_error).all()
        np.testing.assert_allclose(found.std_error, right.std_error, rtol=1e-3)
