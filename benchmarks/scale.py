"""Two Dask workers against one, what a shard's state and a merge cost, and an estimate for a large cluster.

    python -m benchmarks.scale [--quick]

The full run writes a CSV file of 2 GB. It needs two free cores.
"""

from __future__ import annotations

import argparse
import functools
import math
import pickle
import tempfile
import time
import timeit
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyarrow import csv
from threadpoolctl import threadpool_limits

import streaminfer as si
from benchmarks._measure import FEATURES, OUTPUT, Timing, distance, race, report, simulate
from streaminfer._sharding._cluster import local_client

_TERMS = " + ".join(f"x{k}" for k in range(FEATURES))
_MODELS = {
    "linear": si.LinearRegression(f"y ~ {_TERMS}"),
    "logistic": si.LogisticRegression(f"I(y > 0) ~ {_TERMS}"),
}
_LARGE_ROWS, _LARGE_WORKERS, _LARGE_SHARDS = 10**9, 100, 200
_NETWORK_BYTES_A_SECOND = 125e6
"""One gigabit."""


def _write_rows(path: Path, size: int) -> int:
    """Write about `size` bytes of CSV. Returns the row count."""
    rows, names = 0, ["y", *_TERMS.split(" + ")]
    with path.open("wb") as file:
        while file.tell() < size:
            x, y = simulate(50_000, seed=rows)
            table = pa.table([column.round(6) for column in (y, *x.T)], names)
            csv.write_csv(table, file, csv.WriteOptions(include_header=not rows))
            rows += len(y)
    return rows


def _timed(path: Path, workers: int, repeats: int) -> list[Timing]:
    """Each model's time, with its snapshot and the workers' CPU seconds, on a warm cluster."""
    with local_client(workers) as client:

        def fit(model: Any) -> tuple[Any, float]:
            before = sum(client.run(time.process_time).values())
            snapshot = si.distributed.fit(model, path, client=client).snapshot()
            return snapshot, sum(client.run(time.process_time).values()) - before

        sides = [functools.partial(fit, model) for model in _MODELS.values()]
        sides[0]()
        return race(*sides, repeats=repeats)


def speed_up(size: int, repeats: int) -> list[dict[str, Any]]:
    OUTPUT.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=OUTPUT) as folder:
        rows = _write_rows(path := Path(folder, "rows.csv"), size)
        alone, paired = _timed(path, 1, repeats), _timed(path, 2, repeats)
    lines = []
    for name, one, two in zip(_MODELS, alone, paired, strict=True):
        (first, _), (second, cpu_seconds) = one.result, two.result
        assert first.n == second.n == rows
        lines.append(
            {
                "model": name,
                "rows": rows,
                "1 worker, s": one.seconds,
                "2 workers, s": two.seconds,
                "times as fast": one.seconds / two.seconds,
                "met (1.6)": one.seconds / two.seconds >= 1.6,
                "gap in SE": distance(second.estimate, first.estimate, first.std_error),
                "worker CPU ns/row": 1e9 * cpu_seconds / rows,
            }
        )
    return lines


def merge_costs(features: int, rows: int) -> dict[str, Any]:
    left, right = si.LogisticRegression(), si.LogisticRegression()
    for seed, model in enumerate((left, right)):
        model.learn_many(*simulate(rows, features, logistic=True, seed=seed))
    seconds = min(timeit.repeat(lambda: left.merge(right), timer=time.process_time, number=1))
    size = max(len(pickle.dumps(model)) for model in (left, left.merge(right)))
    return {"terms": features + 1, "state MB": size / 1e6, "merge CPU ms": 1e3 * seconds}


def estimate(speed: dict[str, Any], costs: dict[str, Any]) -> dict[str, Any]:
    reading = speed["worker CPU ns/row"] / 1e9 * _LARGE_ROWS / _LARGE_WORKERS
    step = costs["merge CPU ms"] / 1e3 + costs["state MB"] * 1e6 / _NETWORK_BYTES_A_SECOND
    merging = math.ceil(math.log2(_LARGE_SHARDS)) * step
    return {
        "model": speed["model"],
        "shards, s": reading,
        "merges, s": merging,
        "total, s": reading + merging,
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--quick", action="store_true", help="small sizes: a check that it runs, not a result"
    )
    parser.add_argument("--megabytes", type=int, default=2_000, help="the size of the file")
    parser.add_argument("--repeats", type=int, default=3, help="runs of each fit; the median counts")
    options = parser.parse_args()
    quick = options.quick
    suffix = "-quick" * quick
    with threadpool_limits(1):
        speeds = speed_up(5 * 10**7, 1) if quick else speed_up(options.megabytes * 10**6, options.repeats)
        report(f"scale-workers{suffix}", "One CSV file of 20 features; one thread for each worker.", speeds)
        costs = [merge_costs(features, 30_000 if quick else 203_000) for features in (FEATURES, 200)]
        report(f"scale-merge{suffix}", "A logistic shard's state, and one merge.", costs)
    title = (
        "AN ESTIMATE: a billion rows on 100 workers, in 200 shards, with local disks and a gigabit network."
    )
    report(f"scale-estimate{suffix}", title, [estimate(speed, costs[0]) for speed in speeds])


if __name__ == "__main__":
    main()
