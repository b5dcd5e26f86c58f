"""The files that people have give the rows of the clean one."""

import csv
import datetime as dt
import io
import random

import pytest

from streaminfer.connectors import SourceError
from tests.connectors.reading import read, rows_of

_random = random.Random(0)
ROWS = [
    {
        "price": round(_random.uniform(-3000, 3000), 2),
        "units sold": None if i % 11 == 5 else _random.randrange(1, 5000),
        "city": _random.choice(["Zürich", "Oslo", "Paris, TX"]),
        "sale": _random.random() < 0.5,
        "day": dt.datetime(2024, 1, 1) + dt.timedelta(days=i),
    }
    for i in range(60)
]
NAMES = list(ROWS[0])


def swapped(text):
    return text.translate(str.maketrans(",.", ".,"))


def spelt(number=str, truth=("false", "true"), missing="", pad="", names=NAMES, **dialect):
    def cell(value):
        if value is None or isinstance(value, bool):
            return missing if value is None else truth[value]
        return number(value) if isinstance(value, int | float) else str(value).removesuffix(" 00:00:00")

    out = io.StringIO()
    writer = csv.writer(out, **{"lineterminator": "\n"} | dialect)
    writer.writerow(pad + name + pad for name in names)
    writer.writerows([pad + cell(value) + pad for value in row.values()] for row in ROWS)
    return out.getvalue()


CLEAN = spelt()
HEADER, *LINES = CLEAN.splitlines(keepends=True)
QUOTED = spelt(quoting=csv.QUOTE_ALL)
GERMAN = spelt(lambda v: swapped(f"{v:,}"), ("FALSCH", "WAHR"), delimiter=";", lineterminator="\r\n")

VARIANTS = {
    "clean": CLEAN,
    "byte-order mark": "\ufeff" + CLEAN,
    "mark before a quote": "\ufeff" + QUOTED,
    "utf-16": spelt(delimiter="\t", lineterminator="\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "windows-1252": CLEAN.encode("cp1252"),
    "two encodings": CLEAN[:900].encode() + CLEAN[900:].encode("cp1252"),
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "crlf": spelt(lineterminator="\r\n"),
    "cr": spelt(lineterminator="\r"),
    "doubled returns": spelt(lineterminator="\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "semicolons": spelt(delimiter=";"),
    "bars": spelt(delimiter="|"),
    "sep line": "sep=;\n" + spelt(delimiter=";"),
    "decimal commas": spelt(lambda v: swapped(str(v)), delimiter=";"),
    "quoted decimal commas": spelt(lambda v: swapped(str(v))),
    "thousands commas": spelt(lambda v: f"{v:,}"),
    "thousands points": GERMAN,
    "thousands spaces": spelt(lambda v: swapped(f"{v:,}").replace(".", "\u202f"), delimiter="\t"),
    "thousands apostrophes": spelt(lambda v: f"{v:,}".replace(",", "'"), delimiter=";"),
    "typographic minus": spelt(lambda v: str(v).replace("-", "\u2212")),
    "exponents": spelt(lambda v: f"{v:+.10E}"),
    "spaces": spelt(pad=" "),
    "spaces before quotes": QUOTED.replace('","', '", "'),
    "quoted numbers": QUOTED,
    "title": "Sales, 2024\n\n" + CLEAN,
    "padded title": "Sales,,,,\nExported:,2024,,,\n,,,,\n" + CLEAN,
    "group names": "Money,,Place,,\n" + CLEAN,
    "empty rows": HEADER + "\n  \n".join(LINES) + "\n\n\x1a",
    "separator rows": HEADER + "".join(line + ",,,,\n" * (i % 25 == 24) for i, line in enumerate(LINES)),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "trailing separators in rows": HEADER + "".join(LINES).replace("\n", ",\n"),
    "unnamed first column": '"",' + HEADER + "".join(f'"{i + 1}",{line}' for i, line in enumerate(LINES)),
    "row names without a header": HEADER + "".join(f'"{i + 1}",{line}' for i, line in enumerate(LINES)),
    "repeated header": HEADER + "".join(LINES[:40]) + "\ufeff" + HEADER.upper() + "".join(LINES[40:]),
    "repeated title": "Sales\n" + HEADER + "".join(LINES[:40]) + "Sales\n" + HEADER + "".join(LINES[40:]),
    **{
        f"missing as {word}": spelt(missing=word) for word in ("NA", "#N/A", "null", "\\N", "-", ".", " nan ")
    },
    "capital truths": spelt(truth=("FALSE", "True")),
    "everything": ("Umsatz;;;;\r\n;;;;\r\n" + GERMAN.replace(";", " ; ") + ";;;;\r\n").encode("cp1252"),
}


@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("columns", [None, NAMES], ids=["all", "named"])
def test_variant_gives_the_clean_rows(name, columns, write, any_blocks):
    assert rows_of(write(VARIANTS[name]), columns=columns) == ROWS


def test_columns_are_found_in_any_case_and_only_they_are_read(write):
    path = write(spelt(names=[name.upper() for name in NAMES]).replace("2024-01-09", "junk"))
    assert rows_of(path, columns=["city", "Price"]) == [
        {"city": r["city"], "Price": r["price"]} for r in ROWS
    ]


def test_exact_spelling_outranks_another_case(write):
    assert rows_of(write("a,A\n1,2\n"), columns=["A"]) == [{"A": 2}]


def test_blank_rows_and_headers_are_dropped_from_text_columns_too(write, small_blocks):
    path = write("a,b\n" + "p,q\n" * 100 + "a,b\n" + "p,q\n" * 100 + ",\n" + "p,q\n" * 100)
    assert rows_of(path) == [{"a": "p", "b": "q"}] * 300


def test_a_row_whose_wanted_cells_are_empty_is_still_a_row(write):
    assert rows_of(write("a,b\n1,x\n,y\n,\n"), columns=["a"]) == [{"a": 1}, {"a": None}]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a;b\n1.234;1\n2.345;2\n", r"line 2: column 'a' holds '1.234'.*--decimal"),
        ('a,b\n"1,234",1\n"2,345",2\n', r"line 2: column 'a' holds '1,234'.*--decimal"),
        ('a,b\n1.5,1\n2.5,1\n"12,5",2\n', r"line 4: column 'a' holds '12,5'.*--decimal"),
        ("a,b\n1,5,2\n2,5,3\n", "line 2: it has 3 fields where the header has 2.*in quotes"),
        ("a,b\n01/02/2024,1\n", "line 2: column 'a'.*--date-format"),
        ("a,b\n$5,1\n£7,1\n", "line 3: column 'a' holds '£7'.*Mixed units"),
        ("a,b\nЖизнь,1\n".encode("cp1251"), "line 2: it is not UTF-8.*--encoding"),
        ("a:b\n1:2\n", "No column 'a'.*--delimiter"),
        ("1,2\n3,4\n", "No column 'a'.*needs a header"),
        ("aa,b\n1,2\n", "No column 'a' in .* Did you mean 'aa'"),
        ("a,b,a\n1,2,3\n", "more than one column 'a'"),
        ("", "is empty"),
        (b"PK\x03\x04 a workbook", "damaged or cut short"),
        (bytes(range(256)) * 9, "binary data"),
    ],
)
def test_what_cannot_be_settled_is_named(content, message, write):
    with pytest.raises(SourceError, match=message):
        read(write(content), columns=["a", "b"])


