"""JSON arrays, logfmt, aligned columns and tables without a header."""

import io
import json

import pandas as pd
import pytest
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st

from streaminfer.connectors import SourceError, open_source
from streaminfer_connectors._options import Options
from streaminfer_connectors._text._logfmt import parse_line
from tests.connectors.reading import in_steps, read, rejected, rows_of

seeded = settings(
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
    phases=[Phase.generate],
)
AWKWARD = st.text('a[]{},:"\\\n =é', max_size=12)
NESTED = st.recursive(
    AWKWARD | st.none(), lambda inner: st.lists(inner) | st.dictionaries(AWKWARD, inner), max_leaves=5
)
RECORDS = st.lists(
    st.fixed_dictionaries({"x": st.integers(-99, 99), "g": AWKWARD.map("<{}>".format), "other": NESTED}),
    min_size=2,
    max_size=25,
)
SHAPES = {
    "array": lambda rows, dump: dump(rows),
    "joined": lambda rows, dump: dump(rows[:1]) + "\n[]" + dump(rows[1:]),
    "wrapped": lambda rows, dump: dump({"tags": ["]"], "data": rows, "meta": {"pages": [1, 2]}}),
    "objects": lambda rows, dump: "\n".join(map(dump, rows)),
}


@settings(seeded, max_examples=60)
@given(RECORDS, st.sampled_from(list(SHAPES)), st.sampled_from([None, 1]), st.booleans(), st.integers(3, 12))
def test_json_is_read_and_resumed_as_json_loads_reads_it(
    write, small_blocks, rows, shape, indent, plain, step
):
    path = write(SHAPES[shape](rows, lambda value: json.dumps(value, indent=indent, ensure_ascii=plain)))
    expected = [{"x": row["x"], "g": row["g"]} for row in rows]
    assert in_steps(lambda: path, step, columns=["x", "g"], threads=1) == (expected, 0)


@seeded
@given(RECORDS, st.floats(0.05, 0.999))
def test_an_array_that_is_cut_short_is_refused(rows, share):
    text = json.dumps(rows)
    with pytest.raises(SourceError):
        read(io.BytesIO(text[: max(3, int(share * len(text)))].encode()), columns=["x"])


def test_a_bad_item_is_named_or_skipped(write):
    path = write('[{"x": 1},\n {"x": 2}, 7, {"x": oops}, {"x": 3}]')
    with pytest.raises(SourceError, match="item 3: it holds '7'"):
        read(path)
    rows, notices = read(path, on_error="skip")
    assert [row["x"] for row in rows] == [1, 2, 3] and rejected(notices) == 2


class Endless:
    def __init__(self, start, then):
        self.start, self.then = start, then

    def read(self, size):
        block, self.start = self.start or self.then * (size // len(self.then)), b""
        return block


@pytest.mark.parametrize(
    ("start", "then", "flag"),
    [
        (b"[", b"[", "--max-depth"),
        (b"[", b'{"a":', "--max-depth"),
        (b'[{"a": "', b"x,", "--max-line-bytes"),
        (b"a=1 b=2\n" * 5 + b"a=", b"1", "--max-line-bytes"),
    ],
)
def test_a_value_without_end_is_refused(start, then, flag):
    with pytest.raises(SourceError, match=flag):
        read(Endless(start, then))


def test_an_array_without_end_yields_rows():
    with open_source(Endless(b"[", b'{"x": 1},')) as source:
        assert next(batch for batch in source if len(batch))["x"][0].as_py() == 1


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ('{"a": [{"x": 1}], "b": [{"x": 2}]}', {"columns": ["x"]}, "more than one array"),
        ('[{"x": 1}]', {"follow": True}, "--follow"),
        ('[{"x": 1}]', {"names": "a"}, "--columns"),
        ("x\n1\n", {"sheet": "a"}, "--sheet"),
        ("1,2,3\n", {"names": "a,b"}, "3 fields where --columns has 2"),
        ('a=1 b=2\na=2 b=2\na=2 b="open\n', {}, "line 3: the quote after 'b='"),
    ],
)
def test_what_does_not_apply_is_refused(content, options, message, write):
    with pytest.raises(SourceError, match=message):
        read(write(content), **options)


