"""Kill the command with SIGKILL at random moments, resume it, and compare with a run that was left alone.

python -m benchmarks.crashes [--kills 50]
"""

import argparse
import contextlib
import json
import random
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import streaminfer as si

FORMULA = "y ~ a + b + kind"
EVERY = 211
# A run lives for a few snapshots, so with this many to each kill the stream outlasts them all.
SNAPSHOTS_A_KILL = 12


class Outcome(NamedTuple):
    rows: int
    n: int
    kills: int
    """Those that landed before the last row was saved."""
    difference: float
    """The largest, in any estimate or standard error."""


def make_rows(count):
    rng = np.random.default_rng(0)
    a, b, kind = (
        rng.normal(size=count).round(3),
        rng.normal(size=count).round(3),
        rng.choice(list("pqr"), count),
    )
    y = (a - b + (kind == "q") + rng.logistic(size=count) > 0).astype(int)
    columns = {"y": y.tolist(), "a": a.tolist(), "b": b.tolist(), "kind": kind.tolist()}
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def as_csv(rows):
    return "".join(
        ",".join(map(str, row)) + "\n" for row in [rows[0], *(row.values() for row in rows)]
    ).encode()


# Each source yields its arguments, and a function that makes a share of its rows available.


@contextlib.contextmanager
def file(rows, folder):
    (folder / "rows.csv").write_bytes(as_csv(rows))
    yield [folder / "rows.csv"], lambda share: None


@contextlib.contextmanager
def followed(rows, folder):
    content = as_csv(rows)
    with (folder / "rows.csv").open("wb", buffering=0) as log:
        # Nearly every write ends in the middle of a line.
        yield [log.name, "--follow"], lambda share: log.write(content[log.tell() : int(share * len(content))])


@contextlib.contextmanager
def kafka(rows, folder, partitions=1):
    """librdkafka's mock broker, which listens on loopback for as long as its producer lives."""
    from confluent_kafka import Producer

    settings = {
        "test.mock.num.brokers": 1,
        "log_level": 0,
        "compression.type": "zstd",
        "enable.idempotence": True,
    }
    producer = Producer(settings)
    (broker,) = producer.list_topics("rows", timeout=10).brokers.values()
    sent = 0

    def send(share):
        nonlocal sent
        while sent < min(share, 1) * len(rows):
            producer.produce("rows", json.dumps(rows[sent]), partition=sent % partitions)
            sent += 1
            if not sent % 20_000:
                producer.flush()
        producer.flush()

    yield [f"kafka://{broker.host}:{broker.port}/rows"], send


@contextlib.contextmanager
def delta(rows, folder):
    """Appends of a few snapshots' rows each, with a compaction after every fourth."""
    import pyarrow as pa
    from deltalake import DeltaTable, write_deltalake

    path, sent, appends = folder / "table", 0, 0

    def send(share):
        nonlocal sent, appends
        while sent < (stop := min(int(min(share, 1) * len(rows)), sent + 3 * EVERY + 7)):
            write_deltalake(path, pa.Table.from_pylist(rows[sent:stop]), mode="append")
            sent, appends = stop, appends + 1
            # Before the first run, a compaction would change the order of the rows.
            if not appends % 4 and (folder / "run.ckpt").exists():
                DeltaTable(path).optimize.compact()

    yield [path, "--follow"], send


SOURCES = {
    "file": file,
    "followed file": followed,
    "followed Delta table": delta,
    "Kafka, 1 partition": kafka,
    "Kafka, 4 partitions": lambda rows, folder: kafka(rows, folder, partitions=4),
}


@contextlib.contextmanager
def running(arguments, checkpoint):
    command = [
        sys.executable,
        "-m",
        "streaminfer",
        "fit",
        *arguments,
        "--formula",
        FORMULA,
        "--model",
        "logistic",
    ]
    command += ["--every", str(EVERY), "--anytime", "--format", "json", "--checkpoint", checkpoint]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as process:
        watchdog = threading.Timer(300, process.kill)
        watchdog.start()
        try:
            yield process
        finally:
            watchdog.cancel()
            process.kill()


def next_count(process):
    if line := process.stdout.readline():
        return json.loads(line)["n"]
    raise RuntimeError(f"The command ended with {process.wait()}: {process.stderr.read()}")


def trial(source, kills, folder, seed=0):
    rng, checkpoint = random.Random(seed), folder / "run.ckpt"
    rows = make_rows((kills + 2) * SNAPSHOTS_A_KILL * EVERY)
    saved = landed = 0
    start_up = period = 0.0
    with SOURCES[source](rows, folder) as (arguments, grow):
        for _ in range(kills):
            grow((saved + rng.uniform(6, 7) * EVERY) / len(rows))
            began = time.monotonic()
            with running(arguments, checkpoint) as process:
                if start_up and rng.random() < 0.15:
                    time.sleep(rng.uniform(0.5, 1) * start_up)
                else:
                    next_count(process)
                    start_up = time.monotonic() - began
                    next_count(process)
                    period = time.monotonic() - began - start_up
                    grow((saved + rng.uniform(7, 12) * EVERY) / len(rows))
                    time.sleep(rng.uniform(0, 2) * min(period, 0.01))
            saved = si.load(checkpoint).n
            landed += saved < len(rows)
        grow(1)
        with running(arguments, checkpoint) as process:
            while saved < len(rows):
                saved = next_count(process)
            time.sleep(0.3)  # time for rows that should not be there
            process.terminate()
            process.communicate()

    whole = si.LogisticRegression(FORMULA)
    whole.learn_many(rows)
    resumed, expected = si.load(checkpoint).snapshot(), whole.snapshot()
    gaps = np.r_[resumed.estimate - expected.estimate, resumed.std_error - expected.std_error]
    return Outcome(len(rows), resumed.n, landed, float(np.abs(gaps).max()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    kills = parser.parse_args().kills
    print(f"{'source':<22}{'kills':>6}{'rows':>10}{'n':>10}{'difference':>12}")
    for source in SOURCES:
        with tempfile.TemporaryDirectory() as folder:
            found = trial(source, kills, Path(folder))
        print(
            f"{source:<22}{found.kills:>6}{found.rows:>10,}{found.n:>10,}{found.difference:>12.1e}",
            flush=True,
        )


if __name__ == "__main__":
    main()
