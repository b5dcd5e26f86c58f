"""Parquet's dictionaries are passed on as they are, where that pays."""

import threading

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streaminfer.connectors import open_source
from tests.connectors.reading import in_steps

ROWS = 9000


@pytest.fixture
def table():
    shops = ["north", None, "south", ""]
    return pa.table(
        {
            "shop": [shops[i % 4] for i in range(ROWS)],
            # Few in the first row group, and many in the others.
            "user": [f"user number {i if i >= 3000 else i % 3}" for i in range(ROWS)],
            "note": ["as written"] * ROWS,
            "place": [{"shop": "inner"}] * ROWS,
        }
    )


@pytest.mark.parametrize("threads", [1, 2])
def test_small_dictionaries_stay_and_no_value_changes(table, tmp_path, threads):
    pq.write_table(table, path := tmp_path / "rows.parquet", row_group_size=3000)
    options = {"columns": ["shop", "user", "note", "place.shop"], "verbatim": ["note"], "threads": threads}
    with open_source(path, **options) as source:
        coded = [list(map(pa.types.is_dictionary, batch.schema.types)) for batch in source if len(batch)]
    assert coded == [[True, True, False, False], *[[True, False, False, False]] * 2]
    assert in_steps(lambda: path, 4000, **options)[0] == table.flatten().to_pylist()


def test_a_source_that_is_closed_early_leaves_no_thread(table, tmp_path):
    pq.write_table(table, path := tmp_path / "rows.parquet", row_group_size=500)
    before = set(threading.enumerate())
    with open_source(path, threads=2) as source:
        next(batches := iter(source))
    assert set(threading.enumerate()) <= before and next(batches, None) is None
