"""The Python examples of the manual's page on sources."""

import re
import runpy
import shutil
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
QUERIES, CONNECTOR = re.findall(
    r"```python\n(.*?)```", (ROOT / "docs/sources.md").read_text("utf-8"), re.DOTALL
)


def run(code, folder):
    (folder / "example.py").write_text(code)
    return runpy.run_path("example.py")


def test_queries(tmp_path, monkeypatch):
    pytest.importorskip("duckdb")
    polars = pytest.importorskip("polars")
    shutil.copytree(ROOT / "examples/data", tmp_path / "examples/data")
    monkeypatch.chdir(tmp_path)
    table = polars.read_csv("examples/data/flights.csv").drop_nulls(["arr_delay", "dep_delay"])
    assert run(QUERIES, tmp_path)["snapshot"].n == (table["distance"] > 1000).sum()


def test_the_connector_resumes(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert run(CONNECTOR.replace("range(1000)", "range(450)"), tmp_path)["snapshot"].n == 450
    assert run(CONNECTOR, tmp_path)["snapshot"].n == 1000
