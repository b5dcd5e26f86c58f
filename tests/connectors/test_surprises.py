"""Inputs whose rows could be doubled, lost or misread with no word of it."""

import datetime as dt
import gzip
import json
import re
import tarfile
import zipfile

import pandas as pd
import pyarrow as pa
import pytest

from streaminfer.connectors import SourceError, open_source
from tests.connectors.reading import read, rejected, rows_of

TABLE = "x,y\n1,1\n2,3\n"


def codes(source, **options):
    return [getattr(notice, "code", None) for notice in read(source, **options)[1]]


def test_a_folder_is_read_whole_or_says_what_it_left_out(tmp_path):
    folder, elsewhere = tmp_path / "data", tmp_path / "elsewhere"
    for place in (folder, elsewhere):
        place.mkdir()
        (place / "a.csv").write_text(TABLE)
    (folder / "b.csv.lz4").write_bytes(pa.compress(TABLE.encode(), "lz4").to_pybytes())
    for name, target in {"linked": elsewhere, "again": elsewhere, "loop": folder, "up": tmp_path}.items():
        (folder / name).symlink_to(target)
    (tmp_path / "outside.csv").write_text(TABLE)
    assert (len(rows_of(folder)), codes(folder)) == (6, [])
    (folder / "a.csv.1").write_text(TABLE)
    assert codes(folder) == ["left-out"]


@pytest.mark.parametrize("copy", ["a.csv.gz", "a.tsv"])
def test_a_file_beside_its_copy_is_warned_of(tmp_path, copy):
    (tmp_path / "a.csv").write_text(TABLE)
    (tmp_path / copy).write_bytes(gzip.compress(TABLE.encode()))
    assert codes(tmp_path) == codes(tmp_path / "a.*") == ["copies"]


