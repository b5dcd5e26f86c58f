"""The block kernels, on each instruction set that this processor has, against NumPy on the written matrix."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import streaminfer as si
from streaminfer import _block
from streaminfer._coded import Coded, Source, coding_of
from streaminfer._loops import _twins
from streaminfer.features._coder import Coder
from streaminfer.features._codes import renumber
from streaminfer.features._rows import joined
from streaminfer.features._table_reader import read_table
from streaminfer.methods._newton import _drawing
from streaminfer.methods._newton._solver import regular_inverse

compiled = pytest.importorskip("streaminfer._loops._compiled", reason="installed without a C compiler")


@pytest.fixture(params=["portable", "avx2", "avx512"], autouse=True)
def instructions(request, monkeypatch):
    if (before := compiled.use_instructions(request.param)) is None:
        pytest.skip("this processor lacks them")
    monkeypatch.setattr(compiled, "MOST_DENSE", 64)
    yield
    compiled.use_instructions(before)


def assert_close(found, expected, tolerance=1e-12):
    np.testing.assert_allclose(found, expected, atol=tolerance * np.abs(expected).max(initial=1.0), rtol=0)


def products(x, seed):
    """Everything that the method asks of a block's columns. Vectors come with strides."""
    rng, (count, width) = np.random.default_rng(seed), x.shape
    (a, b, c), theta = rng.normal(size=(count, 3)).T, rng.normal(size=width)
    starts = np.unique(np.r_[0, rng.integers(count, size=5)])
    return [
        x @ theta,
        c @ x,
        x.T @ a,
        _block.gram(x),
        _block.gram(x, a),
        *_block.block_sums(x, a, b, c),
        *_block.block_sums(x, None, b, c),
        _block.quadratic_forms(x, rng.normal(size=(width, width))),
        _block.run_sums(x, a, starts),
        _block.dense(x[rng.integers(count, size=rng.integers(9))]),
        _block.dense(x[::3]),
    ]


def assert_same_products(x, matrix, seed):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_twins, "_MODULE", None)
        expected = products(matrix, seed)
    for ours, theirs in zip(products(x, seed), expected, strict=True):
        assert_close(ours, theirs)


def unaligned(x):
    room = np.empty(x.nbytes + 1, dtype=np.uint8)[1:].view(np.float64).reshape(x.shape)
    room[...] = x
    return room


ORDERS = [np.ascontiguousarray, np.asfortranarray, lambda x: x[::-1, ::-1], unaligned]


def test_the_products_of_a_matrix():
    rng = np.random.default_rng(0)
    for width, order in itertools.product([*range(1, 11), 16, 17, 21, 40, 63, 64], ORDERS):
        x = order(rng.normal(size=(rng.choice([64, 127, 128, 129, 300]), width)))
        assert_same_products(x, x, width)


def test_the_products_of_a_sparse_matrix():
    rng = np.random.default_rng(0)
    for count, width in [(1, 1), (50, 9), (200, 120)]:
        x = sparse.csr_array(rng.normal(size=(count, width)) * (rng.random((count, width)) < 3 / width))
        assert_same_products(x, x.toarray(), width)
    with pytest.raises(ValueError):
        compiled.csr_gram(x.data, x.indices, x.indptr, np.empty((5, 5)), np.ones(count))


def random_design(rng, count):
    """A coding, its numbers and codes, and the matrix that they stand for."""
    numbers = rng.normal(size=(rng.integers(1, 12), count))
    shifts, sources, codes, columns = rng.normal(size=len(numbers)), [], [], []
    for number in [*range(-rng.integers(2), len(numbers)), *[None] * rng.integers(5)]:
        levels, category = 1, -1
        if number is None:
            number, levels, category = rng.choice([-1, 0]), rng.choice([1, 2, 4, 9, 30]), len(codes)
            codes.append(rng.integers(levels, size=count, dtype=np.int32))
        values = np.ones(count) if number < 0 else numbers[number] - shifts[number]
        table = np.full(levels, -1)
        for level in rng.permutation(levels)[rng.integers(2) * (category >= 0) :]:
            table[level] = len(columns)
            columns.append(values if category < 0 else values * (codes[-1] == level))
        sources.append(Source(table, number, category))
    codes = np.array(codes, dtype=np.int32).reshape(-1, count)
    return coding_of(sources, shifts, len(columns)), numbers, codes, np.column_stack(columns)


