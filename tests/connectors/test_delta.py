"""Delta tables, against what the deltalake library itself reads from them."""

import datetime
import decimal
import json
import pickle
import shutil
import struct
import zlib

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streaminfer as si
from streaminfer.connectors import SourceError, open_source
from streaminfer_connectors._shards import plan_shards
from tests.connectors.reading import Watcher, drain, in_steps, read, rows_of, saved

deltalake = pytest.importorskip("deltalake")
GROUPS = ["a b", "c%/é", None]


def append(path, start, stop, mode="append", **settings):
    xs = range(start, stop)
    table = pa.table({"x": list(xs), "g": pa.array([GROUPS[x % 3] for x in xs], pa.string())})
    deltalake.write_deltalake(path, table, mode=mode, **settings)
    return deltalake.DeltaTable(path)


def by_x(rows):
    return sorted(rows, key=lambda row: row["x"])


def by_the_library(path):
    return by_x(pa.table(deltalake.DeltaTable(path).scan()).to_pylist())


def finished(path, **options):
    with open_source(path, **options) as source:
        drain(source)
        return saved(source.position())


def resumed(path, position):
    with open_source(path) as source:
        source.seek(position)
        return sorted(row["x"] for row in drain(source)[0])


def commit(path, *actions):
    number = deltalake.DeltaTable(path).version() + 1
    (path / f"_delta_log/{number:020}.json").write_text("\n".join(map(json.dumps, actions)))


def action(path, kind):
    lines = (path / f"_delta_log/{0:020}.json").read_text().splitlines()
    return next(one[kind] for one in map(json.loads, lines) if kind in one)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "my table"


@pytest.mark.parametrize("partition_by", [None, ["g"]])
@pytest.mark.parametrize("mapping", ["none", "name", "id"])
def test_only_the_current_rows_are_read(path, partition_by, mapping):
    append(path, 0, 50, partition_by=partition_by, configuration={"delta.columnMapping.mode": mapping})
    append(path, 100, 130, "overwrite")
    table = append(path, 130, 160)
    if mapping == "none":
        table.optimize.compact()
        table.delete("x = 131")
        table.create_checkpoint()
    rows = rows_of(path)
    assert by_x(rows) == by_the_library(path) and len(rows) == 60 - (mapping == "none")
    assert in_steps(lambda: path, 17)[0] == rows
    assert len(rows_of(path, columns=["G"])) == len(rows)


def test_types_and_a_column_added_later(path):
    append(path, 0, 3)
    far = datetime.datetime(9999, 12, 31, tzinfo=datetime.UTC)
    more = pa.table({"x": [3], "g": ["z"], "t": [far], "price": [decimal.Decimal("1.25")]})
    deltalake.write_deltalake(path, more, mode="append", schema_mode="merge")
    for file in path.glob("*.parquet"):  # as Spark writes times
        pq.write_table(pq.read_table(file), file, use_deprecated_int96_timestamps=True, store_schema=False)
    assert [(row["t"], row["price"]) for row in by_x(rows_of(path))] == [(None, None)] * 3 + [(far, 1.25)]


def test_rows_under_a_deletion_vector_are_left_out(path):
    """The library writes no such vector, so this one is made as the Delta protocol describes."""
    append(path, 0, 9, partition_by=["g"], configuration={"delta.enableDeletionVectors": "true"})
    position, add = finished(path), action(path, "add")
    bitmap = struct.pack("<IQI", 1681511377, 1, 0) + struct.pack("<IIHHIH", 12346, 1, 0, 0, 16, 1)
    file = path / "vector.bin"
    file.write_bytes(b"\1" + struct.pack(">I", len(bitmap)) + bitmap + struct.pack(">I", zlib.crc32(bitmap)))
    vector = {"storageType": "p", "pathOrInlineDv": file.as_uri(), "offset": 1, "cardinality": 1}
    commit(
        path,
        {"remove": {"path": add["path"], "dataChange": True}},
        {"add": add | {"deletionVector": vector | {"sizeInBytes": len(bitmap)}}},
    )
    rows = rows_of(path)
    assert len(rows) == 8 and by_x(rows) == by_the_library(path)
    assert in_steps(lambda: path, 2)[0] == rows
    with pytest.raises(SourceError, match="already learned"):
        resumed(path, position)


@pytest.mark.parametrize("restart", [False, True])
def test_following_reads_appends_and_passes_over_compactions(path, restart):
    append(path, 0, 10)
    watcher = Watcher(path, follow=True)
    watcher.until(10)
    watcher.idle(1)
    if restart:
        position, rows = watcher.stop(), watcher.rows
        assert position["cursor"]["version"] == 0
    append(path, 10, 20).optimize.compact()
    append(path, 20, 30)
    if restart:
        watcher = Watcher(path, position, follow=True)
        watcher.rows = rows
    assert watcher.until(30) == list(range(30)) and watcher.idle() == 30
    append(path, 0, 5, "overwrite")
    with pytest.raises(SourceError, match=r"Version 4 .*\(WRITE\) deleted or changed rows"):
        watcher.until(31)