@pytest.mark.parametrize(
    ("content", "options", "value"),
    [
        ("a;b\n1.234;1\n", {"decimal": "."}, 1.234),
        ("a;b\n1.234;1\n", {"decimal": ","}, 1234),
        ("a;b\n1.234;1,5\n", {}, 1234),
        ("a;b\n1.234;1.5\n", {}, 1.234),
        ("a,b\n1.234,1\n", {}, 1.234),
        ("a,b\n01/02/2024,1\n", {"date_format": "%d/%m/%Y"}, dt.datetime(2024, 2, 1)),
        ("a,b\n2024-02-01T03:00:00+02:00,1\n", {}, dt.datetime(2024, 2, 1, 1)),
        ("a,b\n2024/2/1 3:00,1\n", {}, dt.datetime(2024, 2, 1, 3)),
        ("a,b\nЖизнь,1\n".encode("cp1251"), {"encoding": "cp1251"}, "Жизнь"),
        ("a b\n1 2\n", {"delimiter": "space"}, 1),
        ("a,b\nx,y\na,b\n1,2\n", {"header_line": 3}, 1),
        ("a,b\n-999.0,1\n", {"na_values": ["-999"]}, None),
        ("a,b\nNone,1\n", {"keep_values": ["None"]}, "None"),
        ("a,b\n007,1\n", {"text": ["a"]}, "007"),
        ("a,b\n7.0,1\n", {"text": ["a"]}, "7"),
        ('a,b\n5" pipe,1\n', {}, '5" pipe'),
    ],
)
def test_options_and_evidence_settle_it(content, options, value, write):
    assert rows_of(write(content), **options)[0]["a"] == value


@pytest.mark.parametrize("first", ["7", ""])
@pytest.mark.parametrize(("delimiter", "late"), [(",", "2.5"), (";", "2,5")])
def test_decimals_may_come_late(first, delimiter, late, write, small_blocks):
    path = write(f"a{delimiter}b\n" + f"{first}{delimiter}1\n" * 500 + f"{late}{delimiter}1\n" * 200)
    assert [row["a"] for row in rows_of(path)] == [7 if first else None] * 500 + [2.5] * 200


@pytest.mark.parametrize("at", [0, 1, 400])
def test_a_stray_word_makes_no_category(at, write, any_blocks):
    cells = [str(i % 7) for i in range(500)]
    cells[at] = "oops"
    with pytest.raises(SourceError, match=rf"line {at + 2}: column 'a' holds 'oops'.*C\(a\)"):
        read(write("a,b\n" + "".join(f"{cell},1\n" for cell in cells)))


def test_numbers_after_a_long_run_of_one_word_make_no_category(write, any_blocks):
    with pytest.raises(SourceError, match=r"'pending'.*--na-value"):
        read(write("a,b\n" + "pending,1\n" * 300 + "".join(f"{i},1\n" for i in range(50))))


def test_two_labels_keep_their_names_but_more_spellings_are_truth_values(write):
    rows = rows_of(write("a,b\nyes,Yes\nno,N\nyes,y\n"))
    assert [list(row.values()) for row in rows] == [["yes", True], ["no", False], ["yes", True]]


def test_guesses_are_told(write):
    _, notices = read(write("Title\na,b\nZürich,None\nOslo,Some\n".encode("cp1252")))
    text = " ".join(notice.message for notice in notices)
    assert all(flag in text for flag in ("--header-line", "--encoding", "--keep-value None"))
