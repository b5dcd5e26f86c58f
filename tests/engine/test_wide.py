"""Many dense terms, where a snapshot takes quicker routes."""

import numpy as np
import pytest
import statsmodels.api as sm

import streaminfer as si

ROWS, WIDTH = 9_000, 520


@pytest.mark.parametrize("twin", [1.0, 1e-4, 0.0], ids=["distinct", "nearly collinear", "collinear"])
def test_the_result_and_the_warnings_are_those_of_a_batch_fit(twin):
    rng = np.random.default_rng(5)
    x = rng.normal(size=(ROWS, WIDTH)) * 10.0 ** rng.integers(-6, 7, WIDTH)
    x[:, 1] = x[:, 0] * (1 + twin * rng.normal(size=ROWS))
    x[:, 2], x[:, 3] = np.arange(ROWS) == 77, np.arange(ROWS) % 900 == 5
    y = rng.normal(size=ROWS)
    model = si.LinearRegression()
    model.learn_many(x, y)
    snapshot = model.snapshot()

    used = [k for k in range(WIDTH) if twin or k != 1]
    batch = sm.OLS(y, sm.add_constant(x[:, used] / x[:, used].std(axis=0))).fit(cov_type="HC0", method="qr")
    ordinary = slice(4 - WIDTH, None)
    estimate, std_error = (one[ordinary] / x[:, 4:].std(axis=0) for one in (batch.params, batch.bse))
    assert np.abs((snapshot.estimate[ordinary] - estimate) / std_error).max() < 1e-5
    np.testing.assert_allclose(snapshot.std_error[ordinary], std_error, rtol=1e-4)
    assert snapshot["x2"].upper == np.inf
    named = {term for warning in snapshot.warnings for term in warning.terms}
    assert named == {"x2", "x3"} | (set() if twin else {"x0", "x1"})
