"""Clocks, child processes and tables for the timing benchmarks."""

from __future__ import annotations

import gc
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

ROOT = Path(__file__).parent.parent
OUTPUT = ROOT / "benchmarks" / "output"
FEATURES = 20
COMMAND = (sys.executable, "-m", "streaminfer")

_THREAD_LIMITS = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# A child's peak memory starts from its parent's, so a small process stands between it and the benchmark.
_LAUNCHER = """
import resource, subprocess, sys, time
start = time.perf_counter()
code = subprocess.call(sys.argv[1:])
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
sys.exit(code)
"""


@dataclass(frozen=True)
class Timing:
    seconds: float
    result: Any
    megabytes: float | None = None


def race(*sides: Callable[[], Any], repeats: int) -> list[Timing]:
    """Each side's median time. The sides take turns, so that a busy spell slows them alike.

    A side that returns a `Timing` has timed itself.
    """
    runs: list[list[Timing]] = [[] for _ in sides]
    for _ in range(repeats):
        for side, timings in zip(sides, runs, strict=True):
            gc.collect()
            start = time.perf_counter()
            result = side()
            seconds = time.perf_counter() - start
            timings.append(result if isinstance(result, Timing) else Timing(seconds, result))
    return [
        Timing(statistics.median(t.seconds for t in timings), timings[-1].result, timings[-1].megabytes)
        for timings in runs
    ]


def child(*arguments: object, all_cores: bool = False) -> Timing:
    """Run a program: its wall time, its standard output and its peak resident memory."""
    environment = {name: value for name, value in os.environ.items() if name not in _THREAD_LIMITS}
    if not all_cores:
        environment |= dict.fromkeys(_THREAD_LIMITS, "1")
    command = [sys.executable, "-S", "-c", _LAUNCHER, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment, cwd=ROOT)
    if done.returncode:
        raise RuntimeError(f"{arguments} failed:\n{done.stderr}")
    output, _, figures = done.stdout.rstrip("\n").rpartition("\n")
    seconds, peak = map(float, figures.split())
    return Timing(seconds, output, peak * (1 if sys.platform == "darwin" else 1024) / 1e6)


def simulate(
    rows: int, features: int = FEATURES, *, logistic: bool = False, seed: int = 0
) -> tuple[Any, Any]:
    """Standard normal columns, on which gradient methods are at their best, and a noisy target."""
    generator = np.random.default_rng(seed)
    x = generator.standard_normal((rows, features))
    eta = 0.5 + x @ np.linspace(-1, 1, features) * np.sqrt(3 / features)
    if logistic:
        return x, (eta + generator.logistic(size=rows) > 0).astype(float)
    return x, eta + generator.standard_normal(rows) * (0.5 + np.abs(x[:, 0]))


def distance(estimate: Any, batch_estimate: Any, batch_std_error: Any) -> float:
    """The largest gap from the batch fit over all terms, in its standard errors."""
    return float(np.max(np.abs(np.subtract(estimate, batch_estimate)) / batch_std_error))


def report(name: str, title: str, rows: Sequence[dict[str, Any]]) -> None:
    """Print `rows` as a Markdown table, and keep them in benchmarks/output/NAME.json."""
    OUTPUT.mkdir(exist_ok=True)
    (OUTPUT / f"{name}.json").write_text(json.dumps({"title": title, "rows": rows}, indent=1))
    header = list(dict.fromkeys(key for row in rows for key in row))
    lines = [header, *([_cell(row.get(key)) for key in header] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |", flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "NO"
    if isinstance(value, int | float):
        return f"{value:,.0f}" if isinstance(value, int) or abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)
