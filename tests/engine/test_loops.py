"""The inner loops in Python and in C do the same, and what they accept the full reader reads alike."""

import importlib
import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streaminfer as si
from streaminfer._keyed._keys import grouped
from streaminfer._loops import Plan
from streaminfer.covariance._clusters import _packed
from streaminfer.features import _shortcut
from streaminfer.features._row_reader import read_row


@pytest.fixture(scope="module", params=["_plain", "_compiled"])
def loops(request):
    try:
        return importlib.import_module(f"streaminfer._loops.{request.param}")
    except ImportError:
        pytest.skip("installed without a C compiler")


ODD = st.sampled_from([None, "1.5", math.nan, math.inf, -1e60, 10**400, [], 1j, -1.0])
NUMBERS = st.sampled_from([0, 1, 1.0, True, np.float32(0.5), np.int64(1), 2.5])
LEVELS = st.sampled_from(["p", "q", "new", 1, 2.0, True])


@settings(max_examples=400)
@given(
    row=st.fixed_dictionaries({"a": NUMBERS, "g": LEVELS, "k": LEVELS | NUMBERS, "w": NUMBERS, "y": NUMBERS}),
    changes=st.dictionaries(st.sampled_from(["a", "g", "w", "y", "extra"]), ODD, max_size=1),
    kind=st.sampled_from([si.PoissonRegression, si.LogisticRegression]),
)
def test_the_shortcut_agrees_with_the_full_reader(loops, row, changes, kind):
    model = kind("y ~ a + g + C(k)", weights="w")
    model.learn_many({"a": [1, 2], "g": ["p", "q"], "k": [1, 2], "w": [1, 1], "y": [0, 1]})
    variables, row = model._core.export().variables, row | changes
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_shortcut, "readers", loops.readers)
        pack, point = _shortcut.make_shortcut(model._core.schema, variables, row)
    data = pack(row, None, 1.0, 0.25)
    try:
        full = read_row(model._core.schema, variables, 2, row, None, 1.0, 0.25)
    except si.StreamInferError:
        full = None
    if full is None or full.variables is not variables:
        assert data is None
    else:
        assert np.frombuffer(data).tolist() == [*full.numbers, *full.codes, full.y, full.weight, 0.25]
        assert point(row) == data[:-24]


def test_a_row_with_other_keys_is_not_ordinary(loops):
    pack, _ = loops.readers(Plan(("a",), (), (), 1, None, None, None, -math.inf, math.inf, 1e50, 1e20))
    assert np.frombuffer(pack({"a": 2}, 3, 1.0, 0.0)).tolist() == [2, 3, 1, 0]
    for row, y in [({"a": 2, "b": 1}, 3), ({"b": 1}, 3), ([2], 3), ({"a": 2, None: 1}, None)]:
        assert pack(row, y, 1.0, 0.0) is None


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