def test_a_line_with_an_array_in_it_is_still_a_row(write):
    assert rows_of(write('{"items": [{"x": 5}], "x": 1}\n'), columns=["x"]) == [{"x": 1}]


@seeded
@given(
    st.dictionaries(st.text("abc._", min_size=1), st.text(), min_size=1),
    st.sampled_from(["", "12:00 app[1]: "]),
)
def test_logfmt_comes_back_as_go_writes_it(record, prefix):
    pairs = (f"{key}={value if value.isalnum() else json.dumps(value)}" for key, value in record.items())
    assert parse_line((prefix + " ".join(pairs)).encode(), Options()) == record


def test_logfmt_fields_may_be_absent_or_have_units(write):
    path = write('at=info took=12ms msg="a, b" hit\nat=warn\n\nat=info took=7ms msg=c hit=false\n')
    assert rows_of(path, columns=["took", "msg", "hit"]) == [
        {"took": 12, "msg": "a, b", "hit": True},
        {"took": None, "msg": None, "hit": None},
        {"took": 7, "msg": "c", "hit": False},
    ]
    assert rows_of(write("url,y\na=1 b=2,3\na=2 b=2,4\na=3 b=1,5\n"))[0] == {"url": "a=1 b=2", "y": 3}


CITIES = st.sampled_from(["Oslo", "New York", "Rio de Janeiro", "Zürich"])
TABLES = st.lists(
    st.tuples(CITIES, st.integers(-(10**6), 10**6), st.none() | st.integers(0, 999)), max_size=30
)


@seeded
@given(TABLES, st.booleans(), st.sampled_from([None, "space"]))
def test_a_frame_as_pandas_prints_it(write, small_blocks, rows, index, delimiter):
    rows = [{"x": x / 4, "city": city, "n": n} for city, x, n in [("Oslo", 1, 2), *rows]]
    path = write(pd.DataFrame(rows).to_string(index=index, na_rep=""))
    assert in_steps(lambda: path, 11, columns=["x", "city", "n"], delimiter=delimiter) == (rows, 0)


@seeded
@given(TABLES, st.integers(2, 4))
def test_columns_aligned_to_the_left_under_a_title(write, rows, gap):
    rows = [("Oslo", 1, 2), ("Bern", 2, 3), *rows]
    lines = [("home city", "x", "n"), ("-" * 9, "--", "--"), *rows]
    text = "".join(f"{a:<{14 + gap}}{b:<{8 + gap}}{'' if c is None else c}\n" for a, b, c in lines)
    found = rows_of(write("Visits by city\n\n" + text), columns=["home city", "x", "n"])
    assert [tuple(row.values()) for row in found] == rows


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("1,2\n3,4\n", {"names": "a,b"}),
        ("1;2;\n3;4;\n", {"names": ["a", "b"]}),
        ("  1   2\n  3   4\n", {"names": "a, b"}),
        ("a,b\n1,2\n3,4\n", {"names": "a,b"}),
        ("p,q\n1,2\n3,4\n", {"names": "a,b", "header_line": 1}),
        ("a b\n1    2\n 3 \t 4\n", {"columns": ["a", "b"]}),
        (" a  b\n 1  2\n3   4\n", {}),
        ('"a" "b"\n"1" 1 2\n"2" 3 4\n', {"columns": ["a", "b"]}),
    ],
)
def test_names_and_blanks(content, options, write):
    assert rows_of(write(content), **options) == [{"a": 1, "b": 2}, {"a": 3, "b": 4}]


def test_single_blanks_keep_their_empty_cells_and_words_are_not_split(write):
    assert rows_of(write("a b c\n1  3\n4 5 6\n"), delimiter="space")[0] == {"a": 1, "b": None, "c": 3}
    assert rows_of(write("full name\nAda King\nAlan Turing\n"))[0] == {"full name": "Ada King"}
    assert rows_of(write("took\n12 ms\n13 ms\n14 ms\n"))[0] == {"took": 12}
