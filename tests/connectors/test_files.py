"""Formats, compression, globs, positions and shards."""

import bz2
import gzip
import io
import json
import lzma
import os
import pickle
import subprocess
import sys

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streaminfer.connectors import SourceError, open_source
from streaminfer_connectors import _shards
from tests.connectors.reading import Watcher, drain, in_steps, read, rows_of, saved
from tests.connectors.test_workbooks import workbook, zipped

ROWS = [{"x": i, "y": None if i % 9 == 4 else i / 8, "g": f"k{i % 3}"} for i in range(400)]


def as_csv(rows, delimiter=","):
    lines = [rows[0], *(["" if value is None else str(value) for value in row.values()] for row in rows)]
    return "".join(delimiter.join(line) + "\n" for line in lines).encode()


def as_arrow(rows, new_writer):
    table, sink = pa.Table.from_pylist(rows), io.BytesIO()
    with new_writer(sink, table.schema) as writer:
        for batch in table.to_batches(70):
            writer.write_batch(batch)
    return sink.getvalue()


FORMATS = {
    "csv": as_csv,
    "tsv": lambda rows: as_csv(rows, "\t"),
    "utf-16": lambda rows: as_csv(rows).decode().encode("utf-16"),
    "jsonl": lambda rows: "".join(json.dumps(row) + "\n" for row in rows).encode(),
    "json array": lambda rows: json.dumps(rows, indent=1).encode(),
    "logfmt": lambda rows: "".join(
        f"x={r['x']} y={'' if r['y'] is None else r['y']} g={r['g']}\n" for r in rows
    ).encode(),
    "aligned": lambda rows: "".join(
        "{:>5}{:>9}  {}\n".format(*line.split(",")) for line in as_csv(rows).decode().split()
    ).encode(),
    "xlsx": lambda rows: workbook(data=[list(rows[0]), *(list(row.values()) for row in rows)]),
    "zip": lambda rows: zipped({"rows.csv": as_csv(rows)}),
    "parquet": lambda rows: as_arrow(rows, pq.ParquetWriter),
    "arrow file": lambda rows: as_arrow(rows, pa.ipc.new_file),
    "arrow stream": lambda rows: as_arrow(rows, pa.ipc.new_stream),
}
CODECS = {
    "plain": bytes,
    "gzip": gzip.compress,
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zstd": lambda data: pa.compress(data, "zstd", asbytes=True),
}


@pytest.mark.parametrize("codec", CODECS)
@pytest.mark.parametrize("form", FORMATS)
def test_every_format_is_read_and_resumed_at_any_row(form, codec, write, small_blocks):
    data = CODECS[codec](FORMATS[form](ROWS))
    path = write(data, "no-extension")
    assert in_steps(lambda: path, 83) == (ROWS, 0)
    assert rows_of(io.BytesIO(data), columns=["G", "x"]) == [{"G": row["g"], "x": row["x"]} for row in ROWS]


@pytest.mark.parametrize("form", FORMATS)
def test_a_second_pass_and_progress(form, write):
    path = write(FORMATS[form](ROWS))
    with open_source(path) as source:
        assert source.replayable and not source.live and drain(source)[0] == ROWS
        assert source.progress() == (path.stat().st_size,) * 2
        source.seek(None)
        assert drain(source)[0] == ROWS


@pytest.mark.parametrize("codec", ["gzip", "bz2", "xz", "zstd"])
def test_joined_archives_are_read_and_cut_ones_refused(codec, write):
    data = CODECS[codec](as_csv(ROWS))
    assert rows_of(write(data + data)) == ROWS + ROWS
    with pytest.raises(SourceError, match=r"data\.csv is damaged or cut short"):
        read(write(data[:-20]))


@pytest.mark.parametrize("form", ["parquet", "arrow file", "arrow stream"])
def test_a_cut_binary_file_is_refused(form, write):
    with pytest.raises(SourceError, match=r"data\.csv is not a whole"):
        read(write(FORMATS[form](ROWS)[:-100]))


