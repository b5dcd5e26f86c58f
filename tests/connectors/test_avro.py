"""Avro container files, as fastavro writes them and as nobody should."""

import gzip
import io
import json
import zlib

import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streaminfer.connectors import SourceError
from tests.connectors.reading import in_steps, read, rows_of

fastavro = pytest.importorskip("fastavro")


def record(name="Row", **fields):
    return {"type": "record", "name": name, "fields": [{"name": k, "type": v} for k, v in fields.items()]}


SCHEMA = record(x=["null", "double", "string"], u=record("User", plan="string"))
ROWS = [{"x": i / 4, "u": {"plan": "ab"[i % 2]}} for i in range(300)]
FLAT = [{"x": row["x"], "u.plan": row["u"]["plan"]} for row in ROWS]


def container(rows=ROWS, schema=SCHEMA, **settings):
    file = io.BytesIO()
    fastavro.writer(file, schema, rows, **{"sync_interval": 200, "sync_marker": b"s" * 16} | settings)
    return file.getvalue()


def encoded(schema, value):
    fastavro.schemaless_writer(file := io.BytesIO(), schema, value)
    return file.getvalue()


def by_hand(schema, count, block, codec="null"):
    entries = {"avro.schema": json.dumps(schema).encode(), "avro.codec": codec.encode()}
    header = b"Obj\1" + encoded({"type": "map", "values": "bytes"}, entries) + b"s" * 16
    return header + encoded("long", count) + encoded("bytes", block) + b"s" * 16


@pytest.mark.parametrize("codec", ["null", "deflate", "bzip2", "xz", "snappy"])
def test_every_codec(codec, write):
    assert rows_of(write(container(codec=codec), "rows.avro")) == FLAT


def test_zstandard():
    block = pa.compress(b"".join(encoded(SCHEMA, row) for row in ROWS), "zstd", asbytes=True)
    assert rows_of(io.BytesIO(by_hand(SCHEMA, len(ROWS), block, "zstandard"))) == FLAT


def test_joined_and_gzipped_files_down_a_pipe_and_small_windows():
    content = gzip.compress(
        container(ROWS[:100]) + container(ROWS[100:], codec="deflate", sync_marker=b"t" * 16)
    )
    assert rows_of(io.BytesIO(content), max_line_bytes=100) == FLAT


def test_rows_count_once_across_restarts(write):
    path = write(
        container([row | {"x": "?!"} if i % 50 == 7 else row for i, row in enumerate(ROWS)]), "rows.avro"
    )
    assert in_steps(lambda: path, 37, on_error="skip") == ([r for i, r in enumerate(FLAT) if i % 50 != 7], 6)
    with pytest.raises(SourceError, match=r"rows\.avro, row 8: column 'x'"):
        read(path)


def doubling(levels):
    schema = record("L0", a="null")
    for level in range(1, levels):
        schema = record(f"L{level}", a=schema, b=f"L{level - 1}")
    return schema


def zeros(megabytes):
    packer = zlib.compressobj(1, wbits=-15)
    return (packer.compress(bytes(1 << 20)) + packer.flush(zlib.Z_FULL_FLUSH)) * megabytes


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (lambda: by_hand(record(x="int"), 1 << 32, zeros(4096), "deflate"), "block of over 67,108,864"),
        (lambda: by_hand(record(x="int"), 1, b"\xff\xff\xff\xff\x0f....", "snappy"), "block of over"),
        (lambda: by_hand(record(x="int"), 1 << 60, b"\0"), "ends before its schema"),
        (lambda: by_hand(record(x={"type": "array", "items": "null"}), 1, b""), "take no bytes"),
        (lambda: by_hand(record(x="null"), 1 << 60, b""), "hold nothing"),
        (lambda: by_hand(doubling(30), 1, b""), "almost no bytes"),
        (lambda: by_hand(record(next=["null", "Row"]), 1, b"\2" * 500_000), "holds itself"),
        (lambda: container([{"x": "a" * (3 << 20)}], record(x="string")), "record of over 1,048,576"),
        (lambda: by_hand(record(x="int"), 1, b"\0", "rar"), "compressed with 'rar'"),
        (lambda: container()[:-30], r"not a whole Avro file: after \d+ rows"),
    ],
)
def test_limits_and_damage_are_refused_with_their_cause(content, cause):
    with pytest.raises(SourceError, match=cause):
        read(io.BytesIO(content()))


@settings(max_examples=100, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(["null", "deflate"]), st.integers(4, 600), st.binary(max_size=3), st.integers(0, 3))
def test_any_damage_gives_rows_or_a_source_error(codec, place, new, removed):
    content = container(ROWS[:60], codec=codec)
    try:
        rows = rows_of(io.BytesIO(content[:place] + new + content[place + removed :]))
    except SourceError as error:
        assert "\n" not in str(error)
    else:
        assert len(rows) == 60
