"""The rarer types of Arrow, pandas and Polars, by every way in, against statsmodels on a plain frame."""

import datetime as dt
import io
import json
import subprocess
import sys
import uuid

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer.connectors import SourceError
from tests.connectors.reading import in_steps, read, rows_of

_rng = np.random.default_rng(8)
X, K = _rng.normal(size=120), _rng.integers(0, 3, 120)
Y = X + K + _rng.normal(size=120)
MONTHS = pd.PeriodIndex([pd.Period("2024-09") + int(k) for k in K])
USERS = [
    {"x": x, "plan": {"name": "abc"[k]}} if i % 10 else None
    for i, (x, k) in enumerate(zip(X, K, strict=True))
]


def estimates(snapshot):
    return {term["term"]: term["estimate"] for term in snapshot.to_dict()["terms"]}


def every_way(frame, formula):
    rows = (
        frame.to_dict("records")
        if isinstance(frame, pd.DataFrame)
        else pa.table(frame).to_pylist()
        if isinstance(frame, pa.Table)
        else frame.to_dicts()
    )
    many, one, listed = (si.LinearRegression(formula) for _ in range(3))
    many.learn_many(frame)
    listed.learn_many(rows)
    for row in rows:
        one.learn_one(row)
    assert one.predict_one(rows[1]) == pytest.approx(np.asarray(many.predict_many(frame))[1])
    yield from (model.snapshot() for model in (many, one, listed))
    for source in (frame, rows):
        yield from si.run(source, si.LinearRegression(formula))


def pandas_of(values):
    return pd.DataFrame({"y": Y, "v": values})


# Each is a frame, a term, and the column that statsmodels is given in its place.
CASES = {
    "sparse": (pandas_of(pd.arrays.SparseArray(X * (K == 0), fill_value=0)), "v", X * (K == 0)),
    "sparse gaps": (pandas_of(pd.arrays.SparseArray(np.where(K, X, np.nan))), "v", np.where(K, X, np.nan)),
    "sparse dummy": (pandas_of(pd.arrays.SparseArray(K == 0)), "v", K == 0),
    "cut": (pandas_of(cut := pd.cut(5 * X, [-90, -2, 3, 10, 90])), "v", cut),
    "qcut": (pandas_of(cut := pd.qcut(X, 3)), "C(v)", cut),
    "intervals": (
        pandas_of(cut := pd.arrays.IntervalArray.from_arrays(5 * K + 5, 5 * K + 10)),
        "v",
        pd.Categorical(cut),
    ),
    "periods": (pandas_of(MONTHS), "C(v)", MONTHS.astype(str)),
    "period category": (pandas_of(pd.Categorical(MONTHS)), "v", MONTHS.astype(str)),
    "durations": (pandas_of(pd.to_timedelta(K, "D")), "v", K),
    "Int128": (pl.DataFrame({"y": Y, "v": pl.Series(K, dtype=pl.Int128)}), "v", K),
    "long Int128": (
        pl.DataFrame({"y": Y, "v": pl.Series(long := [2**126 + int(k) for k in K], dtype=pl.Int128)}),
        "C(v)",
        list(map(str, long)),
    ),
    "times": (pa.table({"y": Y, "v": (times := [dt.time(k) for k in K])}), "v", list(map(str, times))),
    "uuids": (pandas_of(ids := [uuid.UUID(int=int(k)) for k in K]), "v", list(map(str, ids))),
}


@pytest.mark.parametrize("case", CASES)
def test_every_way_in_gives_the_batch_fit(case):
    frame, term, plain = CASES[case]
    fit = smf.ols(f"y ~ {term}", pandas_of(plain)).fit()
    for snapshot in every_way(frame, f"y ~ {term}"):
        assert list(estimates(snapshot).values()) == pytest.approx(list(fit.params))
        if "cut" in case:
            assert list(estimates(snapshot))[1] == f"{term}[T.{plain.categories[1]}]"
        elif case != "intervals":
            assert list(estimates(snapshot)) == list(fit.params.index)


