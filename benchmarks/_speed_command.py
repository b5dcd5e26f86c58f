"""The command on a large CSV file, beside pandas with statsmodels and beside Vowpal Wabbit."""

from __future__ import annotations

import importlib.util
import json
import re
import sys
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from benchmarks._measure import COMMAND, FEATURES, OUTPUT, Timing, child, race, simulate
from benchmarks._speed_peers import NAMES, TERMS, Rows, comparison

_CHUNK_ROWS = 50_000
_VOWPAL_CONSTANT = 116_060
"""Where Vowpal Wabbit keeps the intercept in its default table of weights."""

_PANDAS = """
import json, sys
import pandas, statsmodels.api as sm
table = pandas.read_csv(sys.argv[1])
y = table.pop("y")
fit = sm.OLS(y, sm.add_constant(table)).fit(cov_type="HC0")
print(json.dumps([fit.params.tolist(), fit.bse.tolist()]))
"""


def write_rows(table_path: Path, size: int, vowpal_path: Path | None = None) -> int:
    """Write about `size` bytes of CSV, and the same rows in Vowpal Wabbit's format. Returns the row count."""
    rows = 0
    bare = {"include_header": False, "quoting_style": "none"}
    table_path.write_text(",".join(["y", *NAMES]) + "\n")
    while table_path.stat().st_size < size:
        x, y = simulate(_CHUNK_ROWS, seed=rows)
        target, *columns = (pa.array(column.round(6)).cast(pa.string()) for column in (y, *x.T))
        with table_path.open("ab") as file:
            csv.write_csv(pa.table([target, *columns], ["y", *NAMES]), file, csv.WriteOptions(**bare))
        if vowpal_path is not None:
            # Whole numbers as names spare Vowpal Wabbit its hashing.
            pairs = (compute.binary_join_element_wise(str(k), c, ":") for k, c in enumerate(columns))
            lines = compute.binary_join_element_wise(target, "|", *pairs, " ")
            with vowpal_path.open("ab") as file:
                csv.write_csv(pa.table([lines], ["line"]), file, csv.WriteOptions(**bare))
        rows += _CHUNK_ROWS
    return rows


def _ours(path: Path) -> Timing:
    formula = "y ~ " + " + ".join(NAMES)
    run = child(*COMMAND, "fit", path, "--formula", formula, "--format", "json", all_cores=True)
    terms = {term["term"]: term for term in json.loads(run.result)["terms"]}
    result = [[terms[term][column] for term in TERMS] for column in ("estimate", "std_error")]
    return Timing(run.seconds, result, run.megabytes)


def _vowpal(path: Path) -> Timing:
    model = path.with_suffix(".model")
    run = child(
        sys.executable, "-m", "vowpalwabbit", "-d", path, "--quiet", "--readable_model", model, all_cores=True
    )
    weights = dict(re.findall(r"^(\d+):(\S+)", model.read_text(), re.MULTILINE))
    result = [float(weights[str(index)]) for index in (_VOWPAL_CONSTANT, *range(FEATURES))]
    return Timing(run.seconds, result, run.megabytes)


def command(options: Namespace) -> Rows:
    has_vowpal = importlib.util.find_spec("vowpalwabbit") is not None
    if not has_vowpal:
        print("Vowpal Wabbit is left out: pip install vowpalwabbit", file=sys.stderr)
    OUTPUT.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=OUTPUT) as folder:
        table, examples = Path(folder, "rows.csv"), Path(folder, "rows.vw")
        rows = write_rows(table, 10**7 if options.quick else 10**9, examples if has_vowpal else None)
        work = f"command, {table.stat().st_size / 1e6:,.0f} MB of CSV"
        ours, pandas, *vowpal = race(
            lambda: _ours(table),
            lambda: child(sys.executable, "-c", _PANDAS, table, all_cores=True),
            *([lambda: _vowpal(examples)] if has_vowpal else []),
            repeats=min(options.repeats, 3),
        )
    batch = tuple(np.array(json.loads(pandas.result)))
    peers = [("pandas, statsmodels", Timing(pandas.seconds, batch[0], pandas.megabytes), 5)]
    peers += [("Vowpal Wabbit", timing, 1) for timing in vowpal]
    lines = [
        comparison(work, peer, ours, theirs, rows=rows, target=target, batch=batch)
        | {"our MB": ours.megabytes, "peer MB": theirs.megabytes}
        for peer, theirs, target in peers
    ]
    lines[0]["a tenth of the memory"] = lines[0]["our MB"] <= lines[0]["peer MB"] / 10
    return lines
