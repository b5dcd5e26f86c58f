"""Time streaminfer beside each peer on the same rows, and measure how its costs grow.

    python -m benchmarks.speed [--quick] [--only PART ...]

The full run takes some minutes, 2 GB of disk and 8 GB of memory (for the peers). Run it on a quiet machine.
"""

from __future__ import annotations

import argparse
from functools import partial

from threadpoolctl import threadpool_limits

from benchmarks import _speed_command, _speed_growth, _speed_methods, _speed_peers, _speed_rows
from benchmarks._measure import report

_PEERS = (
    "A distance is the largest gap from the batch fit, in its HC0 standard errors. Our times include the "
    "intervals."
)
# A table's name -> its title, and its parts by name.
TABLES = {
    "peers": (
        f"In memory, one thread. {_PEERS}",
        {
            "one-row": _speed_peers.one_row,
            "formula": _speed_peers.formula,
            "linear": _speed_peers.linear,
            "logistic": _speed_peers.logistic,
            "dummies": _speed_peers.dummies,
            "wide-snapshot": _speed_peers.wide_snapshot,
        },
    ),
    "methods": (
        f"The papers' methods, on 20 numbers: one thread, CPU time. {_PEERS}",
        {"predicting": _speed_methods.by_the_row, "proxpr": _speed_methods.by_the_block},
    ),
    "command": (
        f"From a file, all cores. {_PEERS}",
        {kind: partial(_speed_command.command, kind=kind) for kind in ("csv", "ndjson", "parquet")},
    ),
    "rows": ("Single rows by kind of model, in CPU time.", {"rows": _speed_rows.kinds}),
    "terms": ("The cost of a row and of a snapshot, by terms (p).", {"terms": _speed_growth.terms}),
    "levels": ("A category beside as many dense columns: linear.", {"levels": _speed_growth.levels}),
    "length": ("Long streams: linear, 20 features, a process each.", {"length": _speed_growth.length}),
    "latency": ("One call of learn_one, from the first on: 20 features.", {"latency": _speed_growth.latency}),
    "start-up": ("Whole processes.", {"start-up": _speed_growth.start_up}),
}


def main() -> None:
    names = [name for _, parts in TABLES.values() for name in parts]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument(
        "--only", nargs="+", choices=names, default=names, metavar="PART", help=", ".join(names)
    )
    parser.add_argument(
        "--quick", action="store_true", help="small sizes: a check that it runs, not a result"
    )
    parser.add_argument("--repeats", type=int, help="runs of each side; the median counts (5, or 1 if quick)")
    parser.add_argument(
        "--block", type=int, default=10_000, help="rows a call, for us and for streaming peers"
    )
    parser.add_argument("--files", metavar="FOLDER", help="keep the command's files there, for the next run")
    options = parser.parse_args()
    options.repeats = options.repeats or (1 if options.quick else 5)
    with threadpool_limits(1):
        for table, (title, parts) in TABLES.items():
            rows = [row for name, part in parts.items() if name in options.only for row in part(options)]
            if rows:
                report(f"speed-{table}{'-quick' * options.quick}", title, rows)


if __name__ == "__main__":
    main()
