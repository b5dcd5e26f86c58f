"""Iceberg tables, against pyiceberg's own scan; and the tables that are refused by name."""

import json
import shutil
import sys

import pyarrow as pa
import pytest

from streaminfer.connectors import SourceError, open_source
from tests.connectors.reading import drain, in_steps, rows_of, saved


def rows(start, stop):
    return pa.table({"x": list(range(start, stop)), "g": ["ab"[x % 2] for x in range(start, stop)]})


def xs(source, position=None):
    with open_source(source) as opened:
        opened.seek(position)
        return [row["x"] for row in drain(opened)[0]], saved(opened.position())


@pytest.fixture
def catalog(tmp_path):
    pytest.importorskip("sqlalchemy")
    sql = pytest.importorskip("pyiceberg.catalog.sql")
    with sql.SqlCatalog("test", uri=f"sqlite:///{tmp_path}/catalog.db", warehouse=tmp_path.as_uri()) as made:
        made.create_namespace("db")
        yield made


@pytest.fixture
def table(catalog, path):
    return catalog.create_table("db.rows", rows(0, 1).schema, location=path.as_uri())


@pytest.fixture
def path(tmp_path):
    return tmp_path / "rows"


def test_only_the_current_rows_are_read(table, path):
    assert rows_of(path) == []
    table.append(rows(0, 50))
    table.overwrite(rows(100, 130))
    table.append(rows(130, 160))
    table.delete("x = 131")
    table.update_schema().rename_column("g", "group").commit()
    expected = table.scan().to_arrow().sort_by("x").to_pylist()
    assert len(expected) == 59 and rows_of(path) == expected == in_steps(lambda: path, 17)[0]
    assert rows_of(path, columns=["group", "x"]) == expected
    moved = path.rename(path.with_name("moved"))
    assert rows_of(moved) == expected


def test_a_resume_reads_appends_and_refuses_a_rewrite(table, path):
    _, position = xs(path)
    for start in (0, 20):
        table.append(rows(start, start + 10))
        table.append(rows(start + 10, start + 20))
        read, position = xs(path, position)
        assert read == list(range(start, start + 20))
    assert xs(path)[0] == list(range(40))
    table.delete("x = 3")
    with pytest.raises(SourceError, match="already learned"):
        xs(path, position)
    table.manage_snapshots().rollback_to_snapshot(table.snapshots()[0].snapshot_id).commit()
    with pytest.raises(SourceError, match="rolled back"):
        xs(path, position)


def test_a_folder_that_leaves_doubt_asks_for_the_metadata_file(catalog, table, path):
    table.append(rows(0, 10))
    table.append(rows(10, 20))
    catalog.drop_table("db.rows")
    again = catalog.create_table("db.rows", rows(0, 1).schema, location=path.as_uri())
    again.append(rows(50, 53))
    with pytest.raises(SourceError, match="Only its catalog knows"):
        open_source(path)
    assert xs(again.metadata_location.removeprefix("file://"))[0] == [50, 51, 52]


def test_the_tables_properties_choose_no_code(table, path):
    table.append(rows(0, 3))
    file = max(path.glob("metadata/*.metadata.json"))
    file.write_text(json.dumps(json.loads(file.read_text()) | {"properties": {"py-io-impl": "this.s"}}))
    assert xs(path)[0] == [0, 1, 2] and "this" not in sys.modules


def test_its_files_are_never_read_loose_or_followed(table, path):
    table.append(rows(0, 10))
    for source in (path.parent, path / "data", f"{path}/data/*.parquet", path / "metadata"):
        with pytest.raises(SourceError, match=f"Iceberg table {path}"):
            open_source(source)
    with pytest.raises(SourceError, match="Cannot follow the Iceberg table"):
        open_source(path, follow=True)
    shutil.rmtree(path / "data")
    with pytest.raises(SourceError, match="is gone"):
        rows_of(path)


def test_hudi_is_refused_by_name(write, path):
    write("hoodie.table.name=rows\n", "rows/.hoodie/hoodie.properties")
    write(b"PAR1", "rows/day=1/a_20240101.parquet")
    for source in (path, path.parent, path / "day=1", f"{path}/*/*.parquet"):
        with pytest.raises(SourceError, match=f"{path} is a Hudi table"):
            open_source(source)


def test_a_folder_called_metadata_makes_no_table(write, path):
    write("{}", "rows/metadata/survey.metadata.json")
    write("x\n1\n", "rows/part")
    assert rows_of(f"{path}/p*") == [{"x": 1}]


@pytest.mark.parametrize(
    ("module", "mark", "extra"),
    [("deltalake", "_delta_log/0.json", "delta"), ("pyiceberg", "metadata/v1.metadata.json", "iceberg")],
)
def test_a_missing_library_gives_the_command(write, path, monkeypatch, module, mark, extra):
    write("{}", f"rows/{mark}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SourceError, match=rf'pip install "streaminfer\[{extra}\]"'):
        open_source(path)