@pytest.mark.parametrize("form", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_a_tar_archive_is_refused(tmp_path, write, form):
    with tarfile.open(tmp_path / "rows.tgz", "w:gz", format=form) as archive:
        archive.add(write(TABLE), "rows.csv")
    with pytest.raises(SourceError, match="tar archive"):
        read(tmp_path / "rows.tgz", columns=["y"])


@pytest.mark.parametrize("on_error", ["skip", "stop"])
def test_rows_under_a_header_in_another_order_are_never_read(write, on_error):
    rows = []
    with (
        open_source(write(TABLE + "y,x\n100,1\n"), on_error=on_error) as source,
        pytest.raises(SourceError, match="line 4 is another header"),
    ):
        for batch in source:
            rows += batch.to_pylist()
    assert rows == [{"x": 1, "y": 1}, {"x": 2, "y": 3}]


def test_stray_quotes_that_join_rows_are_warned_of(write):
    assert codes(write('g\ty\n"a\t1\nb\t2\n5"\t3\nd\t4\n')) == ["joined-rows"]
    assert codes(write('g,y\n"a\nb",1\nc,2\n\nd,5\n')) == []
    assert rejected(read(write('g,y\n5" pipe,1\nc,oops\nd,5\ne,7\n'), on_error="skip")[1]) == 1


@pytest.mark.parametrize(
    "text",
    [
        "Total,55\n" + "a,5\nb,6\n" * 5,
        "a,1\nb,2\nSubtotal,3\n" + "a,5\nb,6\n" * 5,
        "a,1\nb,2\nc,4\nAll,7\n",
        "a,1\nb,2\nc,6\nAverage,3\n",
        "a,10.2\nb,2.2\nc,6.2\nTotal sales,18.7\n",
    ],
)
def test_totals_in_other_places_and_words(write, text):
    assert codes(write("g,y\n" + text), columns=["y"]) == ["total-row"]


def test_a_name_that_begins_with_total_is_no_total(write):
    assert codes(write("g,y\nTotal Recall,4\n" + "a,5\nb,6\n" * 5 + "Total Recall,7\n")) == []


@pytest.mark.parametrize("columns", [["count"], ["count", "x"], None])
def test_a_wrapping_field_with_a_columns_name_is_no_row(write, columns):
    rows = [{"count": 10, "x": 1}, {"count": 20, "x": 2}]
    found = rows_of(write(json.dumps({"count": 2, "data": rows})), columns=columns)
    assert [row["count"] for row in found] == [10, 20]


def test_lines_that_each_hold_an_array_are_rows(write):
    line = json.dumps({"count": 2, "items": [{"count": 10}] * 2}) + "\n"
    assert rows_of(write(line * 2), columns=["count"]) == [{"count": 2}] * 2


@pytest.mark.parametrize("orient", ["columns", "index", "split"])
def test_the_other_json_of_pandas_is_refused_with_advice(write, orient):
    with pytest.raises(SourceError, match="orient='records'"):
        read(write(pd.DataFrame({"y": [1, 2]}).to_json(orient=orient)), columns=["y"])


def test_a_pair_within_single_quotes_is_text(write):
    rows = rows_of(write("y=1 m='a y=9 b'\ny=2 m='tis\n"), input_format="logfmt")
    assert rows == [{"y": 1, "m": "a y=9 b"}, {"y": 2, "m": "'tis"}]


def test_a_no_break_space_makes_no_level_of_its_own(write):
    assert rows_of(write("g,y\nNew\xa0York,1\nNew York,2\n"), columns=["g"]) == [{"g": "New York"}] * 2


def test_a_point_in_euros_may_part_thousands(write):
    path = write("x,y\n1,1.234 €\n2,999 €\n")
    with pytest.raises(SourceError, match="--decimal"):
        read(path)
    assert [row["y"] for row in rows_of(path, decimal=",")] == [1234, 999]
    assert [row["y"] for row in rows_of(write("x,y\n1,1.234 €\n2,1.5 €\n"))] == [1.234, 1.5]


@pytest.mark.parametrize(
    "text",
    [
        "2024-03-25 15:30:00 +0100 CET",
        "2024-03-25 08:30:00 -0600 CST",
        "[25/Mar/2024:07:30:00 -0700]",
        "2024-03-25T15:30+01:00[Europe/Paris]",
        "2024-03-25T14:30Z[UTC]",
        "Mon Mar 25 2024 15:30:00 GMT+0100 (Central European Standard Time)",
        "20240325T143000Z",
        "25.03.2024 14.30",
        "Mo., 25. März 2024 14:30 Uhr",
        "25-MAR-2024 02.30.00.000000 PM",
        "Mar 25, 2024 @ 14:30:00.000",
        "25/03/2024 - 14:30",
        "25MAR24:14:30:00",
    ],
)
def test_times_as_programs_write_them(write, text):
    assert rows_of(write(f'd,y\n"{text}",1\n'), columns=["d"]) == [{"d": dt.datetime(2024, 3, 25, 14, 30)}]


@pytest.mark.parametrize("text", ["Mar 5 14:10:00", "2024-03-05 14:30:00 CST", "2024:03:05 14:30:00"])
def test_a_time_that_cannot_be_known_is_a_category_with_a_warning(write, text):
    path = write(f"d,y\n{text},1\n")
    assert (rows_of(path, columns=["d"]), codes(path)) == ([{"d": text}], ["unread-dates"])


@pytest.mark.parametrize(
    "address", ["kafka:/me:hunter2@127.0.0.1:1/t", "jdbc:mysql://me:hunter2@127.0.0.1/t?a=1"]
)
def test_a_mistyped_address_does_not_show_its_password(address):
    with pytest.raises(SourceError) as raised:
        read(address)
    assert "me:***@" in str(raised.value)


def test_a_copy_under_any_name_is_warned_of(tmp_path):
    rows = "".join(f"{i},{i % 7}\n" for i in range(200))
    for name, header in {"jan.csv": "x,y\n", "feb.csv": "y,x\n"}.items():
        (tmp_path / name).write_text(header + rows)
    assert codes(tmp_path) == []
    (tmp_path / "jan (1).csv").write_text("x,y\n" + rows)
    assert codes(tmp_path) == ["copies"]


def test_what_spark_has_not_committed_is_warned_of(tmp_path):
    (tmp_path / "_temporary").mkdir()
    for name in ("part-0.csv", "_temporary/part-0.csv"):
        (tmp_path / name).write_text(TABLE)
    assert (codes(tmp_path), codes(tmp_path / "**/*.csv")) == ([], ["copies"])
    (tmp_path / "_spark_metadata").mkdir()
    assert codes(tmp_path) == ["copies"]


def test_joined_zip_archives_are_refused(tmp_path):
    pd.DataFrame({"y": [1, 2]}).to_csv(path := tmp_path / "rows.zip")
    path.write_bytes(2 * path.read_bytes())
    with pytest.raises(SourceError, match="joined end to end"):
        read(path)


@pytest.mark.parametrize(
    ("firsts", "expected"),
    [(["a", "# b", "c"], ["comment-row"]), (["#1", "#2", "#3"], []), (["a", "#DIV/0!", "#N/A", "d"], [])],
)
def test_a_row_that_is_commented_out_is_warned_of(write, firsts, expected):
    assert codes(write("x,y\n" + "".join(f"{first},1\n" for first in firsts)), columns=["y"]) == expected


def test_a_value_wrapped_in_an_object_is_warned_of(tmp_path):
    (path := tmp_path / "rows.jsonl").write_text('{"y": 2}\n{"y": {"$numberLong": "1"}}\n')
    assert codes(path, columns=["y"]) == ["missing-value"]


@pytest.mark.parametrize(("groups", "expected"), [("ab", []), ([2023, 2024], ["merged-cells"])])
def test_a_merged_cell_counts_in_each_of_its_rows(tmp_path, groups, expected):
    frame = pd.DataFrame(
        {"y": range(6)}, pd.MultiIndex.from_product([list(groups), list("pqr")], names=["g", "h"])
    )
    frame.to_excel(path := tmp_path / "rows.xlsx")
    assert (rows_of(path), codes(path)) == (frame.reset_index().to_dict("records"), expected)


@pytest.mark.parametrize(
    ("value", "stale", "warned"),
    [(b"", True, True), (b"0", True, True), (b"0", False, False), (b"4", True, False)],
)
def test_a_formula_that_was_never_worked_out_is_warned_of(tmp_path, value, stale, warned):
    pd.DataFrame({"x": [1, 2], "y": [2, "=A3*2"]}).to_excel(tmp_path / "made.xlsx", index=False)
    with zipfile.ZipFile(tmp_path / "made.xlsx") as old, zipfile.ZipFile(tmp_path / "rows.xlsx", "w") as new:
        for name in old.namelist():
            part = re.sub(rb"<v ?/>|<v></v>", b"<v>%b</v>" % value, old.read(name))
            new.writestr(name, part if stale else part.replace(b' fullCalcOnLoad="1"', b""))
    assert codes(tmp_path / "rows.xlsx") == ["unsaved-formula"] * warned