@pytest.mark.parametrize("formula", ["y ~ u.x + u.plan.name", "y ~ ."])
@pytest.mark.parametrize("kind", [pa.table, pl.DataFrame, pd.DataFrame])
def test_the_fields_of_a_struct_are_columns(kind, formula, tmp_path):
    plain = pd.DataFrame({"y": Y, "x": X, "plan": np.array(list("abc"))[K]})[np.arange(120) % 10 > 0]
    fit = smf.ols("y ~ x + plan", plain).fit().params
    expected = {name.replace("x", "u.x").replace("plan", "u.plan.name"): value for name, value in fit.items()}
    frame = kind({"y": Y[1:], "u": USERS[1:]})
    pq.write_table(pa.table(frame), tmp_path / "rows.parquet")
    for snapshot in [
        *every_way(frame, formula),
        *si.run(tmp_path / "rows.parquet", si.LinearRegression(formula)),
    ]:
        assert estimates(snapshot) == pytest.approx(expected) and snapshot.skipped == 11


def test_groups_and_clusters_by_fields_and_by_periods():
    frame = pd.DataFrame({"y": Y, "u": USERS, "month": MONTHS, "half": np.arange(120) // 30})
    many, one = (
        si.Grouped(si.LinearRegression("y ~ 1", cluster="half"), ["u.plan.name", "month"]) for _ in "ab"
    )
    many.learn_many(frame)
    for row in frame.to_dict("records"):
        one.learn_one(row)
    assert list(many.groups) == list(one.groups) == ["a, 2024-09", "b, 2024-10", "c, 2024-11"]
    with pytest.raises(si.errors.FormulaError, match="no column 'u'"):
        si.LinearRegression("y ~ u").learn_one({"y": 1.0, "u": USERS[1]})


def test_periods_in_parquet_are_levels_in_a_process_that_has_not_loaded_pandas(tmp_path):
    pandas_of(MONTHS).to_parquet(tmp_path / "rows.parquet")
    command = ["-m", "streaminfer", "fit", tmp_path / "rows.parquet", "-f", "y ~ v", "--format", "json"]
    result = json.loads(subprocess.run([sys.executable, *command], capture_output=True, check=True).stdout)
    assert [term["term"] for term in result["terms"]] == ["Intercept", "v[T.2024-10]", "v[T.2024-11]"]


def test_dates_from_spark_beyond_the_year_2262(tmp_path):
    rows = [{"t": dt.datetime(year, 12, 31)} for year in (1, 2020, 9999)]
    pq.write_table(pa.Table.from_pylist(rows), tmp_path / "t.parquet", use_deprecated_int96_timestamps=True)
    assert rows_of(tmp_path / "t.parquet") == rows


def packed(table, new=pa.ipc.new_stream):
    with new(file := io.BytesIO(), table.schema) as writer:
        writer.write_table(table)
    return file.getvalue()


def test_joined_streams_may_be_padded_and_differ_in_their_columns(write):
    table = pa.table({"x": X, "y": Y})
    content = (
        packed(table[:50])
        + packed(table[50:80].select(["y", "x"]))
        + bytes(21)
        + packed(table[80:])
        + bytes(512)
    )
    path = write(content, "rows.arrows")
    assert rows_of(io.BytesIO(content)) == in_steps(lambda: path, 33)[0] == table.to_pylist()
    with pytest.raises(SourceError, match="not a whole Arrow file"):
        read(io.BytesIO(content + b"and some more"))


@pytest.mark.parametrize("cut", [20, 60, 100])
@pytest.mark.parametrize("new", [pa.ipc.new_file, pq.ParquetWriter])
def test_joined_files_with_an_index_are_refused(new, cut, write):
    table = pa.table({"x": X, "y": Y})
    with pytest.raises(SourceError, match=r"joined end to end|not a whole"):
        read(write(packed(table[:cut], new) + packed(table[cut:], new), "rows"))
