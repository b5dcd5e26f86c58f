"""The result depends on the rows and their order alone."""

import copy
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streaminfer as si
from tests.engine.reference import MODELS, assert_same, batch, distance, fitted, simulate


def messy(kind, n=9000):
    """With nulls, and with the reference level absent for the first half."""
    table = simulate(kind, n)
    table.loc[: n // 2, "g"] = table.g.replace("p", "r")
    table.loc[::97, "a"] = np.nan
    table.loc[5::211, "g"] = None
    return table


@settings(max_examples=12)
@given(
    kind=st.sampled_from(list(MODELS)),
    formula=st.sampled_from(["y ~ a + b + g", "y ~ a * g + log(b)", "y ~ ."]),
    cuts=st.lists(st.integers(0, 9000) | st.integers(4030, 4080), max_size=5),
    by_row=st.lists(st.booleans(), min_size=6, max_size=6),
)
def test_cuts_looks_and_copies_change_nothing(kind, formula, cuts, by_row):
    table, model = messy(kind), MODELS[kind](formula)
    edges = [0, *sorted(cuts), len(table)]
    for start, stop, singly in zip(edges, edges[1:], by_row, strict=False):
        if singly:
            for row in table[start:stop].to_dict("records"):
                model.learn_one(row)
        else:
            model.learn_many(table[start:stop])
        model.snapshot()
        model.predict_many(table[:3])
        model = pickle.loads(pickle.dumps(model))
    assert_same(model.snapshot(), fitted(kind, formula, table).snapshot())


@pytest.mark.parametrize(
    "convert",
    [
        pl.from_pandas,
        pa.Table.from_pandas,
        pa.RecordBatch.from_pandas,
        lambda table: table.convert_dtypes(),
        lambda table: table.convert_dtypes(dtype_backend="pyarrow"),
        lambda table: table.astype({"g": "category"}),
        lambda table: table.astype(object),
        lambda table: pl.from_pandas(table).with_columns(pl.col("g").cast(pl.Categorical)),
        lambda table: pa.concat_tables([pa.table(table).slice(0, 7), pa.table(table).slice(7)]),
        lambda table: table.to_dict("list"),
        lambda table: table.to_dict("records"),
    ],
)
def test_every_kind_of_table_gives_the_same(convert):
    table = messy("poisson", 600)
    model, expected = (
        fitted("poisson", "y ~ a + b + g", convert(table)),
        fitted("poisson", "y ~ a + b + g", table),
    )
    assert_same(model.snapshot(), expected.snapshot())
    np.testing.assert_allclose(np.asarray(model.predict_many(convert(table))), expected.predict_many(table))


@pytest.mark.parametrize(
    "layout", [np.ascontiguousarray, np.asfortranarray, lambda x: np.repeat(x, 2, axis=1)[:, ::2]]
)
def test_arrays_are_columns_x0_x1_and_are_not_kept(layout):
    table = simulate("linear", 9000).rename(columns={"a": "x0", "b": "x1"})
    x, y = layout(table[["x0", "x1"]].to_numpy(copy=True)), table.y.to_numpy(copy=True)
    model = si.LinearRegression()
    model.learn_many(x, y)
    x[:], y[:] = 0.0, 0.0
    assert distance(model.snapshot(), batch("linear", "y ~ x0 + x1", table)) < 1e-6


@pytest.mark.parametrize("start", [10, 6000])
@pytest.mark.parametrize("by_row", [False, True])
def test_columns_may_come_late_and_go(start, by_row):
    table, model = simulate("linear", 9000), si.LinearRegression()
    for part in (table[:start][["a"]], table[start:8000][["g", "b", "a"]], table[8000:][["b"]]):
        if by_row:
            for row, y in zip(part.to_dict("records"), table.y[part.index], strict=True):
                model.learn_one(row, y)
        else:
            model.learn_many(part, table.y[part.index])
    table.loc[: start - 1, ["b", "g"]] = [0.0, ""]
    table.loc[8000:, ["a", "g"]] = [0.0, ""]
    assert distance(model.snapshot(), batch("linear", "y ~ a + b + g", table)) < 1e-6


@pytest.mark.parametrize("kind", [*MODELS, "huber", "quantile"])
@pytest.mark.parametrize("columns", [["a", "b"], ["a", "b", "g"]])
@pytest.mark.parametrize("half_life", [None, 400])
def test_predictions_follow_every_row_whenever_they_are_made(kind, columns, half_life):
    make = {**MODELS, "huber": si.HuberRegression, "quantile": si.QuantileRegression}[kind]
    table = simulate(kind, 4300)
    table.loc[:700, "g"] = table.g.replace("r", "q")
    rows, often = table[columns].to_dict("records"), make(half_life=half_life)

    def predict(model, row):
        return model.predict_proba_one(row)[1] if kind == "logistic" else model.predict_one(row)

    for n, (row, y) in enumerate(zip(rows, table.y, strict=True), 1):
        often.learn_one(row, y)
        value = predict(often, rows[-n])
        if n in (30, 100, 750, 2500, 4000, 4300):
            once = make(half_life=half_life)
            once.learn_many(table[columns][:n], table.y[:n])
            assert predict(once, rows[-n]) == pytest.approx(value, rel=1e-6, abs=1e-7)
            if n > 2000:
                exact = once.snapshot().predict(rows[-n])
                assert abs(value - exact.estimate) < (1e-5 if kind == "linear" else 0.6) * exact.std_error


def test_predictions_come_back_in_the_kind_of_table_given():
    table = simulate("logistic", 200).set_axis(range(200, 0, -1))
    model = fitted("logistic", "y ~ a + g", table)
    assert isinstance(model.predict_many(pl.from_pandas(table)), pl.Series)
    assert isinstance(model.predict_many(pa.table(table)), pa.Array)
    pd.testing.assert_index_equal(model.predict_proba_many(table).index, table.index)
    np.testing.assert_allclose(
        model.predict_proba_many(table)[1], batch("logistic", "y ~ a + g", table).predict(table), atol=0.02
    )


def test_an_unknown_level_is_predicted_as_the_reference_and_a_gap_as_nan():
    model = fitted("linear", "y ~ a + g", simulate("linear", 200))
    assert model.predict_one({"a": 1, "g": "new"}) == model.predict_one({"a": 1, "g": "p"})
    assert np.isnan(model.predict_one({"g": "p"}))
    with pytest.raises(si.errors.DataError, match="level of g"):
        model.snapshot().predict({"a": 1, "g": "new"})


def test_a_copy_learns_on_its_own():
    model = si.LinearRegression()
    model.learn_one({"a": 1.0}, 1.0)
    model.learn_one({"a": 2.0}, 1.0)
    twin = copy.copy(model)
    twin.learn_one({"a": 3.0}, 1.0)
    assert (model.n, twin.n) == (2, 3)


@pytest.mark.parametrize("kind", ["linear", "logistic"])
def test_the_state_does_not_grow_with_the_stream(kind):
    table, model, sizes = simulate(kind, 40_000), MODELS[kind]("y ~ a + b + g"), []
    for _ in range(20):
        model.learn_many(table)
        sizes.append(len(pickle.dumps(model)))
    # The size swings with the unfinished block, which has its full length from 192,000 rows on.
    assert max(sizes[12:]) < 1.15 * max(sizes[4:12]) < 1_000_000