def cut(rng, numbers, codes):
    """Into parts, some of them empty, that each lie in memory in a way of their own."""
    ends = np.sort(rng.integers(numbers.shape[1] + 1, size=rng.integers(4))).tolist()
    forms = [np.ascontiguousarray, np.asfortranarray, tuple, lambda v: tuple(np.asfortranarray(v))]
    return [
        (b - a, forms[rng.integers(4)](numbers[:, a:b]), forms[rng.integers(4)](codes[:, a:b]))
        for a, b in itertools.pairwise([0, *ends, numbers.shape[1]])
    ]


def test_the_products_of_codes_are_those_of_the_matrix_however_the_rows_are_cut():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        coding, numbers, codes, matrix = random_design(rng, rng.choice([1, 7, 128, 333, 700]))
        x, other = (Coded(coding, cut(rng, numbers, codes), sparse=seed % 4 == 0) for _ in range(2))
        assert_same_products(x, matrix, seed)
        for mine, theirs in zip(products(x, seed), products(other, seed), strict=True):
            np.testing.assert_array_equal(mine, theirs)

        theta, (y, weight, offset) = rng.normal(size=x.shape[1]), rng.random((3, len(matrix)))
        eta, sums, by_tile = x.squares(theta, y, *((weight, offset) if seed % 2 else (None, None)))
        weight, expected = weight ** (seed % 2), matrix @ theta + offset * (seed % 2)
        score = weight * (expected - y)
        plain = expected, matrix.T * weight @ matrix, matrix.T * score**2 @ matrix, score @ matrix
        for ours, theirs in zip((eta, *sums), plain, strict=True):
            assert_close(ours, theirs)
        starts = np.unique([0, len(matrix) // 7, len(matrix) - 1])
        assert_close(x.totals(score, starts, by_tile), np.add.reduceat(matrix * score[:, None], starts))


FORMULAS = [
    "y ~ a + b",
    "y ~ g",
    "y ~ 0 + g + a",
    "y ~ a * g + k",
    "y ~ g * k + log(b)",
    "y ~ a * b + I(b ** 2) + g:k:a",
    "y ~ bs(b, df=5, lower_bound=2000, upper_bound=2020) * k + many",
]


def table(rng, count):
    levels = {
        name: rng.integers(size, size=count).astype(str) for name, size in [("g", 7), ("k", 3), ("many", 150)]
    }
    numbers = {
        "a": rng.normal(size=count),
        "b": rng.uniform(2000, 2020, count),
        "w": rng.uniform(0, 2, count),
    }
    return pd.DataFrame(levels | numbers | {"y": rng.integers(2, size=count)})


@pytest.mark.parametrize("formula", FORMULAS)
def test_a_layout_s_codes_stand_for_its_matrix(formula):
    data, model = table(np.random.default_rng(0), 4100), si.LinearRegression(formula)
    model.learn_many(data)
    state = model._core.export()
    rows = read_table(model._core.schema, state.variables, 4100, data[:300], None, None, None)[1]
    layout = state.track.layout
    x = Coder(layout).block(joined([rows[:70]]), rows[70:]).x
    assert isinstance(x, Coded)
    assert_same_products(x, layout.block(rows).x, 0)


@pytest.mark.parametrize("kind", [si.LinearRegression, si.LogisticRegression])
def test_a_fit_is_the_same_without_the_c_module(kind, monkeypatch):
    data, found = table(np.random.default_rng(1), 25_000), []
    data.loc[:9000, "g"] = data.g[:9001].replace("6", "0")
    for module in (compiled, None):
        monkeypatch.setattr(_twins, "_MODULE", module)
        model = kind("y ~ a * g + k + log(b) + offset(a)", weights="w")
        model.learn_many(data)
        found.append(model.snapshot())
    assert_close(found[0].estimate / found[1].std_error, found[1].estimate / found[1].std_error, 1e-9)
    np.testing.assert_allclose(found[0].std_error, found[1].std_error, rtol=1e-9)


def test_an_inverse_is_numpy_s():
    rng = np.random.default_rng(0)
    for size in [1, 2, 7, 8, 9, 31, 32, 33, 100]:
        x, scale = rng.normal(size=(3 * size, size)), 10 ** rng.uniform(-9, 9, size)
        found = regular_inverse(x.T @ x * scale * scale[:, None], 0.0)
        assert_close(found * scale * scale[:, None], np.linalg.inv(x.T @ x))
    indefinite = np.array([[1.0, 2.0], [2.0, 1.0]])
    assert not compiled.cholesky_inverse(indefinite, 0.0, np.empty((2, 2)))
    assert_close(regular_inverse(indefinite, 0.0), np.linalg.inv(indefinite))


def test_the_same_rows_are_drawn_for_the_reservoir():
    for seed in range(32):
        rng = np.random.default_rng(seed)
        count = rng.choice([1, 129, 3000])
        vectors = [rng.lognormal(0, 0.3 + seed % 3, count) if seed >> k & 1 else None for k in range(3)]
        p = _drawing.Priorities(rng.exponential(size=count), *vectors, *rng.uniform(0.5, 2, 3))
        arguments = p, rng.random(count), rng.random(), 100.0 * (seed < 28)
        ours, theirs = compiled.passing_rows(*arguments), _drawing.passing_rows.__wrapped__(*arguments)
        assert (np.frombuffer(ours[0], np.int64).tolist(), ours[3]) == (theirs[0].tolist(), theirs[3])
        np.testing.assert_allclose([np.frombuffer(v) for v in ours[1:3]], theirs[1:3], rtol=1e-14)


def test_codes_are_renumbered_as_in_numpy():
    for seed in range(20):
        rng = np.random.default_rng(seed)
        table = np.maximum(rng.integers(-20, 40, size=rng.integers(1, 50), dtype=np.int32), -1)
        codes = rng.integers(len(table), size=rng.choice([0, 5, 200]), dtype=np.int32)
        ours, theirs = np.empty((2, len(codes)), dtype=np.int32)
        assert compiled.renumber(codes, table, ours) == renumber.__wrapped__(codes, table, theirs)
        np.testing.assert_array_equal(ours, theirs)
    for code in (-1, len(table)):
        with pytest.raises(IndexError):
            compiled.renumber(np.int32([code]), table, np.int32([0]))


def test_arrays_that_do_not_fit_are_refused():
    coding = coding_of([Source(np.arange(5), 0, 0)], [0.0], 5)
    numbers, codes = np.ones((1, 9)), np.zeros((1, 9), dtype=np.int32)
    for part in [
        (8, numbers, codes),
        (9, numbers.astype(np.float32), codes),
        (9, numbers, codes.astype(np.int64)),
        (9, numbers, codes + 5),
        (9, numbers, codes - 1),
        (9, (), codes),
    ]:
        with pytest.raises(ValueError):
            Coded(coding, [part])
    with pytest.raises(ValueError):
        Coded(coding._replace(width=4), [(9, numbers, codes)])
    x = Coded(coding, [(9, numbers, codes)])
    for call in [
        lambda: x @ np.ones(4),
        lambda: np.ones(8) @ x,
        lambda: x[np.array([9])],
        lambda: x.forms(np.ones((5, 4))),
        lambda: x.totals(None, np.array([3, 2])),
        lambda: x.totals(None, np.array([10])),
    ]:
        with pytest.raises(ValueError):
            call()
