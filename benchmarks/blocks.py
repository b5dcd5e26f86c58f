"""The CPU time of `learn_many` and a snapshot, with each instruction set and without the C module.

python -m benchmarks.blocks [--rows 1000000] [--repeats 9]
"""

from __future__ import annotations

import argparse
import time
from functools import partial
from typing import Any

import pyarrow as pa
from threadpoolctl import threadpool_limits

import streaminfer as si
from benchmarks import _speed_tables as tables
from benchmarks._measure import report
from streaminfer._loops import _compiled, _twins

BUILDS = ("avx512", "avx2", "portable", "no C module")


def works(rows: int) -> dict[str, tuple[Any, list[tuple[Any, ...]]]]:
    """Each one's model, and the arguments of its calls."""
    categories = ["carrier", "origin", "dest"]
    frame = tables.flights(rows)[[*tables.NUMBERS, tables.TARGET, "hour", *categories]]
    frame = frame.astype(dict.fromkeys(categories, "category"))
    batches = [(batch,) for batch in pa.Table.from_pandas(frame).to_batches(2**17)]
    late = frame[["distance", "hour", *categories]], frame[tables.TARGET].to_numpy() > 15
    return {
        "linear, an array of 20 numbers": (si.LinearRegression, [tables.standardised(rows)]),
        "linear, Arrow batches of 20 numbers": (partial(si.LinearRegression, tables.ON_NUMBERS), batches),
        "linear, Arrow batches, a logarithm and two categories": (
            partial(si.LinearRegression, tables.WITH_CATEGORIES),
            batches,
        ),
        "logistic, a frame, three categories": (si.LogisticRegression, [late]),
    }


def seconds(build: str, make: Any, calls: list[tuple[Any, ...]]) -> float:
    _twins._MODULE = _compiled if _compiled.use_instructions(build) else None
    start, model = time.process_time(), make()
    for arguments in calls:
        model.learn_many(*arguments)
    model.snapshot()
    return time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=1_000_000)
    parser.add_argument("--repeats", type=int, default=9)
    options, lines = parser.parse_args(), []
    builds = [build for build in BUILDS if build == BUILDS[-1] or _compiled.use_instructions(build)]
    with threadpool_limits(1):
        for work, given in works(options.rows).items():
            runs = [{build: seconds(build, *given) for build in builds} for _ in range(options.repeats)]
            lines.append(
                {"work": work} | {b: 1e9 * min(run[b] for run in runs) / options.rows for b in builds}
            )
    report("blocks", "Nanoseconds a row: the least of the runs, with one thread.", lines)


if __name__ == "__main__":
    main()
