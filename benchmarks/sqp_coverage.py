"""Coverage on HS7, HS48 and BYRDSPHR from their standard starts, with Na and Mahoney's noise.

    python -m benchmarks.sqp_coverage [--runs 100] [--samples 1000] [--variances V ...] [--methods NAME ...]

Coverage is over all runs: one without an interval counts as a miss. It pools the coordinates that the
constraints leave free, and beside them the multipliers. A run has reached the solution if it ends within
0.1 of it, or within 15 / sqrt(samples) standard deviations of the noise if that is more.
"""

import argparse

import numpy as np

import streaminfer as si
from tests.sqp.problems import PROBLEMS

METHODS = {
    "stosqp": lambda seed: "stosqp",
    "stosqp, sketched": lambda seed: si.methods.StoSQP(sketch_steps=50, seed=seed),
    "stosqp, last": lambda seed: si.methods.StoSQP(2, 0.6, output="last", seed=seed),
    "stosqp, last, sketched": lambda seed: si.methods.StoSQP(
        2, 0.6, output="last", sketch_steps=50, seed=seed
    ),
    "stosqp, as published": lambda seed: si.methods.StoSQP(
        2, 0.6, output="last", safeguards=False, seed=seed
    ),
    "merit-sqp": lambda seed: "merit-sqp",
    "decomposed-sqp": lambda seed: "decomposed-sqp",
}


def outcome(problem, snap, radius):
    """Whether it arrived, the shares of coordinates and of multipliers covered, and whether it warned."""
    covered = (snap.lower <= problem.solution) & (problem.solution <= snap.upper)
    duals = [
        row.lower <= truth <= row.upper
        for row, truth in zip(snap.constraints, problem.multipliers, strict=True)
    ]
    reached = np.abs(snap.estimate - problem.solution).max() < radius
    return reached, covered[list(problem.free)].mean(), np.mean(duals), bool(snap.warnings)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument(
        "--variances",
        type=float,
        nargs="+",
        default=[1e-8, 1e-4, 1e-2, 1e-1, 1.0],
        help="runs take them in turn",
    )
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS), metavar="NAME")
    parser.add_argument("--problems", nargs="+", default=list(PROBLEMS), choices=list(PROBLEMS))
    args = parser.parse_args()

    print(
        f"{args.runs} runs of {args.samples} samples, variances {args.variances}; ± is the Monte Carlo error"
    )
    print(
        f"{'method':24} {'problem':9} {'reached':>13} {'coordinates':>13} {'multipliers':>13} {'warned':>13}"
    )
    for name in args.methods:
        for label in args.problems:
            problem, outcomes = PROBLEMS[label], []
            for run in range(args.runs):
                variance = args.variances[run % len(args.variances)]
                try:
                    snap = problem.run(METHODS[name](run), variance, args.samples, run)
                    outcomes.append(outcome(problem, snap, max(0.1, 15 * (variance / args.samples) ** 0.5)))
                except si.errors.CallableError:
                    outcomes.append((False, 0.0, 0.0, True))
            means, errors = 100 * np.mean(outcomes, axis=0), 100 * np.std(outcomes, axis=0) / args.runs**0.5
            cells = " ".join(f"{mean:7.1f} ± {error:3.1f}" for mean, error in zip(means, errors, strict=True))
            print(f"{name:24} {label:9} {cells}", flush=True)


if __name__ == "__main__":
    main()
