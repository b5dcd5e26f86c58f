"""Workbooks and zip archives."""

import datetime as dt
import io
import sys
import zipfile

import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from streaminfer.connectors import SourceError, open_source
from tests.connectors.reading import read, rows_of, saved

SHEET = "xl/worksheets/sheet1.xml"


def workbook(epoch=None, **sheets):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    book.epoch = epoch or book.epoch
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(file)
    return file.getvalue()


def zipped(members):
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return file.getvalue()


def with_part(name, edit):
    with zipfile.ZipFile(io.BytesIO(workbook(data=[["y"], [1]]))) as archive:
        parts = {member: archive.read(member) for member in archive.namelist()}
    return zipped(parts | {name: edit(parts[name])})


def with_rows(rows):
    return with_part(SHEET, lambda xml: xml.replace(b"</sheetData>", rows + b"</sheetData>"))


CELLS = st.tuples(
    st.none() | st.integers(-(10**7), 10**7).map(lambda n: n / 1000),
    st.text('ab,;" é', max_size=6).map("<{}>".format),
    st.datetimes(dt.datetime(1905, 1, 1), dt.datetime(2100, 1, 1)).map(lambda m: m.replace(microsecond=0)),
    st.booleans(),
)


@settings(derandomize=True, deadline=None, max_examples=25, database=None)
@given(st.lists(CELLS, min_size=1), st.sampled_from([None, CALENDAR_MAC_1904]), st.integers(0, 2))
def test_cells_come_back_from_under_a_title(rows, epoch, margin):
    names = ["x", "unit price", "day", "ok"]
    sheet = [["Sales, 2024"], [], ["x", "unit\nprice", "day", "ok"], *rows]
    data = workbook(epoch, data=[[None] * margin + list(row) for row in sheet])
    assert [tuple(row.values()) for row in rows_of(io.BytesIO(data), columns=names)] == rows


def test_the_sheet_is_named_or_found_and_a_resume_keeps_to_it(write):
    path = write(
        workbook(Notes=[["About"]], North=[["y"], [1], [2]], South=[["y"], [3], ["x"], [4]]), "a.xlsx"
    )
    rows, (notice,) = read(path, columns=["y"])
    assert rows == [{"y": 1}, {"y": 2}] and notice.code == "sheet" and "'South'" in notice.message
    assert read(path, sheet="north") == read(path, sheet=2) == (rows, [])
    with pytest.raises(SourceError, match="sheet 'South', row 3: column 'y' holds 'x'"):
        read(path, sheet="South")
    with pytest.raises(SourceError, match="Did you mean 'North'"):
        read(path, sheet="Nort")
    with open_source(path, sheet="North") as source:
        next(batch for batch in source if len(batch))
        position = saved(source.position(1))
    with open_source(path, sheet="South") as source, pytest.raises(SourceError, match="saved in 'North'"):
        source.seek(position)
        list(source)


def test_numbers_beside_text_with_decimal_commas(write):
    path = write(workbook(data=[["a", "b", "c"], [1.234, "1.140", "2,5"], [7, "12", "1.200,75"]]))
    assert rows_of(path)[0] == rows_of(path, decimal=",")[0] == {"a": 1.234, "b": 1140, "c": 2.5}


def test_archives_in_a_folder(write, tmp_path):
    write(workbook(data=[["y"], [1]]), "d/1.xlsx")
    write(b"lock", "d/~$1.xlsx")
    write(zipped({"README.txt": "Hi", "__MACOSX/._t.csv": "x", "t/": "", "t/t.csv": "y\n2\n"}), "d/2.zip")
    write(zipped({"t.xlsx": workbook(data=[["y"], [3]])}), "d/3.zip")
    write('[{"y": 4}]', "d/4.json")
    assert read(tmp_path / "d") == ([{"y": y} for y in (1, 2, 3, 4)], [])
    write("y\n5\n", "d/5.csv")
    rows, (notice,) = read(tmp_path / "d")
    assert rows == [{"y": 5}] and notice.code == "left-out"


REFUSED = {
    "more than one table": lambda: zipped({"a.csv": "y\n1\n", "b.csv": "y\n2\n"}),
    "within another": lambda: zipped({"a.zip": zipped({"a.csv": "y\n1\n"})}),
    "no file in it": lambda: zipped({}),
    "cut short": lambda: workbook(data=[["y"], [1]])[:-30],
    "is damaged, or": lambda: with_part(SHEET, lambda xml: xml[:-40]),
    "1,048,576 rows": lambda: with_rows(b'<row r="2000000000"><c><v>1</v></c></row>'),
    "empty cells": lambda: with_rows(
        b"".join(b'<row r="%d"><c r="XFD%d"/></row>' % (i, i) for i in range(3, 3000))
    ),
    "shrank more than 100 times": lambda: with_rows(b"<row/>" * 2_000_000),
    "has a row or a text of over": lambda: with_rows(b"<row>" + b"<c/>" * 50_000 + b"</row>"),
    "styles.xml .* unpacks to": lambda: with_part("xl/styles.xml", lambda xml: xml + b" " * 9_000_000),
    "entities": lambda: with_part(SHEET, lambda xml: b'<!DOCTYPE a [<!ENTITY b "c">]>' + xml),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_is_damaged_or_past_a_limit_is_refused(message, write):
    with pytest.raises(SourceError, match=message):
        read(write(REFUSED[message]()), max_line_bytes=10_000)


def test_the_limit_on_swelling_can_be_raised(write):
    path = write(zipped({"a.csv": "y\n" + "1.0000000\n" * 50_000}))
    with pytest.raises(SourceError, match="--max-unpacked-bytes"):
        read(path, max_unpacked_bytes=100_000)
    assert len(rows_of(path, max_unpacked_bytes=600_000)) == 50_000


def test_without_the_extra_the_error_says_how_to_install_it(write, monkeypatch):
    path = write(workbook(data=[["y"], [1]]))
    monkeypatch.setitem(sys.modules, "openpyxl.reader.excel", None)
    with pytest.raises(SourceError, match=r"pip install .streaminfer\[excel\]"):
        read(path)
