"""Absorbed effects and instruments: agreement with pyfixest and linearmodels, coverage, memory and speed.

python -m benchmarks.panels agreement graphs coverage scale speed [--streams N]
"""

import argparse

from benchmarks._panels_agreement import agreement, graphs
from benchmarks._panels_cost import scale, speed
from benchmarks._panels_coverage import coverage

if __name__ == "__main__":
    parts = {part.__name__: part for part in (agreement, graphs, coverage, scale, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--streams", type=int, default=1000, help="For each line of the coverage table.")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](*[arguments.streams] * (name == "coverage"))