def remake(path):
    shutil.rmtree(path)
    append(path, 0, 5)


def vacuum(path):
    table = append(path, 20, 30)
    table.optimize.compact()
    table.vacuum(0, dry_run=False, enforce_retention_duration=False)


def clean_the_log(path):
    append(path, 20, 30)
    append(path, 30, 40).create_checkpoint()
    for number in range(3):
        (path / f"_delta_log/{number:020}.json").unlink()


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda path: deltalake.DeltaTable(path).delete("x = 3"), r"\(DELETE\) deleted or changed"),
        (lambda path: deltalake.DeltaTable(path).update({"x": "0"}), r"\(UPDATE\) deleted or changed"),
        (lambda path: deltalake.DeltaTable(path).restore(0), r"\(RESTORE\) deleted or changed"),
        (lambda path: (path / f"_delta_log/{1:020}.json").unlink(), "cleaned up or rolled back"),
        (clean_the_log, "cleaned up or rolled back"),
        (remake, "its id differs"),
        (vacuum, "vacuumed"),
    ],
)
def test_a_resume_that_would_be_wrong_is_refused(path, change, reason):
    append(path, 0, 10)
    append(path, 10, 20)
    position = finished(path)
    change(path)
    with pytest.raises(SourceError, match=reason):
        resumed(path, position)


def test_a_table_made_again_while_it_is_followed(path):
    append(path, 0, 10)
    watcher = Watcher(path, follow=True)
    watcher.idle(4)
    remake(path)
    with pytest.raises(SourceError, match="its id differs"):
        watcher.until(11)


def test_every_pass_reads_the_version_that_was_opened(path):
    append(path, 0, 10)
    with open_source(path) as source:
        first = drain(source)[0]
        append(path, 10, 20)
        source.seek(None)
        assert drain(source)[0] == first
    *_, snapshot = si.run(path, si.LinearRegression("x ~ 1"), passes=2)
    assert snapshot["Intercept"].estimate == pytest.approx(9.5)


@pytest.mark.parametrize("count", [1, 2, 9])
def test_shards_divide_the_version_that_was_opened(path, count):
    append(path, 0, 10, partition_by=["g"])
    expected, shards = rows_of(path), pickle.loads(pickle.dumps(plan_shards(path, count)))
    append(path, 10, 20, "overwrite")
    assert len(shards) == min(count, 3)
    assert [row for shard in shards for row in drain(shard.open())[0]] == expected


def test_a_position_in_the_loose_files_goes_on_while_they_are_current(path):
    """Format version 1 has such positions."""
    append(path, 0, 10)
    (path / "_delta_log").rename(path / "_aside")
    with open_source(path) as source:
        next(iter(source))
        position = saved(source.position(4))
    (path / "_aside").rename(path / "_delta_log")
    table = append(path, 10, 20)
    assert position["source"] == "files" and resumed(path, position) == list(range(4, 20))
    table.optimize.compact()
    with pytest.raises(SourceError, match="not all current"):
        resumed(path, position)


def test_its_files_are_never_read_loose(path):
    append(path, 0, 9, partition_by=["g"])
    files = sorted(path.glob("*/*.parquet"))
    (link := path.parent / "link").symlink_to(files[0].parent)
    for source in (path.parent, files[0].parent, link, f"{path}/**/*.parquet", files, path / "_delta_log"):
        with pytest.raises(SourceError, match=f"Delta table {path}"):
            open_source(source)
    assert "may hold old rows" in read(files[0])[1][0].message
    (path / "export.csv").write_text("x\n1\n")
    assert rows_of(f"{path}/*.csv") == [{"x": 1}]


@pytest.mark.parametrize("damaged", ["*.parquet", "_delta_log/*.json"])
def test_damage_is_named(path, damaged):
    append(path, 0, 9)
    next(path.glob(damaged)).write_bytes(b"{ nonsense")
    with pytest.raises(SourceError, match=r"Cannot read .*the Delta table"):
        rows_of(path)


def test_a_feature_of_a_later_protocol_is_refused(path):
    append(path, 0, 9)
    features = {"readerFeatures": ["timeWarp"], "writerFeatures": ["timeWarp"]}
    commit(path, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7} | features})
    with pytest.raises(SourceError, match="timeWarp"):
        rows_of(path)


def test_workers_find_the_fields_of_a_struct(tmp_path):
    deltalake.write_deltalake(tmp_path, pa.table({"u": [{"x": 1.0}, {"x": 2.0}]}))
    (shard,) = plan_shards(tmp_path, 2, columns=["u.x"])
    assert drain(shard.open())[0] == [{"u.x": 1}, {"u.x": 2}]
