"""`streaminfer predict`."""

import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streaminfer as si
from streaminfer import _loops
from streaminfer._loops import _plain

NUMBERS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def rows():
    rng, n = np.random.default_rng(0), 5000
    table = pd.DataFrame({"id": [f"{k:05}" for k in range(n)], "x": rng.normal(size=n).round(4)})
    table["g"], table["month"], table["paid"] = rng.choice(list("ab"), n), rng.integers(1, 4, n), table.x > 1
    table["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(rng.integers(0, 99, n), "D")
    return table.assign(y=table.x + table.month + rng.exponential(size=n))


@pytest.mark.parametrize("interval", ["mean", "single"])
@pytest.mark.parametrize("form", ["csv", "parquet", "jsonl"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [("y ~ x + g + C(month) + paid + day", {}), ("y ~ x", {"by": ["g", "month"]}), ("y ~ x | month", {})],
)
@pytest.mark.filterwarnings("ignore:Rows with")
def test_each_row_gets_the_snapshots_prediction_in_order(cli, rows, formula, options, form, interval):
    result = si.fit(formula, rows, checkpoint="model", **options)
    new = rows.drop(columns="y")[:500].assign(x=rows.x.where(rows.index % 7 > 0))
    if form == "jsonl":
        new.to_json("new", orient="records", lines=True, date_format="iso")
    else:
        getattr(new, f"to_{form}")("new", index=False)
    outcome = cli("predict", "model", "new", "--keep", "id", "--interval", interval)
    found = pd.read_csv(io.StringIO(outcome.out), dtype={"id": str})
    assert outcome.code == 0 and list(found) == ["id", *NUMBERS, "note"]
    assert found.id.tolist() == new.id.tolist() and "'missing x': 72." in outcome.err
    np.testing.assert_allclose(found[NUMBERS], result.predict(new, interval=interval)[NUMBERS], rtol=1e-11)


def test_text_stays_text_in_a_spreadsheet(cli, rows):
    si.fit("y ~ x", rows, checkpoint="model")
    texts = ["=1+1", "+1", "-a", "@x", " =A1", "\t=A1", "-5.5", 'a,"b"', "a\n=b", "é", "2024-01-01", None]
    pd.DataFrame({"=name": texts, "x": -1.5}).to_parquet("new")
    outcome = cli("predict", "model", "new", "--keep", "=name", "--keep", "x")
    header, *lines = csv.reader(io.StringIO(outcome.out))
    assert header[0] == "'=name" and {line[1] for line in lines} == {"-1.5"}
    assert [line[0] for line in lines] == [
        *["'=1+1", "'+1", "'-a", "'@x", "' =A1", "\\t=A1", "-5.5", 'a,"b"', "a\\n=b", "é", "2024-01-01", ""]
    ]
    as_json = cli("predict", "model", "new", "--keep", "=name", "--format", "json").lines
    assert [line["=name"] for line in as_json] == texts
    assert as_json[0]["estimate"] == float(lines[0][2])


def test_unseen_levels_are_counted_over_all_batches(cli, rows):
    snap = si.fit("y ~ log(x + 9) + g", rows, checkpoint="model", level=0.5)
    Path("new").write_text("x,g\n" + "1,a\n2,new\n-20,b\n" * 60_000)
    outcome = cli("predict", "model", "new", "--level", "0.5")
    found = pd.read_csv(io.StringIO(outcome.out), keep_default_na=False)
    assert found.note.tolist() == ["", "unseen level of g", "invalid value"] * 60_000
    assert "'unseen level of g': 60,000 (such as 'new')" in outcome.err
    assert float(found.lower[0]) == pytest.approx(snap.predict({"x": 1, "g": "a"}).lower)


def test_a_model_without_a_formula_and_a_file_without_rows(cli, rows):
    model = si.LinearRegression()
    model.learn_many(rows[["x", "g"]], rows.y)
    model.save("model")
    Path("new").write_text("g,other,x\nb,7,0.5\n")
    (line,) = cli("predict", "model", "new", "--format=json").lines
    assert line["estimate"] == pytest.approx(model.predict_one({"x": 0.5, "g": "b"}))
    Path("new").write_text("g,other,x\n")
    assert cli("predict", "model", "new")[:2] == (0, "estimate,lower,upper,note\n")


def test_a_pipe_is_answered_as_its_rows_come(start, rows, tmp_path):
    snap = si.fit("y ~ x", rows, checkpoint=tmp_path / "model")
    process = start("predict", "model", "-", "--format", "json")
    for x in (1, 2):
        process.stdin.write(f'{{"x": {x}}}\n')
        process.stdin.flush()
        assert f"{snap.predict({'x': x}).estimate:.12f}"[:8] in process.stdout.readline()
    process.stdin.close()
    assert process.wait(30) == 0


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("logistic new --interval single", "two labels"),
        ("linear new --keep nothing", "nothing"),
        ("linear new --keep note", "Cannot keep"),
        ("linear other", "'x'"),
        ("linear new --level 2", "level"),
        ("monitor new", "checkpoint of a regression"),
        ("empty new", "no rows"),
        ("new linear", "not a streaminfer checkpoint"),
    ],
)
def test_bad_input_exits_2_and_writes_nothing(cli, rows, arguments, words):
    si.fit("y ~ x", rows[:100], checkpoint="linear")
    si.fit("g ~ x", rows[:100], "logistic", checkpoint="logistic")
    si.ModelMonitor(label="y", prediction="x").save("monitor")
    si.LinearRegression("y ~ x").save("empty")
    Path("new").write_text("x,note\n1,a\n")
    Path("other").write_text("u,v\n1,2\n")
    outcome = cli("predict", *arguments.split())
    assert (outcome.code, outcome.out) == (2, "") and words in outcome.err


