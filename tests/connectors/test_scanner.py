"""The scanner against pyarrow's parsers, Python's `float` and `json`, and zlib."""

import itertools
from random import Random

import pyarrow as pa
import pytest

from streaminfer.connectors import SourceError, open_source
from streaminfer_connectors._bytes import _stream
from streaminfer_connectors._scan import _bytes, _tables
from streaminfer_connectors._values._arrays import LEVELS
from tests.connectors import scanning

compiled = pytest.importorskip("streaminfer_connectors._scan._compiled")

INSTRUCTIONS = list(itertools.takewhile(bool, map(compiled.use, itertools.count())))


@pytest.fixture(params=range(len(INSTRUCTIONS)), ids=INSTRUCTIONS)
def level(request):
    compiled.use(request.param)
    yield request.param
    compiled.use(len(INSTRUCTIONS) - 1)


@pytest.mark.parametrize("check", scanning.CHECKS)
def test_it_agrees_or_gives_no_answer(check, level):
    random = Random(level)
    rounds = 20 if check is scanning.check_numbers else 100
    # Four texts in ten are left unspoilt.
    assert sum(check(random) for _ in range(rounds)) > rounds / 5


def everything(path, options):
    """All that a reader can learn of a file: its rows and their places, positions, notices and its error."""
    seen = []
    with open_source(path, threads=1, **options) as source:
        try:
            for batch in source:
                seen += [repr(batch.to_pylist()), source.position(), source.position(len(batch) // 2)]
                seen += [source.locate(row) for row in range(len(batch))]
                seen += [(notice, getattr(notice, "rows", None)) for notice in source.notices()]
        except SourceError as error:
            seen.append(str(error))
    return seen


def csv_file(random):
    delimiter, mark = random.choice([",.", ";,", "\t."])
    types = [pa.float64(), LEVELS, pa.int64(), pa.float64(), LEVELS]
    rows = scanning.csv_text(random, types, delimiter, mark, ["", "NA", "null", "NaN"], 80)
    return delimiter.join(f"c{i}" for i in range(5)).encode() + b"\n" + rows


def json_file(random):
    return scanning.json_text(random, [pa.float64(), pa.string(), pa.int64(), pa.bool_(), pa.string()], 50)


@pytest.mark.parametrize("make", [csv_file, json_file])
def test_a_source_is_the_same_without_it(make, write, monkeypatch):
    random, answers, columns = Random(0), [], _tables._columns
    monkeypatch.setattr(_tables, "_columns", lambda *given: answers.append(given[0]) or columns(*given))
    monkeypatch.setattr(_stream, "BLOCK", 1024)
    choices = [{"text": ["c2"]}, {"numeric": ["c2"]}, {"verbatim": ["c1"]}, {"na_values": ["7", "a"]}, {}]
    for options in choices * 4:
        data = make(random)
        path = write(scanning.spoilt(random, data) if random.random() < 0.5 else data)
        options = options | {"columns": random.choice([None, ["c3", "C1", "c2"], ["c0", "c1", "c2"]])}
        options |= {"on_error": random.choice(["stop", "skip"])}
        scanned = everything(path, options)
        with monkeypatch.context() as without:
            without.setattr(_bytes, "compiled", None)
            assert everything(path, options) == scanned
    assert sum(map(bool, answers)) > 20


@pytest.mark.parametrize(
    "text",
    [
        b'1,a"b\n',
        b'1,"a"b\n',
        b'1,"a\n',
        b"1,a\r2,b\n",
        b"1,a\n\n2,b\n",
        b"1,a,b\n2\n",
        b"1e999,a\n",
        b".,a\n",
    ],
)
def test_csv_that_is_not_plain_is_handed_back(text):
    fields = [_tables.Field(0, pa.float64())]
    assert _tables.scan_csv(text, len(text.splitlines()), fields, 2, ",", ".", [""]) is None


@pytest.mark.parametrize(
    "text",
    [
        *(b'{"x":1,"x":2}', b'{"x":01}', b'{"x":"1"}', b'{"x":NaN}', b'{"x":1,}', b'{"x":1}{"x":1}', b"[1]"),
        *(b'{"\\u0078":1}', b'{"a":"\\ud83d"}', b'{"a":[[[1]]]}', b'{"a":"' + b"a" * 100 + b'"}'),
    ],
)
def test_json_that_is_not_plain_is_handed_back(text):
    assert _tables.scan_json(text, 1, [_tables.Field(b"x", pa.float64())], 100, 3, True) is None
