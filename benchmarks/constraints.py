"""Constrained fits against batch fits on real tables, and coverage with the truth near a bound.

python -m benchmarks.constraints [--only batch boundary] [--method NAME] [--models NAME...] [--runs 1000]
"""

import argparse

from benchmarks._measure import report
from tests.constraints import batch, streams


def against_batch(method):
    rows = []
    for case in batch.CASES:
        snapshot, gap, ratios = case.compare(case.data(), method=method)
        rows.append(
            {
                "model": case.model,
                "table": case.table,
                "constraints": case.constraints,
                "largest gap (SE)": float(gap),
                "SE / batch SE": f"{ratios.min():.3f} to {ratios.max():.3f}",
                "warnings": ", ".join(warning.code for warning in snapshot.warnings),
            }
        )
    report(f"constraints-batch-{method}", f"{method} on whole shuffled tables", rows)


def near_bounds(method, models, runs):
    rows = []
    for seed, model in enumerate(models):
        length = 300 if model == "MEstimator" else 6000
        covered, warned = streams.near_bound(model, (0, 1, 2), length, runs, seed, method=method)
        for inside, (terms, share) in enumerate(zip(covered, warned, strict=True)):
            rows.append(
                {
                    "model": model,
                    "rows": length,
                    "SEs inside": inside,
                    "bounded term covered": terms[1],
                    "correlated term covered": terms[2],
                    "intercept covered": terms[0],
                    "warned": share,
                }
            )
    error = (0.05 * 0.95 / runs) ** 0.5
    report(
        f"constraints-boundary-{method}",
        f"{method}, {runs} streams each (Monte Carlo error {error:.3f})",
        rows,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=("batch", "boundary"), default=("batch", "boundary"))
    parser.add_argument("--method", default="prox-newton")
    parser.add_argument("--models", nargs="+", choices=streams.MODELS, default=streams.MODELS)
    parser.add_argument("--runs", type=int, default=1000)
    options = parser.parse_args()
    if "batch" in options.only:
        against_batch(options.method)
    if "boundary" in options.only:
        near_bounds(options.method, options.models, options.runs)


if __name__ == "__main__":
    main()
