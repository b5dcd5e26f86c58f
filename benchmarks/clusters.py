"""Clustered standard errors: agreement with pyfixest and statsmodels, coverage, memory and speed.

python -m benchmarks.clusters panels likelihoods coverage anytime scale speed [--streams N]
"""

import argparse

from benchmarks._clusters_agreement import likelihoods, panels
from benchmarks._clusters_anytime import anytime
from benchmarks._clusters_cost import scale, speed
from benchmarks._clusters_coverage import coverage

if __name__ == "__main__":
    parts = {part.__name__: part for part in (panels, likelihoods, coverage, anytime, scale, speed)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="+", choices=list(parts))
    parser.add_argument("--streams", type=int, default=1000, help="For each line of a simulation.")
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](*[arguments.streams] * (name in ("coverage", "anytime")))
