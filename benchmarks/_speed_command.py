"""The command on large files, beside Polars with least squares in NumPy. Both are whole processes."""

from __future__ import annotations

import compileall
import json
import sys
import tempfile
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks import _speed_tables as tables
from benchmarks._measure import COMMAND, FEATURES, OUTPUT, ROOT, Timing, child, race, simulate
from benchmarks._speed_peers import Rows, comparison

_POLARS = """
import json, sys
import numpy as np, polars as pl
path, kind, (target, terms) = sys.argv[1], sys.argv[2], (side.strip() for side in sys.argv[3].split("~"))
terms = terms.split(" + ")
columns = [pl.col(term[4:-1]).log().alias(term) if term[:4] == "log(" else pl.col(term) for term in terms]
table = getattr(pl, f"scan_{kind}")(path).select(target, *columns).drop_nulls().collect()
design = [pl.repeat(1.0, pl.len()).alias("Intercept")]
for term in terms:
    if table[term].dtype.is_numeric():
        design.append(pl.col(term))
    else:
        design += [(pl.col(term) == one).alias(f"{term}[T.{one}]") for one in table[term].unique().sort()[1:]]
design = table.select(design)
x, y = design.cast(pl.Float64).to_numpy(), table[target].to_numpy()
bread = np.linalg.inv(x.T @ x)
estimate = bread @ (x.T @ y)
scores = x * (y - x @ estimate)[:, None]
errors = np.sqrt(np.diag(bread @ (scores.T @ scores) @ bread))
print(json.dumps([design.columns, estimate.tolist(), errors.tolist()]))
"""
# A format -> the targets on numbers and with categories.
_TARGETS = {"csv": (2, 3), "ndjson": (1.5, 1.5), "parquet": (1.3, 2)}
_FORMULAS = {"20 numbers": tables.ON_NUMBERS, "categories": tables.WITH_CATEGORIES}
_FLOATS = [f"x{i}" for i in range(FEATURES)]


def _beside_polars(path: Path, kind: str, formula: str, repeats: int) -> tuple[Timing, Timing, tuple]:
    ours, theirs = race(
        lambda: child(*COMMAND, "fit", path, "--formula", formula, "--format", "json", all_cores=True),
        lambda: child(sys.executable, "-c", _POLARS, path, kind, formula, all_cores=True),
        repeats=repeats,
    )
    names, *batch = json.loads(theirs.result)
    terms = {term["term"]: term for term in json.loads(ours.result)["terms"]}
    result = [[terms[name][column] for name in names] for column in ("estimate", "std_error")]
    ours, theirs = (
        Timing(ours.seconds, result, ours.megabytes),
        Timing(theirs.seconds, None, theirs.megabytes),
    )
    return ours, theirs, tuple(np.array(batch))


def _floats(rows: int) -> pl.DataFrame:
    x, y = simulate(rows)
    return pl.DataFrame(np.column_stack([y, x]).round(6), ["y", *_FLOATS])


def _files(kind: str, quick: bool) -> Iterator[tuple[str, int, Callable[[Path], None], dict[str, str]]]:
    """Each file's name, its rows, what writes it, and its formulas by their labels."""
    many, fewer = (300_000, 300_000) if quick else (5_000_000, 3_000_000)

    def flights(rows: int, **options: str) -> Callable[[Path], None]:
        return lambda path: getattr(pl.from_pandas(tables.flights(rows)), f"write_{kind}")(path, **options)

    rows = fewer if kind == "ndjson" else many
    yield "flights", rows, flights(rows), _FORMULAS
    if kind == "csv":
        quoted = flights(fewer, quote_style="non_numeric")
        yield "quoted", fewer, quoted, {"categories in quotes": tables.WITH_CATEGORIES}
        formula = f"y ~ {' + '.join(_FLOATS)}"
        yield "floats", fewer, lambda path: _floats(fewer).write_csv(path), {"only 21 floats": formula}


def command(options: Namespace, kind: str) -> Rows:
    """A file of flights has all 29 columns of the table, whichever the formula needs."""
    lines = []
    OUTPUT.mkdir(exist_ok=True)
    # Installing does this, as it did for the peer.
    for package in ("streaminfer", "connectors"):
        compileall.compile_dir(ROOT / package, quiet=1)
    for name, rows, write, formulas in _files(kind, options.quick):
        with tempfile.TemporaryDirectory(dir=OUTPUT) as folder:
            path = Path(options.files or folder, f"{name}-{rows}.{kind}").absolute()
            if not path.exists():
                path.parent.mkdir(parents=True, exist_ok=True)
                write(path)
            for label, formula in formulas.items():
                ours, theirs, batch = _beside_polars(path, kind, formula, min(options.repeats, 3))
                work = f"{path.stat().st_size / 1e6:,.0f} MB of {kind}, {label}"
                target = _TARGETS[kind][formula == tables.WITH_CATEGORIES]
                memory = {"our MB": ours.megabytes, "peer MB": theirs.megabytes}
                memory["a quarter of the memory"] = memory["our MB"] <= memory["peer MB"] / 4
                lines.append(
                    comparison(work, "Polars", ours, theirs, rows=rows, target=target, batch=batch) | memory
                )
    return lines
