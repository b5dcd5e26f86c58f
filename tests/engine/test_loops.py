"""The inner loops in Python and in C do the same."""

import importlib

import numpy as np
import pytest

from streaminfer._keyed._keys import grouped
from streaminfer.covariance._clusters import _packed


@pytest.fixture(scope="module", params=["_plain", "_compiled"])
def loops(request):
    try:
        return importlib.import_module(f"streaminfer._loops.{request.param}")
    except ImportError:
        pytest.skip("installed without a C compiler")


def test_steps_give_weighted_least_squares(loops):
    rng = np.random.default_rng(0)
    raw, y, w = rng.normal(5, 1, (30, 3)), rng.normal(size=30), rng.uniform(1, 2, 30)
    origin, theta, start = np.array([0.0, 5, 5, 5]), np.zeros(4), np.arange(4.0)
    stepper = loops.Stepper(np.ones(4), 1, origin, theta, np.eye(4), start, 2 * np.eye(4))
    for i in range(30):
        stepper.absorb(w[i] * (stepper.load(raw.tobytes(), 24 * i) - y[i]), w[i])
    x = np.column_stack([np.ones(30), raw - 5])
    np.testing.assert_allclose(theta, np.linalg.solve(np.eye(4) + x.T * w @ x, x.T * w @ y))
    np.testing.assert_allclose(stepper.reach(), (x[-1] @ start, 2 * x[-1] @ x[-1]))


@pytest.mark.parametrize("width", [1, 3, 4, 11, 40, 41])
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray])
def test_each_group_s_gram_matrix_is_numpy_s(loops, monkeypatch, width, layout):
    monkeypatch.setattr(_packed, "grouped_grams", loops.grouped_grams)
    rng = np.random.default_rng(0)
    x, weights, keys = layout(rng.normal(size=(101, width))), rng.normal(size=101), rng.geometric(0.2, 101)
    groups = grouped(keys)
    for key, packed in zip(groups.keys, _packed.hessians(groups, x, weights), strict=True):
        expected = x.T * (weights * (keys == key)) @ x
        np.testing.assert_allclose(packed, expected[np.tril_indices(width)], atol=1e-11)
