"""Fuzz the scanner of CSV and JSON Lines under the address and undefined-behaviour sanitisers.

    python -m benchmarks.scanner_fuzz [--seconds 120] [--seed 0]

It builds the scanner with GCC's sanitisers in a temporary folder. Then it feeds it random and damaged text,
with each set of vector instructions that the processor has, and compares every answer with pyarrow's or
Python's.
"""

from __future__ import annotations

import argparse
import ctypes
import itertools
import sys
import time
from collections import Counter
from pathlib import Path
from random import Random

from benchmarks.sanitisers import run_sanitised


def held(data: bytes) -> object:
    """A copy with no byte to spare on either side. ctypes keeps 16 bytes or fewer in a larger object."""
    return (ctypes.c_char * len(data)).from_buffer_copy(data) if len(data) > 16 else _allocated(data)


def _allocated(data: bytes) -> object:
    """The few bytes are never freed."""
    allocate = ctypes.CDLL(None).malloc
    allocate.restype = ctypes.c_void_p
    copy = (ctypes.c_char * len(data)).from_address(allocate(len(data)))
    copy.raw = data
    return copy


def pound(random: Random) -> int:
    """Damage two texts in many ways and only scan them, which is far quicker than comparing."""
    import pyarrow as pa

    from streaminfer_connectors._scan._bytes import compiled
    from tests.connectors import scanning

    types, rows = random.choices([pa.float64(), pa.int64(), pa.string()], k=3), random.choice([1, 3, 20, 70])
    table = scanning.csv_text(random, types, ",", ".", ["", "NA"], rows)
    objects = scanning.json_text(random, types, rows)
    kinds = [random.choice({"double": "f", "int64": "fw", "string": "sd"}[str(kind)]) for kind in types]
    by_place = tuple((i, kind, False) for i, kind in enumerate(kinds))
    by_key = tuple((b"c%d" % i, kind, False) for i, kind in enumerate(kinds))
    for _ in range(500):
        data = held(scanning.spoilt(random, table))
        compiled.csv(data, compiled.survey(data)[0], by_place, 3, b",", b".", (b"", b"NA"))
        data = held(scanning.spoilt(random, objects))
        compiled.json(data, compiled.survey(data)[0], by_key, 40_000, 4, True)
    return 1000


def fuzz(seconds: float, seed: int) -> None:
    from streaminfer_connectors._scan._bytes import compiled
    from tests.connectors.scanning import CHECKS

    assert Path(compiled.__file__).is_relative_to(Path.cwd())
    names = list(itertools.takewhile(bool, map(compiled.use, itertools.count())))
    random, tried, answered = Random(seed), Counter[str](), Counter[str]()
    pounded = 0
    while time.process_time() < seconds:
        compiled.use(random.randrange(len(names)))
        pounded += pound(random) if random.random() < 0.05 else 0
        (check,) = random.choices(CHECKS, weights=[8, 8, 1, 3])
        tried[check.__name__] += 1
        answered[check.__name__] += check(random, held)
    print(f"No fault and no disagreement, with {', '.join(names)}.")
    print(f"scanned only: {pounded:,} damaged texts")
    for name, count in sorted(tried.items()):
        print(f"{name}: {count:,} texts, of which the scanner read {answered[name]:,}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=120, help="of CPU time")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--built", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if not options.built:
        sys.exit(run_sanitised("-m", "benchmarks.scanner_fuzz", *sys.argv[1:], "--built"))
    fuzz(options.seconds, options.seed)


if __name__ == "__main__":
    main()
