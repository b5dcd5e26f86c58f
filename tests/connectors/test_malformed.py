"""Bad lines, limits, and input that is no table at all."""

import contextlib
import csv
import gzip
import io
import itertools
import json
from unittest import mock

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streaminfer.connectors import SourceError, open_source
from streaminfer_connectors._bytes import _stream
from tests.connectors.reading import in_steps, read, rejected, rows_of

GOOD_CSV = [f"{i},k{i % 3}" for i in range(300)]
GOOD_JSON = [json.dumps({"x": i, "g": f"k{i % 3}"}) for i in range(300)]


def with_line(bad, as_json):
    lines = GOOD_JSON if as_json else ["x,g", *GOOD_CSV]
    return "\n".join([*lines[:200], bad, *lines[200:]]) + "\n"


@pytest.mark.parametrize(
    ("bad", "as_json", "reason"),
    [
        ("1", False, "it has 1 field where the header has 2.*before column 'g'"),
        ("1,a,b", False, "it has 3 fields"),
        ("one,a", False, "column 'x' holds 'one'"),
        ('1,"a', False, "a quote opens a field and is never closed"),
        ("1," + "a" * 900, False, "it is longer than the limit of 500 bytes.*--max-line-bytes"),
        ("\x1b[2J,a", False, r"column 'x' holds '\\x1b\[2J'"),
        ('{"x": 1, "g"', True, "it is not JSON.*column 13"),
        ("null", True, "it holds 'null', where a JSON object is needed"),
        ('{"x": 1}{"x": 2}', True, "it is not JSON. Extra data"),
        ('{"x": "one", "g": "a"}', True, "column 'x' holds 'one'"),
        ('{"x": [1], "g": "a"}', True, "column 'x' holds a value of type list"),
        ('{"z":' + "[" * 40 + "]" * 40 + "}", True, "it nests deeper than the limit of 32.*--max-depth"),
    ],
)
def test_a_malformed_line_stops_a_file_or_is_counted(bad, as_json, reason, write, any_blocks):
    path = write(with_line(bad, as_json))
    options = {"columns": ["x", "g"], "max_line_bytes": 500}
    before = []
    with pytest.raises(SourceError, match=f"data.csv, line 201: {reason}.*--on-error skip"):
        for batch in open_source(path, **options):
            before += batch.to_pylist()
    assert len(before) == 199 + as_json
    rows, notices = read(path, on_error="skip", **options)
    assert [row["x"] for row in rows] == list(range(300))
    assert rejected(notices) == 1 and "line 201" in notices[0].message
    assert in_steps(lambda: path, 67, on_error="skip", **options) == (rows, 1)


def test_two_stray_quotes_do_not_swallow_the_rows_between(write, any_blocks):
    rows, notices = read(write('x,g\n0,a\n1,"b\n2,c\n3,"d\n4,e\n'), on_error="skip")
    assert ([row["x"] for row in rows], rejected(notices)) == ([0, 2, 4], 2)


def test_rows_are_located_past_blank_lines_and_quoted_line_ends(write):
    with open_source(write('Title\r\nx,g\r\n1,"a\r\nb"\r\n\r\n2,c\r\n')) as source:
        places = [source.locate(row) for batch in source for row in range(len(batch))]
    assert [place.rpartition(", ")[2] for place in places] == ["line 3", "line 6"]


class Endless(io.RawIOBase):
    def __init__(self, first, then):
        self.blocks, self.given = itertools.chain([first], itertools.repeat(then * 50_000)), 0

    def read(self, size):
        self.given += 50_000
        return next(self.blocks)


@pytest.mark.parametrize(
    ("first", "then"),
    [(b"x", b"a"), (b"x,g\n1,a\n2,", b"a"), (b'x,g\n1,"', b"a"), (b'{"x":', b"["), (b"x", b",")],
)
def test_an_endless_line_is_refused_after_a_bounded_read(first, then):
    stream = Endless(first, then)
    with pytest.raises(SourceError, match="--max-line-bytes"):
        read(stream)
    assert stream.given < 20_000_000


def test_a_compressed_endless_line_is_refused(write):
    with pytest.raises(SourceError, match=r"line 3: .*--max-line-bytes"):
        read(write(gzip.compress(b"x,g\n1,a\n") + gzip.compress(b"a" * 10_000_000) * 500))


def test_too_many_columns_are_refused_unless_the_limit_is_raised(write):
    path = write(",".join(f"c{i}" for i in range(10_001)) + "\n" + ",".join("1" * 10_001) + "\n")
    with pytest.raises(SourceError, match=r"10,001 columns.*--max-columns"):
        read(path, columns=["c1"])
    assert rows_of(path, columns=["c1"], max_columns=20_000) == [{"c1": 1}]
    with pytest.raises(SourceError, match="--max-columns"):
        read(write("".join(f'{{"k{i}": 1}}\n' for i in range(200))), max_columns=100)


def test_nesting_past_pythons_own_limit_is_our_error(write):
    with pytest.raises(SourceError, match="nests too deeply"):
        read(write('{"x":' + "[" * 100_000 + "]" * 100_000 + "}\n"), max_depth=10**6)


def test_brackets_in_text_are_not_nesting(write):
    assert rows_of(write(json.dumps({"g": "[{" * 50}))) == [{"g": "[{" * 50}]


@settings(max_examples=60)
@given(
    st.lists(st.text('ab",\n\r;é', max_size=8), min_size=1, max_size=40),
    st.sampled_from(["\n", "\r\n", "\r"]),
    st.sampled_from([csv.QUOTE_ALL, csv.QUOTE_NONNUMERIC]),
    st.integers(16, 200),
)
def test_quoting_is_read_as_the_csv_module_wrote_it(tmp_path_factory, texts, ending, quoting, block):
    path = tmp_path_factory.getbasetemp() / "quoted.csv"
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file, lineterminator=ending, quoting=quoting).writerows([("x", "g"), *enumerate(texts)])
    expected = [{"x": i, "g": text.strip() or None} for i, text in enumerate(texts)]
    with mock.patch.object(_stream, "BLOCK", block):
        assert rows_of(path, columns=["x", "g"]) == expected
        assert in_steps(lambda: path, 13, columns=["x", "g"]) == (expected, 0)


PIECES = [
    b"x",
    b"g",
    b"1",
    b"2.5",
    b",",
    b";",
    b'"',
    b"\n",
    b"\n",
    b"\r",
    b" ",
    b"\0",
    b"\xff",
    b"\xe9",
    b"NA",
]
PIECES += [
    b"{",
    b"}",
    b"[",
    b'"x":',
    b'{"x":1}\n',
    b"x,g\n",
    b"1,a\n",
    b"\xef\xbb\xbf",
    b"2024-01-01",
    b"true",
]


@settings(max_examples=250)
@given(
    st.lists(st.sampled_from(PIECES), max_size=30).map(b"".join),
    st.sampled_from([None, ["x"], ["x", "g"]]),
    st.sampled_from(["stop", "skip"]),
    st.sampled_from([7, 4096]),
)
def test_any_bytes_end_in_rows_or_in_our_error(tmp_path_factory, data, columns, on_error, block):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(data)
    with (
        mock.patch.object(_stream, "BLOCK", block),
        contextlib.suppress(SourceError),
        open_source(path, columns=columns, on_error=on_error) as source,
    ):
        for batch in source:
            batch.validate(full=True)
            offsets = [next(iter(source.position(k)["cursor"].values()))["offset"] for k in range(len(batch))]
            assert offsets == sorted(set(offsets))
