"""The monitor of a deployed model: agreement with scikit-learn, coverage, late labels, memory and speed.

python -m benchmarks.watching agreement coverage anytime moves crash memory clock speed [--streams N]
"""

import argparse

from benchmarks._watching_agreement import agreement
from benchmarks._watching_clock import clock
from benchmarks._watching_cost import crash, memory, speed
from benchmarks._watching_coverage import anytime, coverage, moves

if __name__ == "__main__":
    parts = {
        part.__name__: part for part in (agreement, coverage, anytime, moves, crash, memory, clock, speed)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--streams", type=int, default=1000, help="For each line of a simulation.")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](*[arguments.streams] * (name in ("coverage", "anytime", "moves")))