@pytest.mark.parametrize("write", [_loops.decimal_texts, _plain.decimal_texts])
def test_numbers_are_written_to_15_digits(write):
    rng, tens = np.random.default_rng(0), 10.0 ** np.arange(-20, 21)
    values = rng.normal(size=20_000) * rng.choice(tens, 20_000)
    values = np.r_[values, tens, np.nextafter(tens, 0), -(2.0 ** np.arange(-60, 60)), 0, 120, np.inf, -1e-308]
    texts = pa.Array.from_buffers(pa.string(), len(values), [None, *map(pa.py_buffer, write(values))])
    np.testing.assert_allclose(list(map(float, texts.to_pylist())), values, rtol=1e-14)
    assert texts.to_pylist()[-4:-1] == ["0", "120", "inf"]


@pytest.mark.parametrize(
    ("text", "ids"),
    [
        ("id,x\n007,1\nNA,abc\n9,2,3\n1.0,\nTRUE,4\n", ["007", "NA", "", "1.0", "TRUE"]),
        (
            '{"id": "NA", "x": 1}\n{"id": 8, "x": "abc"}\n{oops\n{"id": "b"}\n{"x": 4}\n',
            ["NA", "8", "", "b", ""],
        ),
    ],
)
def test_a_malformed_row_stops_the_run_or_keeps_its_place(cli, rows, text, ids):
    si.fit("y ~ x", rows, checkpoint="model")
    Path("new").write_text(text)
    assert cli("predict", "model", "new").code == 2
    outcome = cli("predict", "model", "new", "--keep", "id", "--on-error", "skip")
    found = list(csv.DictReader(io.StringIO(outcome.out)))
    assert [line["id"] for line in found] == ids and "'abc'" in outcome.err
    assert [bool(line["estimate"]) for line in found] == [True, False, False, False, True]


@pytest.mark.parametrize("text", ["id,x\n1,1\n,\n\n3,2\n,\n", 'x\n1\n""\n2\n""\n', "x\n1\n\n2\n\n"])
def test_a_row_of_empty_cells_keeps_its_place(cli, rows, text):
    si.fit("y ~ x", rows, checkpoint="model")
    Path("new.csv").write_text(text)
    found = csv.DictReader(io.StringIO(cli("predict", "model", "new.csv").out))
    assert [line["note"] for line in found] == ["", "missing x"] * 2