@pytest.mark.parametrize("header", ["PAR1,b", "ARROW1,b", "BZh91,b", "SQLite,b"])
def test_a_header_that_begins_like_a_binary_format(header, write):
    assert rows_of(write(header + "\n1,2\n"), columns=["b"]) == [{"b": 2}]


def test_json_fields_may_be_absent_nested_quoted_or_in_another_case(write, any_blocks):
    usual = '{"x": 1, "u": {"age": 2}, "g": 3}\n' * 40
    odd = ['{"X": 5, "u.age": 6, "g": "3"}', '{"x": "1,234.5", "g": 3.0}', '{"x": "n/a", "u": null}']
    path = write(usual + "".join(line + "\n" + usual for line in odd))
    rows = [list(row.values()) for row in rows_of(path, columns=["x", "u.age", "g"], text=["g"])]
    assert rows[40::41] == [[5, 6, "3"], [1234.5, None, "3"], [None, None, None]]
    assert rows.count([1, 2, "3"]) == 160


def test_a_field_that_never_comes_is_an_error(write):
    with pytest.raises(SourceError, match=r"No column 'prise'.*Did you mean 'price'"):
        read(write('{"price": 1}\n'), columns=["prise"])


def test_a_folder_of_differing_files_is_read_in_natural_order(write, tmp_path):
    write(as_csv([{"G": row["g"], "X": row["x"]} for row in ROWS[:100]], ";"), "d/part-1.csv")
    write(FORMATS["parquet"](ROWS[100:200]), "d/part-2.parquet")
    write("", "d/part-3.csv")
    write(gzip.compress(FORMATS["jsonl"](ROWS[200:])), "d/part-10.jsonl.gz")
    write("x\n1\n", "d/.hidden.csv")
    expected = [row | {"y": None} for row in ROWS[:100]] + ROWS[100:]
    for source in (tmp_path / "d", str(tmp_path / "d/part-*")):
        rows, notices = read(source, columns=["x", "y", "g"])
        assert rows == expected
        assert "No column 'y' in" in notices[0].message and "part-3.csv is empty" in notices[1].message
        assert in_steps(lambda source=source: source, 50, columns=["x", "y", "g"]) == (expected, 0)


def test_a_column_keeps_its_kind_from_file_to_file(write):
    paths = [write("x\n1\n", "a.csv"), write(FORMATS["parquet"]([{"x": "one"}]), "b.parquet")]
    with pytest.raises(SourceError, match=r"'x' holds text in .*b.parquet, but held numbers"):
        read(paths)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("date.csv", "No such file.*Did you mean data.csv"),
        ("*.tsv", "No file matches"),
        ("ftp://b/k", "Pipe the"),
    ],
)
def test_a_wrong_name_is_explained(source, message, write, tmp_path, monkeypatch):
    write("x\n1\n")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SourceError, match=message):
        open_source(source)


def end_of(source):
    with open_source(source) as opened:
        drain(opened)
        return saved(opened.position())


def resumed(source, position):
    with open_source(source) as opened:
        opened.seek(position)
        return drain(opened)[0]


@pytest.mark.parametrize("form", ["csv", "jsonl"])
def test_an_appended_or_moved_file_resumes(form, write):
    path = write(FORMATS[form](ROWS[:300]))
    position = end_of(path)
    assert resumed(path, position) == []
    write(FORMATS[form](ROWS))
    assert resumed(path, position) == ROWS[300:]
    assert resumed(path.rename(path.with_name("moved")), position) == ROWS[300:]


@pytest.mark.parametrize("form", ["csv", "jsonl", "parquet", "arrow stream"])
@pytest.mark.parametrize(
    "other",
    [ROWS[::-1], ROWS[:350], [*ROWS[:380], ROWS[380] | {"g": "k7"}, *ROWS[381:]]],
    ids=["new", "cut", "edited"],
)
def test_a_replaced_file_is_refused_by_name(form, other, write):
    path = write(FORMATS[form](ROWS))
    position = end_of(path)
    write(FORMATS[form](other))
    os.utime(path, (0, 0))
    with pytest.raises(SourceError, match=r"data\.csv has been replaced"):
        open_source(path).seek(position)
    with pytest.raises(SourceError, match=r"other\.csv is not that file"):
        open_source(write(FORMATS[form](other), "other.csv")).seek(position)


