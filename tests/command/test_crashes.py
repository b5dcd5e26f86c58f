"""A few kills of each kind of source. `python -m benchmarks.crashes` makes fifty."""

import pytest

from benchmarks.crashes import trial


@pytest.mark.parametrize("source", ["file", "followed file", "followed Delta table", "Kafka, 1 partition"])
def test_every_row_counts_once_through_kill_9(source, tmp_path):
    if "Delta" in source:
        pytest.importorskip("deltalake")
    if "Kafka" in source:
        pytest.importorskip("confluent_kafka")
    outcome = trial(source, 2, tmp_path)
    assert outcome.kills >= 1
    assert outcome.n == outcome.rows
    assert outcome.difference < 1e-8
