"""Coverage under repeated looks, serial dependence and forgetting.

Run as `python -m benchmarks.monitoring_intervals [anytime] [hac] [half-life] [fading-hac]`.
"""

import argparse

import numpy as np
from threadpoolctl import threadpool_limits

import streaminfer as si
from benchmarks._measure import report
from benchmarks._monitoring import dependent_coverage, ever_misses, forgetting_coverage, share, skewed_noise


def anytime(streams, rows):
    misses = np.array([ever_misses(np.random.default_rng([1, k]), rows) for k in range(streams)])
    report(
        "anytime",
        f"The slope's 95% interval ever misses: {streams:,} streams of {rows:,} rows, a look every 100",
        [{"anytime": share(misses[:, 0]), "plain": share(misses[:, 1])}],
    )
    rng, model, ratios = np.random.default_rng(2), si.LinearRegression(), {}
    for n in (3334, 10_000, 30_000, 100_000):
        X = rng.normal(size=(n - model.n, 2))
        model.learn_many(X, X.sum(axis=1) + skewed_noise(rng, X[:, 0]))
        wide, plain = model.snapshot(anytime=True)["x0"], model.snapshot()["x0"]
        ratios[f"{n:,} rows"] = (wide.upper - wide.lower) / (plain.upper - plain.lower)
    report("anytime-width", "Width over the plain interval's, tuned for 10,000 rows", [ratios])


def hac(streams, _):
    table = []
    for correlation in (0.8, 0.0):
        runs = [
            dependent_coverage(np.random.default_rng([3, k]), 50_000, correlation) for k in range(streams)
        ]
        shares = map(share, zip(*runs, strict=True))
        table.append(
            {"AR(1)": correlation} | dict(zip(("hac", "robust", "robust warns"), shares, strict=True))
        )
    report("hac", f"Coverage of 95% intervals at 50,000 rows, over 4 terms and {streams:,} streams", table)


def fading_hac(streams, _):
    table = []
    for rows, correlation in ((2000, 0.8), (500, 0.8), (2000, 0.0), (100, 0.0)):
        # The streams end at every point of a block.
        runs = [
            dependent_coverage(np.random.default_rng([5, k]), 10 * rows + 37 * k % 4000, correlation, rows)
            for k in range(streams)
        ]
        shares = dict(
            zip(("hac", "robust", "robust warns"), map(share, zip(*runs, strict=True)), strict=True)
        )
        table.append({"half_life": rows, "AR(1)": correlation} | shares)
    report("fading-hac", f"Coverage of 95% intervals under forgetting: 4 terms, {streams:,} streams", table)


def half_life(streams, _):
    table = []
    for name, rows, jump in (("linear", 200, 1.0), ("linear", 2000, 1.0), ("logistic", 2000, 1.0)):
        runs = np.array(
            [
                forgetting_coverage(np.random.default_rng([4, k]), rows, jump, name == "logistic")
                for k in range(streams)
            ]
        )
        shares = {
            "steady": share(runs[:, 0]),
            "after": share(runs[:, 1]),
            "after, the moved term": share(runs[:, 1, 2]),
        }
        table.append({"model": name, "half_life": rows} | shares)
    title = (
        f"Coverage of 95% intervals, and 10 half-lives after a slope jumps by 1: 4 terms, {streams:,} streams"
    )
    report("half-life", title, table)


def main():
    parts = {"anytime": anytime, "hac": hac, "half-life": half_life, "fading-hac": fading_hac}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--streams", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=10_000, help="the length of an anytime stream")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name in arguments.parts or parts:
            parts[name](arguments.streams, arguments.rows)


if __name__ == "__main__":
    main()