def test_a_last_line_that_grew_is_refused(write):
    position = end_of(write("x\n1\n2"))
    assert resumed(write("x\n1\n2\n3\n"), position) == [{"x": 3}]
    with pytest.raises(SourceError, match="half written"):
        resumed(write("x\n1\n25\n"), position)


def test_a_glob_resumes_after_files_are_added_compressed_and_deleted(write, tmp_path):
    old, gone = write("x\n1\n", "b.csv"), write("x\n2\n", "c.csv")
    position = end_of(str(tmp_path / "*"))
    write(gzip.compress(old.read_bytes()), "b.csv.gz")
    old.unlink()
    gone.unlink()
    write("x\n3\n", "a.csv")
    assert resumed(str(tmp_path / "*"), position) == [{"x": 3}]


def test_a_file_resumes_once_its_bad_line_is_mended(write):
    with open_source(write("x\n1\n2\nthree\n4\n")) as source, pytest.raises(SourceError):
        drain(source)
    assert resumed(write("x\n1\n2\n3\n4\n"), saved(source.position())) == [{"x": 3}, {"x": 4}]


@pytest.mark.parametrize(("header", "line"), [("x,g\n", "{},a\n"), ("", '{{"x": {}}}\n')])
def test_rows_that_trickle_down_a_pipe_come_at_once(header, line):
    out, into = os.pipe()
    with open(out, "rb", buffering=0) as pipe, open(into, "w", buffering=1) as writer:
        watcher = Watcher(pipe, columns=["x"])
        assert watcher.idle(1) == 0
        writer.write(header)
        for count in range(1, 3):
            writer.write(line.format(count))
            assert watcher.until(count)[-1] == count
    watcher.stop()


def test_standard_input_that_stays_open_does_not_spoil_the_exit():
    code = "from streaminfer_connectors import *; import sys\n"
    code += "print(len(next(filter(len, open_source('-')))), 'pandas' in sys.modules)"
    streams = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", code], **streams) as child:
        child.stdin.write(b"x,g\n1.5,a\nNA,b\n")
        child.stdin.flush()
        assert (child.wait(60), child.stdout.read(), child.stderr.read()) == (0, b"2 False\n", b"")


@pytest.mark.parametrize("form", FORMATS)
def test_shards_hold_each_row_once(form, write, monkeypatch):
    monkeypatch.setattr(_shards, "_SMALLEST", 100)
    shards = pickle.loads(pickle.dumps(_shards.plan_shards(write(FORMATS[form](ROWS)), 5)))
    assert len(shards) == (5 if form in ("csv", "tsv", "jsonl", "logfmt", "aligned", "parquet") else 1)
    assert [row for shard in shards for row in drain(shard.open())[0]] == ROWS


def test_shards_respect_quoted_line_ends_and_know_their_line_numbers(write, monkeypatch):
    monkeypatch.setattr(_shards, "_SMALLEST", 100)
    path = write("x,g\r\n" + "".join(f'{i},"a\r\n7,b\r\n8,c"\r\n' for i in range(200)) + "oops,a\r\n")
    parts = [drain(shard.open()) for shard in _shards.plan_shards(path, 17, on_error="skip")]
    assert len(parts) == 17 and [row["x"] for rows, _ in parts for row in rows] == list(range(200))
    assert "line 602" in parts[-1][1][-1].message


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_archives_joined_with_padding_are_all_read(write, pack):
    data = pack(b"y\n1\n2\n") + bytes(4) + pack(b"3\n4\n") + bytes(100_000) + pack(b"5\n") + bytes(8)
    assert [row["y"] for row in rows_of(write(data))] == [1, 2, 3, 4, 5]
    with pytest.raises(SourceError, match="damaged or cut short"):
        rows_of(write(data + b"not an archive, but long enough to be taken for one"))
