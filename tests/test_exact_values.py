"""Ids keep their digits, short floats and decimals their spelling, and columns their kind."""

import datetime
import json
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from river import compat

import streaminfer as si
from streaminfer.errors import DataError, FormulaError, MergeError

IDS = {
    "signed": [23851234567890123, 23851234567890124, 23851234567890125],
    "negative": [-(2**63), -(2**63) + 1, -(2**63) + 2],
    "unsigned": [2**64 - 3, 2**64 - 2, 2**64 - 1],
}
Y = [0.0, 5.0, 10.0, 1.0, 6.0, 11.0] * 20 + [99.0]


def by_rows(model, values):
    for value, y in zip(values, Y, strict=True):
        model.learn_one({"v": value, "y": y})


def dtype_of(values):
    return np.dtype(np.uint64 if values[0] > 2**63 else np.int64)


def arrow_table(values):
    return pa.table({"v": pa.array(values, pa.from_numpy_dtype(dtype_of(values))), "y": Y})


def masked(values):
    return np.ma.array([v or 0 for v in values], dtype_of(values), mask=[v is None for v in values])


def run(source, model):
    list(si.run(source, model))


def from_file(suffix):
    def learn(model, values):
        pairs, path = list(zip(values, Y, strict=True)), f"rows.{suffix}"
        if suffix == "parquet":
            pq.write_table(arrow_table(values), path)
        else:
            lines = [
                json.dumps({"v": v, "y": y}) if suffix == "jsonl" else f"{v or ''},{y}" for v, y in pairs
            ]
            with open(path, "w") as file:
                file.write("v,y\n" * (suffix == "csv") + "\n".join(lines) + "\n")
        run(path, model)

    return learn


def as_table(make):
    return lambda model, values: model.learn_many(make(values))


def decimals(values):
    return [v and Decimal(v) for v in values]


ROUTES = {
    "dicts": by_rows,
    "numpy scalars": lambda model, values: by_rows(model, [v and dtype_of(values).type(v) for v in values]),
    "decimal rows": lambda model, values: by_rows(model, decimals(values)),
    "lists": as_table(lambda values: {"v": values, "y": Y}),
    "numpy": as_table(lambda values: {"v": masked(values), "y": Y}),
    "pandas": as_table(
        lambda values: pd.DataFrame(
            {"v": pd.array(values, "UInt64" if values[0] > 2**63 else "Int64"), "y": Y}
        )
    ),
    "polars": as_table(lambda values: pl.from_arrow(arrow_table(values))),
    "arrow": as_table(arrow_table),
    "arrow decimals": as_table(lambda values: pa.table({"v": decimals(values), "y": Y})),
    "iterable": lambda model, values: run(({"v": v, "y": y} for v, y in zip(values, Y, strict=True)), model),
    **{suffix: from_file(suffix) for suffix in ("csv", "jsonl", "parquet")},
}


