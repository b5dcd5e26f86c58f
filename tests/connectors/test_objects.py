"""Tables, iterables and messages made in Python."""

import asyncio
import collections
import datetime as dt
import json
import sqlite3
import threading

import numpy as np
import pyarrow as pa
import pytest

import streaminfer as si
from streaminfer.connectors import SourceError, open_source
from tests.connectors.reading import Watcher, drain, in_steps, read, rejected, rows_of

ROWS = [{"x": i / 2, "g": f"k{i % 3}", "b": i % 2 == 0} for i in range(50)]
TABLE = pa.Table.from_pylist(ROWS)
Record = collections.namedtuple("Record", "topic partition offset value")


def polars():
    return pytest.importorskip("polars").from_arrow(TABLE)


async def arriving(rows):
    for row in rows:
        await asyncio.sleep(0)
        yield row


SOURCES = {
    "table": lambda: TABLE,
    "reader": lambda: TABLE.to_reader(7),
    "pandas": lambda: TABLE.to_pandas().set_axis(range(100, 0, -2)),
    "polars": polars,
    "polars query": lambda: polars().lazy(),
    "duckdb": lambda: pytest.importorskip("duckdb").from_arrow(TABLE),
    "dicts": lambda: ROWS,
    "generator": lambda: iter(ROWS),
    "async": lambda: arriving(ROWS),
    "frames": lambda: TABLE.to_batches(7),
    "json lines": lambda: map(json.dumps, ROWS),
    "rows and frames": lambda: [*ROWS[:5], TABLE[5:40], *ROWS[40:]],
}


@pytest.mark.parametrize("name", SOURCES)
def test_each_gives_its_rows(name):
    assert rows_of(SOURCES[name]()) == ROWS
    assert rows_of(SOURCES[name](), columns=["G"]) == [{"G": row["g"]} for row in ROWS]
    with pytest.raises(SourceError, match=r"No column 'xx'.*Did you mean 'x'"):
        read(SOURCES[name](), columns=["xx"])


@pytest.mark.parametrize("name", ["table", "pandas", "polars", "dicts", "frames", "rows and frames"])
def test_a_collection_resumes_at_any_row(name):
    assert in_steps(SOURCES[name], 6) == (ROWS, 0)


@pytest.mark.parametrize("name", ["reader", "generator"])
def test_what_is_read_once_says_so(name):
    with open_source(SOURCES[name]()) as source:
        drain(source)
        with pytest.raises(SourceError, match="cannot be read again"):
            source.seek(None)
    with open_source(SOURCES[name]()) as again:
        again.seek(source.position())
        rows, notices = drain(again)
    assert rows == ROWS and "counts as new" in notices[0].message


def test_sparse_pairs_are_learned_as_by_learn_one():
    rng = np.random.default_rng(0)
    pairs = []
    for i in range(300):
        x = {
            "a": rng.normal(),
            "b": None if i % 17 == 3 else rng.normal(),
            3: i % 2 == 0,
            "g": "pq"[i % 5 < 2],
        }
        pairs.append(({key: value for key, value in x.items() if rng.random() < 0.7}, rng.normal()))
    model = si.LinearRegression()
    for x, y in pairs:
        model.learn_one(x, y)
    expected, [snapshot] = model.snapshot(), si.run(pairs, si.LinearRegression())
    assert (snapshot.n, snapshot.skipped) == (expected.n, expected.skipped)
    assert {row.term: row.estimate for row in snapshot} == pytest.approx(
        {r.term: r.estimate for r in expected}
    )


def test_a_river_dataset_and_pairs_of_arrays():
    from river import datasets

    with open_source(datasets.Phishing(), target="y") as source:
        assert drain(source)[0] == [x | {"y": y} for x, y in datasets.Phishing()]
        assert source.target == "y" and source.replayable
    x, y = np.arange(6.0).reshape(3, 2), np.arange(3.0)
    expected = [{"x0": 2 * i, "x1": 2 * i + 1, "y": i} for i in range(3)]
    assert rows_of(zip(x, y, strict=True), target="y") == rows_of([(x, y)], target="y") == expected


def test_values_of_many_types():
    import decimal

    import pandas as pd

    values = [np.float32(0.5), decimal.Decimal("1.5"), True, pd.NA, 2**70]
    assert [row["x"] for row in rows_of([{"x": value} for value in values])] == [0.5, 1.5, 1, None, 2**70]
    days = [dt.date(2024, 1, 2), np.datetime64("2024-01-02"), pd.Timestamp("2024-01-02 01:00+01:00")]
    assert rows_of([{"d": day} for day in days]) == [{"d": dt.datetime(2024, 1, 2)}] * 3


@pytest.mark.parametrize(("bad", "reason"), [({"x": "1"}, "column 'x' holds '1'"), (7, "its type is int")])
def test_a_bad_item_is_named_or_counted(bad, reason):
    items = [*ROWS[:20], bad, *ROWS[20:]]
    with pytest.raises(SourceError, match=f"item 21: {reason}"):
        read(items)
    assert in_steps(lambda: items, 7, on_error="skip") == (ROWS, 1)


def test_a_slow_generator_holds_up_no_rows_and_may_reuse_its_dict():
    release = threading.Event()

    def rows():
        row = {}
        for row["x"] in range(3):
            yield row
        release.wait()
        raise KeyError("its own")

    watcher = Watcher(rows())
    assert watcher.until(3) == [0, 1, 2] and watcher.idle(2) == 3
    release.set()
    with pytest.raises(KeyError, match="its own"):
        watcher.until(4)


def test_an_async_iterator_stays_on_the_loop_that_made_it():
    async def main():
        loop = asyncio.get_running_loop()

        async def rows():
            yield {"same": asyncio.get_running_loop() is loop}

        return await asyncio.to_thread(drain, open_source(rows()))

    assert asyncio.run(main())[0] == [{"same": True}]


def test_sqlite_needs_no_thread():
    database = sqlite3.connect(":memory:")
    database.row_factory = sqlite3.Row
    with pytest.raises(SourceError, match="threaded=False"):
        read(database.execute("select 1 as x"))
    assert rows_of(database.execute("select 1 as x"), threaded=False) == [{"x": 1}]
    database.close()


def test_messages_count_once_when_partitions_are_replayed_in_another_order():
    rng = np.random.default_rng(0)
    values = [b"{bad" if i % 10 == 7 else None if i == 50 else b'{"x": %d}' % i for i in range(90)]

    def messages():
        queues = [enumerate(values[partition::3]) for partition in range(3)]
        for partition in rng.permutation(np.arange(90) % 3):
            yield Record("t", int(partition), *next(queues[partition]))
            yield None

    rows, count = in_steps(messages, 11)
    assert sorted(row["x"] for row in rows) == [i for i in range(90) if i % 10 != 7 and i != 50]
    assert count == rejected(read(messages())[1]) == 9


@pytest.mark.parametrize(
    ("source", "options", "message"),
    [
        (3, {}, "not a source"),
        (ROWS, {"delimeter": ";"}, "Did you mean 'delimiter'"),
        (ROWS, {"decimal": ";"}, "--decimal"),
    ],
)
def test_bad_arguments(source, options, message):
    with pytest.raises(SourceError, match=message):
        open_source(source, **options)
