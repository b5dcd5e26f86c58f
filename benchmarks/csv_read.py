"""The whole command on a clean CSV file, against readers that do no more than stream it.

python -m benchmarks.csv_read [--gigabytes 1] [--repeats 3] [--pandas]

The file has a target and 20 features, and the formula uses them all. A file a tenth of the size shows
whether memory is flat. Each program runs in a process of its own, on all cores, with the file cached.
"""

from __future__ import annotations

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

FEATURES = [f"x{i}" for i in range(20)]
FORMULA = "y ~ " + " + ".join(FEATURES)

# In a process of its own, since a child's peak memory starts at its parent's.
WRITE = f"""
import sys, numpy as np, pyarrow as pa, pyarrow.csv as csv
rng = np.random.default_rng(0)
x = rng.normal(size=(20, 200_000))
columns = dict(zip({["y", *FEATURES]}, np.vstack([x.sum(0) + rng.normal(size=200_000), x]).round(6)))
sink = pa.BufferOutputStream()
csv.write_csv(pa.table(columns), sink)
header, rows = sink.getvalue().to_pybytes().split(b"\\n", 1)
with open(sys.argv[1], "wb") as file:
    file.write(header + b"\\n")
    while file.tell() < float(sys.argv[2]):
        file.write(rows)
"""
PYARROW = "import sys, pyarrow.csv as csv; print(sum(map(len, csv.open_csv(sys.argv[1]))))"
POLARS = "import sys, polars as pl; print(sum(map(len, pl.scan_csv(sys.argv[1]).collect_batches())))"
DUCKDB = "import sys, duckdb; print(sum(map(len, duckdb.read_csv(sys.argv[1]).to_arrow_reader(65536))))"
SOURCE = "import sys, streaminfer_connectors as c; print(sum(map(len, c.open_source(sys.argv[1]))))"
WITHOUT_SCANNER = """
import sys
sys.modules["streaminfer_connectors._scan._compiled"] = None
from streaminfer.cli import main
sys.exit(main())
"""
PANDAS = """
import sys, pandas as pd, statsmodels.api as sm
table = pd.read_csv(sys.argv[1])
print(sm.OLS(table.pop("y"), sm.add_constant(table)).fit(cov_type="HC0").bse)
"""


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float
    megabytes: float


def measure(*arguments: str) -> Cost:
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, *arguments], env=environment, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"{arguments} failed")
    unit = 1e6 if sys.platform == "darwin" else 1e6 / 1024
    return Cost(time.perf_counter() - start, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / unit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--gigabytes", type=float, default=1.0)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--pandas", action="store_true", help="also pandas and statsmodels, which need 5 GB")
    options = parser.parse_args()
    output = Path(__file__).parent / "output"
    output.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=output) as folder:
        large, small = f"{folder}/large.csv", f"{folder}/small.csv"
        measure("-c", WRITE, large, str(options.gigabytes * 1e9))
        measure("-c", WRITE, small, str(options.gigabytes * 1e8))
        fit = ("-m", "streaminfer", "fit", "--formula", FORMULA)
        programs = {
            "streaminfer fit": (*fit, large),
            "the same, on a tenth": (*fit, small),
            "without the scanner": ("-c", WITHOUT_SCANNER, *fit[2:], large),
            "open_source": ("-c", SOURCE, large),
            "pyarrow.csv.open_csv": ("-c", PYARROW, large),
            "Polars' collect_batches": ("-c", POLARS, large),
            "DuckDB's read_csv": ("-c", DUCKDB, large),
        } | ({"pandas and statsmodels": ("-c", PANDAS, large)} if options.pandas else {})
        runs = [{name: measure(*how) for name, how in programs.items()} for _ in range(options.repeats)]
        print(f"{os.path.getsize(large) / 1e9:.2f} GB, best of {options.repeats}")
    best = {name: min(run[name] for run in runs) for name in programs}
    ours = best["streaminfer fit"]
    print(f"{'':24}{'seconds':>9}{'CPU':>9}{'peak MB':>9}{'our time / its':>16}")
    for name, cost in best.items():
        ratio = ours.seconds / cost.seconds
        print(f"{name:24}{cost.seconds:9.2f}{cost.cpu_seconds:9.2f}{cost.megabytes:9.0f}{ratio:16.2f}")


if __name__ == "__main__":
    main()