@pytest.mark.parametrize("ids", IDS.values(), ids=IDS)
@pytest.mark.parametrize("learn", ROUTES.values(), ids=ROUTES)
def test_long_ids_are_levels_groups_and_operands(learn, ids, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    values = [*ids * 40, None]
    learn(model := si.LinearRegression("y ~ C(v)"), values)
    snap = model.snapshot()
    assert snap.terms[1:] == (f"C(v)[T.{ids[1]}]", f"C(v)[T.{ids[2]}]")
    assert (snap.estimate, snap.skipped, snap.warnings) == (pytest.approx([0.5, 5, 10]), 1, ())
    assert [model.predict_one({"v": v}) for v in ids] == pytest.approx([0.5, 5.5, 10.5])

    learn(grouped := si.Grouped(si.LinearRegression("y ~ 1"), by="v"), values)
    assert list(grouped.groups) == list(map(str, ids))
    assert grouped[ids[1]].snapshot().estimate == pytest.approx([5.5])

    learn(model := si.LinearRegression(f"y ~ I(v == {ids[1]}) + I(v % 3 == {ids[2] % 3})"), values)
    assert model.snapshot().estimate == pytest.approx([0.5, 5, 10])


def fitted(formula, *rows, **settings):
    model = si.LinearRegression(formula, **settings)
    model.learn_many(*rows)
    return model


def codes(model):
    return [warning.code for warning in model.snapshot().warnings]


def test_long_ids_in_a_matrix_and_as_labels():
    ids = np.array(IDS["signed"] * 40)
    assert fitted("C(x0)", ids[:, None], Y[:-1]).snapshot().estimate == pytest.approx([0.5, 5, 10])
    (model := si.LogisticRegression("v ~ 1")).learn_many({"v": ids[ids > ids[0]]})
    assert model.snapshot().event == ids[2]


def test_ids_that_came_as_floats_bring_a_warning():
    assert codes(fitted("y ~ C(v)", pd.DataFrame({"v": [*IDS["signed"] * 40, None], "y": Y}))) == [
        "rounded-ids"
    ]


WRITTEN = ["0.1", "0.7", "19.99"] * 40
SINGLES = np.float32([*WRITTEN, "nan"])
COLUMNS = {
    "float32": SINGLES,
    "float32 list": [*SINGLES[:-2], 19.99, None],
    "float32 pandas": pd.array(SINGLES, "Float32"),
    "float32 arrow": pa.array(SINGLES),
    "decimals": [*map(Decimal, WRITTEN), None],
    "decimals arrow": pa.array([*map(Decimal, WRITTEN), None], pa.decimal128(12, 4)),
}


@pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
@pytest.mark.parametrize("route", ["table", "rows", "iterable"])
def test_decimals_and_float32_are_as_written(column, route):
    def learned(model):
        values = list(column.to_numpy() if column is COLUMNS["float32 arrow"] else column)
        values = [v.as_py() if isinstance(v, pa.Scalar) else v for v in values]
        if route == "table":
            model.learn_many({"v": column, "y": Y})
        else:
            ROUTES["dicts" if route == "rows" else route](model, values)
        return model.snapshot()

    snap = learned(si.LinearRegression("y ~ I(v == 0.7) + I(v > 0.7 & v <= 19.99)"))
    assert snap.estimate == pytest.approx([0.5, 5, 10])
    assert learned(si.LinearRegression("y ~ C(v)")).terms[1:] == ("C(v)[T.0.7]", "C(v)[T.19.99]")
    assert list(learned(si.Grouped(si.LinearRegression("y ~ 1"), by="v"))) == WRITTEN[:3]


def test_a_float32_level_known_by_all_its_digits_is_not_split():
    model = fitted("y ~ C(v)", {"v": SINGLES.astype(float), "y": Y})
    model.learn_many({"v": SINGLES, "y": Y})
    by_rows(model, SINGLES)
    assert model.snapshot().estimate == pytest.approx([0.5, 5, 10])


def test_a_number_predicts_by_its_level_in_another_spelling():
    rows = {"store": ["01", "01", "02", "02"], "y": [1, 2, 11, 12]}
    model, grouped = fitted("y ~ C(store)", rows), si.Grouped(si.LinearRegression("y ~ 1"), by="store")
    grouped.learn_many(rows)
    for each in (model, grouped):
        assert list(each.predict_many(pd.DataFrame({"store": [1, 2]}))) == pytest.approx([1.5, 11.5])
        assert each.predict_one({"store": 2}) == pytest.approx(11.5)
    assert model.snapshot().predict({"store": 2.0}).estimate == pytest.approx(11.5)
    model.learn_many({"store": [1, 1], "y": [1, 2]})
    assert "same-number" in codes(model)


def test_indexes_that_differ_bring_a_warning(tmp_path):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame({"x": rng.normal(size=200), "y": rng.normal(size=200), "g": ["a", "b"] * 100})
    other = rows.sort_values("x")
    assert codes(fitted("x", other, other.y)) == codes(fitted("x", other, rows.y.to_numpy())) == []
    assert codes(fitted("y ~ x", {"x": other.x, "y": rows.y})) == ["index"]
    fitted("x", rows, rows.y).merge(fitted("x", other, rows.y)).save(tmp_path / "model")
    assert "index" in codes(si.load(tmp_path / "model"))
    for y, expected in ((other.y, []), (rows.y, ["index"])):
        (grouped := si.Grouped(si.LinearRegression("x"), by="g")).learn_many(other, y)
        assert codes(grouped["a"]) == expected


def test_a_declared_first_level_that_is_not_the_reference_brings_a_warning():
    order = ["unused", "none", "low", "high"]
    rows = pd.DataFrame({"dose": pd.Categorical(order[1:] * 40, order, ordered=True), "y": Y[:-1]})
    for table in (rows, pa.table(rows)):
        (warning,) = fitted("y ~ dose", table).snapshot().warnings
        assert warning.code == "declared-order"
        assert "reference={'dose': 'none'}" in warning.message
    assert (
        codes(fitted("y ~ dose", rows, reference={"dose": "low"}))
        == codes(fitted("y ~ 0 + dose", rows))
        == []
    )


@pytest.mark.parametrize("formula", [None, "t"])
@pytest.mark.parametrize(
    "date", [np.datetime64("2024-01-01", "ns"), np.timedelta64(5, "ns"), datetime.date(2024, 1, 1)]
)
def test_a_column_keeps_to_dates_or_to_numbers(formula, date):
    numbers, dates = si.LinearRegression(formula), si.LinearRegression(formula)
    for model, first, then in ((numbers, 1.0, date), (dates, date, 1.0)):
        for _ in range(3):
            model.learn_one({"t": first}, 1.0)
        with pytest.raises(DataError, match="mixes dates and numbers"):
            model.learn_one({"t": then}, 1.0)
        with pytest.raises(DataError, match="mixes dates and numbers"):
            model.learn_many({"t": np.array([then])}, [1.0])
        with pytest.raises(DataError, match="mixes dates and numbers"):
            fitted(formula, {"t": [first, then]}, [1.0, 2.0])
        assert model.n == 3
    with pytest.raises(DataError, match="mixes dates and numbers"):
        numbers.predict_one({"t": date})
    with pytest.raises(MergeError, match="dates in one model"):
        numbers.merge(dates)


def test_rows_without_names_are_refused_under_a_formula():
    rows = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["a", "b", "y"])
    wrapped = compat.convert_river_to_sklearn(si.LinearRegression("y ~ a + b"))
    with pytest.raises(FormulaError, match=r"'a'.*'b'.*no names"):
        wrapped.fit(rows[["a", "b"]].to_numpy(), rows.y)
