"""What a source drops or reinterprets reaches the snapshot, and is counted once."""

import json
import pickle

import pyarrow as pa
import pytest

import streaminfer as si
from streaminfer.cli import main
from streaminfer.connectors import Source
from streaminfer_connectors._cursor_source import CursorSource
from streaminfer_connectors._text._csv import Csv

EXPECTED = ["unit: y is in dollars.", "sevens: x was 0. Rows: 15."]


class Sevens(Source):
    """100 rows in batches of 30, of which every seventh gets a warning."""

    replayable = True
    start = size = 0

    def __iter__(self):
        self.warn("unit", "y is in dollars.")
        while (start := self.start + self.size) < 100:
            numbers = range(start, min(100, start + 30))
            self.start, self.size = start, len(numbers)
            self.warn("sevens", "x was 0.", rows=[i - start for i in numbers if i % 7 == 0])
            yield pa.RecordBatch.from_pylist([{"x": i % 7, "y": i % 5, "g": "ab"[i % 2]} for i in numbers])

    def position(self, rows=None):
        return {"row": self.start + (self.size if rows is None else rows)}

    def seek(self, position):
        self.start, self.size = position["row"] if position else 0, 0


def told(snapshot):
    return [str(warning) for warning in snapshot.warnings if warning.code in ("unit", "sevens")]


def model():
    return si.LinearRegression("y ~ x")


@pytest.mark.parametrize("passes", [1, 2])
def test_warnings_reach_the_snapshot_and_the_log_once(passes, caplog):
    *_, snapshot = si.run(Sevens(), model(), passes=passes)
    assert told(snapshot) == told(pickle.loads(pickle.dumps(snapshot))) == EXPECTED
    assert "x was 0. Rows: 15." in str(snapshot)
    assert caplog.messages == ["y is in dollars.", "x was 0."]


def test_a_run_that_stops_within_batches_counts_each_row_once(tmp_path, capsys):
    for stop in range(11, 111, 11):
        run = si.run(Sevens(), model(), every=11, checkpoint=tmp_path / "ckpt")
        snapshot = next(run)
        run.close()
        assert told(snapshot) == [EXPECTED[0], f"sevens: x was 0. Rows: {len(range(0, min(stop, 100), 7))}."]
    assert told(si.load(tmp_path / "ckpt").snapshot()) == EXPECTED
    assert not main(["show", str(tmp_path / "ckpt"), "--format", "json"])
    assert {"unit", "sevens"} <= {
        warning["code"] for warning in json.loads(capsys.readouterr().out)["warnings"]
    }


def test_every_group_has_them_and_a_merge_adds_their_rows():
    grouped = si.Grouped(model(), by="g")
    *_, groups = si.run(Sevens(), grouped)
    assert [told(snapshot) for snapshot in groups.values()] == [EXPECTED, EXPECTED]
    assert told(grouped.merge(grouped).snapshot()["a"]) == [EXPECTED[0], "sevens: x was 0. Rows: 30."]
    assert grouped.clone().merge(grouped).snapshot()["a"].warnings == groups["a"].warnings


def test_endless_topics_share_an_entry():
    class Many(Source):
        def __iter__(self):
            for number in range(50):
                self.warn("sevens", f"Gap {number}.", count=2)
                yield pa.record_batch({"x": [number], "y": [number % 3]})

    *_, snapshot = si.run(Many(), model())
    assert told(snapshot)[9:] == [
        "sevens: Gap 9. Rows: 2.",
        "sevens: There are more warnings of this kind than are kept. Rows: 80.",
    ]


def test_shards_add_up_to_the_whole_file(tmp_path, monkeypatch):
    plain_init, plain_iter = Csv.__init__, CursorSource.__iter__

    def with_unit(self, *arguments):
        plain_init(self, *arguments)
        if not self.converter.columns.kinds:  # Only while the file is cut: shards are given the kinds.
            self.converter.columns.warn("unit", "y is in dollars.")

    def with_sevens(self):
        for batch in plain_iter(self):
            if len(batch):
                self.warn("sevens", "x was 0.", rows=(batch["x"].to_numpy() == 0).nonzero()[0])
            yield batch

    monkeypatch.setattr(Csv, "__init__", with_unit)
    monkeypatch.setattr(CursorSource, "__iter__", with_sevens)
    path = tmp_path / "rows.csv"
    path.write_text("x,y\n" + "".join(f"{i % 7},{i % 5 % 2}\n" for i in range(70_000)))
    distributed = pytest.importorskip("distributed")
    with distributed.Client(
        processes=False, n_workers=1, protocol="tcp", host="127.0.0.1", dashboard_address="127.0.0.1:0"
    ) as client:
        fitted = si.distributed.fit(
            si.LogisticRegression("y ~ x"), path, client=client, shards=4, passes=2, on_notice=[].append
        )
    assert told(fitted.snapshot()) == [EXPECTED[0], "sevens: x was 0. Rows: 10,000."]
