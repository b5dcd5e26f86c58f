"""The SQP methods on regressions: coverage on draws from real tables, and speed beside a NumPy loop.

    python -m benchmarks.sqp_regression [--runs 100] [--rows 10000] [--only coverage|speed]

The truth is the whole table's constrained fit. Coverage pools the terms that the constraints leave free, and
a term without an interval counts as a miss.
"""

import argparse
import time

import numpy as np
from scipy.optimize import LinearConstraint

import streaminfer as si
from tests import tables

METHODS = {
    "stosqp": "stosqp",
    "stosqp, last": si.methods.StoSQP(output="last"),
    "merit-sqp": "merit-sqp",
    "decomposed-sqp": "decomposed-sqp",
}


def cases():
    flights = tables.flights().dropna(subset="arr_delay")
    flights = flights.assign(late=flights.arr_delay > 15)[
        ["arr_delay", "late", "dep_delay", "hour", "distance", "origin"]
    ]
    airports = "origin[T.JFK] = origin[T.LGA]"
    visits = "mdvis ~ lncoins + idp + lpi + physlm + disea + hlthg + hlthf + hlthp"
    return {
        "linear, flights": (
            si.LinearRegression,
            "arr_delay ~ dep_delay + distance + origin",
            airports,
            flights,
        ),
        "logistic, flights": (si.LogisticRegression, "late ~ hour + distance + origin", airports, flights),
        "poisson, randhie, curved": (
            si.PoissonRegression,
            visits,
            "physlm**2 + idp**2 = 0.1",
            tables.randhie(),
        ),
    }


def coverage(runs, rows):
    print(f"{runs} draws of {rows:,} rows; ± is the Monte Carlo error; width is beside the default method's")
    for label, (kind, formula, constraint, table) in cases().items():

        def fit(frame, method, kind=kind, formula=formula, constraint=constraint):
            model = kind(formula, constraints=constraint, method=method)
            model.learn_many(frame)
            return model.snapshot()

        truth = fit(table.sample(frac=1, random_state=0), "prox-newton").estimate
        results = {name: [] for name in ["prox-newton", *METHODS]}
        for run in range(runs):
            frame = table.sample(rows, replace=True, random_state=run)
            for name, outcomes in results.items():
                snap = fit(frame, METHODS.get(name, name))
                if name == "prox-newton":
                    errors = snap.std_error
                covered = (snap.lower <= truth) & (truth <= snap.upper) & np.isfinite(snap.std_error)
                warned = any(warning.code == "not-converged" for warning in snap.warnings)
                outcomes.append((covered.mean(), np.median(snap.std_error / errors), warned))
        for name, outcomes in results.items():
            covered, widths, warned = np.transpose(outcomes)
            print(
                f"{label:26} {name:16} covers {covered.mean():.1%} ± {covered.std() / runs**0.5:.1%}, "
                f"width {np.median(widths):.2f}, not converged {warned.mean():.0%}",
                flush=True,
            )


def numpy_loop(x, y, matrix, sides, mean):
    """StoSQP as one would first write it: the KKT system is built and solved at each row."""
    width = x.shape[1]
    system = np.block([[np.eye(width), matrix.T], [matrix, np.zeros((len(sides),) * 2)]])
    theta, multipliers = np.zeros(width), np.zeros(len(sides))
    for t, (row, target) in enumerate(zip(x, y, strict=True), start=100):
        fitted, curvature = mean(row @ theta)
        residual = np.concatenate([(fitted - target) * row + multipliers @ matrix, matrix @ theta - sides])
        step = np.linalg.solve(system, residual) * t**-0.8
        theta -= step[:width]
        multipliers -= step[width:]
        system[:width, :width] += (curvature * np.outer(row, row) - system[:width, :width]) / t
    return theta


def logistic(eta):
    mean = 1 / (1 + np.exp(-eta))
    return mean, mean * (1 - mean)


def speed(rows=400_000, width=20):
    rng = np.random.default_rng(0)
    x, matrix, truth = rng.normal(size=(rows, width)), rng.normal(size=(3, width)), rng.normal(size=width) / 5
    sides = matrix @ truth
    for label, kind, y, mean in (
        ("linear", si.LinearRegression, x @ truth + rng.normal(size=rows), lambda eta: (eta, 1.0)),
        ("logistic", si.LogisticRegression, 1.0 * (rng.logistic(size=rows) < x @ truth), logistic),
    ):
        ours, theirs = [], []
        for _ in range(3):
            start = time.process_time()
            model = kind(intercept=False, method="stosqp", constraints=LinearConstraint(matrix, sides, sides))
            model.learn_many(x, y)
            estimate = model.snapshot().estimate
            middle = time.process_time()
            theta = numpy_loop(x[:20_000], y[:20_000], matrix, sides, mean)
            ours.append(rows / (middle - start))
            theirs.append(20_000 / (time.process_time() - middle))
        assert np.abs(estimate - truth).max() < 0.03 and np.abs(theta - truth).max() < 0.3
        print(
            f"{label}: stosqp {max(ours):,.0f} rows/s, NumPy loop {max(theirs):,.0f}, "
            f"ratio {max(ours) / max(theirs):.1f}"
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--rows", type=int, default=10_000)
    parser.add_argument("--only", choices=["coverage", "speed"])
    args = parser.parse_args()
    if args.only != "coverage":
        speed()
    if args.only != "speed":
        coverage(args.runs, args.rows)


if __name__ == "__main__":
    main()
