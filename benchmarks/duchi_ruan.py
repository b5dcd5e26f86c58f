"""Section 6 of Duchi and Ruan: finding the active set, and the variance under linear and curved constraints.

    python -m benchmarks.duchi_ruan [--runs 200]

The published recursions run on 1,000 streams at once, in a form that the tests show to give the iterates of
`precondition=False`. The default settings run through the estimators, on `--runs` streams.
"""

import argparse

import numpy as np

from benchmarks._measure import OUTPUT, report
from tests.constraints.duchi_ruan import PROBLEMS, draw, fitted, iterates, on_boundary

STREAMS = 1000
ROWS = 10_000
CORRELATION = 0.7


def rows_of(problem, count):
    rng = np.random.default_rng(0)
    return (draw(rng, PROBLEMS[problem][1], (STREAMS,)) for _ in range(count))


def identification(axes):
    rows = []
    for problem, axis in zip(PROBLEMS, axes, strict=True):
        for method in ("dual-averaging", "projected SGD"):
            path = [
                on_boundary(problem, point).mean()
                for point in iterates(problem, method, rows_of(problem, 1000))
            ]
            axis.semilogx(np.arange(1, 1001), path, label=method)
            rows.append(
                {"problem": problem, "method": method} | {f"row {k}": path[k - 1] for k in (40, 100, 1000)}
            )
        axis.set(title=problem, xlabel="rows", ylabel="share on the active constraint", ylim=(0, 1.02))
        axis.legend()
    report("duchi-ruan-identification", f"Share of {STREAMS} iterates on the active constraint", rows)


def published_variance(axes):
    rows = []
    for (problem, (_, _, solution, tangent, least)), axis in zip(PROBLEMS.items(), axes, strict=True):
        for method in ("dual-averaging", "riemannian")[: 1 + (problem == "ball")]:
            total, path = 0.0, []
            for k, point in enumerate(iterates(problem, method, rows_of(problem, ROWS)), start=1):
                total = total + (point - solution) @ tangent
                path.append(total.var() / k)
            axis.plot(
                np.arange(1, ROWS + 1), path, label=method, color="C2" if method == "riemannian" else "C0"
            )
            rows.append({"problem": problem, "method": method, "variance": path[-1], "optimal": least})
        axis.axhline(least, color="grey", linestyle=":", label="optimal")
        axis.set(xlabel="rows", ylabel="rows x variance along the tangent", ylim=(0, 6))
        axis.legend()
    error = (2 / STREAMS) ** 0.5
    report(
        "duchi-ruan-published", f"As published, {ROWS:,} rows (relative Monte Carlo error {error:.3f})", rows
    )


def default_variance(runs):
    rows = []
    for problem, correlation, methods in (
        ("ball", 0.0, ("dual-averaging", "riemannian")),
        ("non-negative", CORRELATION, ("dual-averaging",)),
    ):
        _, truth, solution, tangent, least = PROBLEMS[problem]
        if correlation:
            solution, least = [1 - correlation, 0], 2 - correlation**2
        for method in ("prox-newton", *methods):
            rng = np.random.default_rng(1)
            fits = [fitted(problem, method, *draw(rng, truth, (ROWS,), correlation)) for _ in range(runs)]
            errors = np.array([(fit.estimate - solution) @ tangent for fit in fits])
            variances = np.array([tangent @ fit.covariance @ tangent for fit in fits])
            has_interval = np.isfinite(variances).any()
            rows.append(
                {
                    "problem": problem + (", correlated" if correlation else ""),
                    "method": method,
                    "variance": ROWS * errors.var(),
                    "reported": ROWS * variances.mean() if has_interval else None,
                    "covered": np.mean(errors**2 < 1.96**2 * variances) if has_interval else None,
                    "optimal": least,
                    "printed formula": least / (1 - correlation**2) ** 2 if correlation else None,
                }
            )
    error = (2 / runs) ** 0.5
    report(
        "duchi-ruan-default",
        f"Defaults, on the same {runs} streams (relative Monte Carlo error {error:.2f})",
        rows,
    )


def main():
    from matplotlib.figure import Figure

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    options = parser.parse_args()
    figure = Figure(figsize=(9, 6.5), layout="constrained")
    axes = figure.subplots(2, 2)
    identification(axes[0])
    published_variance(axes[1])
    figure.savefig(OUTPUT / "duchi-ruan.png", dpi=100)
    default_variance(options.runs)


if __name__ == "__main__":
    main()
