"""How time and memory grow with the terms and the rows, and how long a single call can take."""

from __future__ import annotations

import itertools
import math
import sys
import time
from argparse import Namespace
from typing import Any

import numpy as np
import pyarrow as pa

import streaminfer as si
from benchmarks._measure import COMMAND, ROOT, child, race, simulate

Rows = list[dict[str, Any]]

_BLOCK = 10_000


def _costs(model: Any, x: Any, y: Any, repeats: int) -> dict[str, float]:
    """The cost of a row and of a snapshot, once the model is past its first rows."""
    model.learn_many(x, y)
    learning, looking = race(lambda: model.learn_many(x, y), model.snapshot, repeats=repeats)
    return {"ns/row": 1e9 * learning.seconds / len(y), "snapshot ms": 1e3 * looking.seconds}


def terms(options: Namespace) -> Rows:
    sizes = {5: 1_000_000, 20: 500_000, 200: 100_000, 2_000: 32_768}
    if options.quick:
        sizes = {5: 50_000, 20: 50_000, 200: 16_384}
    lines: Rows = []
    for name, estimator in (("linear", si.LinearRegression), ("logistic", si.LogisticRegression)):
        own = [
            {"model": name, "terms": width}
            | _costs(estimator(), *simulate(rows, width - 1, logistic=name == "logistic"), options.repeats)
            for width, rows in sizes.items()
        ]
        for before, line in itertools.pairwise(own):
            for cost, label in (("ns/row", "row: power of p"), ("snapshot ms", "snapshot: power of p")):
                line[label] = math.log(line[cost] / before[cost], line["terms"] / before["terms"])
        lines += own
    return lines


def levels(options: Namespace) -> Rows:
    count, rows = (200, 16_384) if options.quick else (1_000, 65_536)
    x, y = simulate(rows, count - 1)
    codes = np.random.default_rng(1).integers(count, size=rows)
    category = pa.table({"shop": [f"shop {code}" for code in codes]})
    return [
        {"columns": f"{count - 1:,} dense"} | _costs(si.LinearRegression(), x, y, options.repeats),
        {"columns": f"a category of {count:,} levels"}
        | _costs(si.LinearRegression(), category, y, options.repeats),
    ]


def learn_many_rows(rows: int) -> None:
    """Print the seconds that `rows` rows take. A few blocks come round again, so that making them is free."""
    blocks = [simulate(_BLOCK, seed=seed) for seed in range(10)]
    model = si.LinearRegression()
    start = time.perf_counter()
    for x, y in itertools.islice(itertools.cycle(blocks), rows // _BLOCK):
        model.learn_many(x, y)
    assert model.snapshot().n == rows
    print(time.perf_counter() - start)


def length(options: Namespace) -> Rows:
    lines = []
    for rows in (10**5, 10**6) if options.quick else (10**6, 10**7, 10**8):
        run = child(sys.executable, "-c", f"from {__name__} import learn_many_rows; learn_many_rows({rows})")
        seconds = float(run.result)
        lines.append(
            {"rows": rows, "seconds": seconds, "ns/row": 1e9 * seconds / rows, "peak MB": run.megabytes}
        )
    return lines


def latency(options: Namespace) -> Rows:
    from river import linear_model

    from benchmarks._speed_peers import dict_rows

    lines = []
    for name, model, logistic in (
        ("linear", si.LinearRegression(), False),
        ("logistic", si.LogisticRegression(), True),
        ("river, linear", linear_model.LinearRegression(), False),
    ):
        rows = dict_rows(*simulate(10_000 if options.quick else 200_000, logistic=logistic))
        times = np.empty(len(rows))
        for k, (row, target) in enumerate(rows):
            start = time.perf_counter_ns()
            model.learn_one(row, target)
            times[k] = time.perf_counter_ns() - start
        figures = np.percentile(times, [50, 99, 99.9, 100]) / 1e3
        labels = ("median µs", "99% µs", "99.9% µs", "worst µs")
        lines.append({"model": name, "calls": len(rows)} | dict(zip(labels, figures.tolist(), strict=True)))
    return lines


def start_up(options: Namespace) -> Rows:
    flights = ROOT / "examples" / "data" / "flights.csv"
    programs = {
        "Python alone": (sys.executable, "-c", "pass"),
        "streaminfer --help": (*COMMAND, "--help"),
        "streaminfer fit, 20,000 flights": (
            *COMMAND,
            "fit",
            flights,
            "--formula",
            "arr_delay ~ dep_delay + origin",
        ),
    }
    sides = [lambda program=program: child(*program, all_cores=True) for program in programs.values()]
    return [
        {"program": name, "seconds": timing.seconds, "peak MB": timing.megabytes}
        for name, timing in zip(programs, race(*sides, repeats=options.repeats), strict=True)
    ]
