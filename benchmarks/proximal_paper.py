"""Lee, Lee and Won (2022): Tables 2 and 3 beside the printed figures, and implicit against explicit SGD.

Run as `python -m benchmarks.proximal_paper`. `--runs 500` is the paper's number, and takes some hours.
"""

import argparse
import itertools
from statistics import NormalDist

import numpy as np
from threadpoolctl import threadpool_limits

import streaminfer as si
from benchmarks._implicit import Quartic, SmoothedCheck, covered, mean_and_error, percent, regression
from benchmarks._measure import OUTPUT, report
from streaminfer.families._linear import Linear

METHODS = {"proxRM": si.methods.ProxRM, "proxPR": si.methods.ProxPR}

# (design, decay, p): the printed coverage, MSE and interval length, of proxRM and then of proxPR.
TABLE_2 = {
    ("identity", 0.6, 5): ((95.92, 4.991e-3, 0.285), (95.00, 1.177e-5, 0.013)),
    ("identity", 0.6, 20): ((97.54, 4.424e-3, 0.298), (95.01, 1.270e-5, 0.014)),
    ("identity", 0.6, 100): ((99.59, 3.348e-3, 0.334), (95.11, 1.611e-5, 0.016)),
    ("identity", 0.6, 200): ((99.97, 2.511e-3, 0.352), (95.05, 1.782e-5, 0.017)),
    ("identity", 1.0, 5): ((94.56, 5.278e-5, 0.028), (94.52, 1.170e-5, 0.013)),
    ("identity", 1.0, 20): ((95.14, 5.245e-5, 0.028), (94.70, 1.151e-5, 0.013)),
    ("identity", 1.0, 100): ((95.33, 5.260e-5, 0.029), (94.39, 1.184e-5, 0.013)),
    ("identity", 1.0, 200): ((95.48, 5.197e-5, 0.029), (94.44, 1.192e-5, 0.013)),
    ("Toeplitz", 0.6, 5): ((95.88, 4.890e-3, 0.285), (94.96, 1.766e-5, 0.017)),
    ("Toeplitz", 0.6, 20): ((97.40, 4.439e-3, 0.298), (94.96, 2.082e-5, 0.018)),
    ("Toeplitz", 0.6, 100): ((99.61, 3.347e-3, 0.334), (94.99, 2.679e-5, 0.020)),
    ("Toeplitz", 0.6, 200): ((99.96, 2.525e-3, 0.352), (95.19, 2.959e-5, 0.021)),
    ("Toeplitz", 1.0, 5): ((94.92, 5.486e-5, 0.029), (94.32, 1.809e-5, 0.016)),
    ("Toeplitz", 1.0, 20): ((95.05, 5.518e-5, 0.029), (93.95, 1.985e-5, 0.017)),
    ("Toeplitz", 1.0, 100): ((94.96, 5.520e-5, 0.029), (93.61, 2.067e-5, 0.017)),
    ("Toeplitz", 1.0, 200): ((95.47, 5.396e-5, 0.029), (93.88, 2.083e-5, 0.017)),
    ("equal", 0.6, 5): ((95.64, 4.968e-3, 0.285), (94.68, 1.306e-5, 0.014)),
    ("equal", 0.6, 20): ((97.42, 4.454e-3, 0.298), (94.90, 1.532e-5, 0.015)),
    ("equal", 0.6, 100): ((99.60, 3.394e-3, 0.334), (95.20, 1.985e-5, 0.018)),
    ("equal", 0.6, 200): ((99.95, 2.583e-3, 0.353), (95.13, 2.228e-5, 0.019)),
    ("equal", 1.0, 5): ((94.72, 5.307e-5, 0.029), (94.00, 1.307e-5, 0.014)),
    ("equal", 1.0, 20): ((95.15, 5.326e-5, 0.029), (94.49, 1.403e-5, 0.014)),
    ("equal", 1.0, 100): ((95.19, 5.337e-5, 0.029), (94.25, 1.480e-5, 0.015)),
    ("equal", 1.0, 200): ((95.45, 5.267e-5, 0.029), (94.36, 1.497e-5, 0.015)),
}
# (decay, smoothing): the same.
TABLE_3 = {
    (0.6, 1e-3): ((95.20, 1.339e-3, 0.148), (73.80, 2.626e-5, 0.016)),
    (0.6, 1e-2): ((95.60, 1.315e-3, 0.146), (73.40, 2.587e-5, 0.015)),
    (0.6, 1e-1): ((95.40, 1.191e-3, 0.140), (96.40, 1.266e-5, 0.015)),
    (1.0, 1e-3): ((96.60, 4.933e-5, 0.028), (94.60, 1.603e-5, 0.016)),
    (1.0, 1e-2): ((96.00, 4.887e-5, 0.028), (95.60, 1.589e-5, 0.015)),
    (1.0, 1e-1): ((91.40, 5.769e-5, 0.027), (87.40, 2.872e-5, 0.015)),
}


def published(name, step, decay, rows, correction=False):
    return METHODS[name](
        step, decay, precondition=False, burn_in=rows // 10, finite_step_correction=correction
    )


def summary(snapshot, truth):
    warned = any(warning.code == "not-converged" for warning in snapshot.warnings)
    return covered(snapshot, truth), (snapshot.estimate - truth) ** 2, snapshot.upper - snapshot.lower, warned


def line(summaries, printed):
    hits, squares, lengths, warned = zip(*summaries, strict=True)
    mse, error = mean_and_error(squares)
    paper = [None] * 3 if printed is None else [f"{printed[0]:.2f}", f"{printed[1]:.2e}", f"{printed[2]:.3f}"]
    return {
        "runs": len(hits),
        "cover %": percent(hits),
        "paper's": paper[0],
        "MSE": f"{mse:.2e} ± {100 * error / mse:.0f}%",
        "paper's MSE": paper[1],
        "length": f"{np.mean(lengths):.4f}",
        "paper's length": paper[2],
        "warned %": round(100 * np.mean(warned)),
    }


def design_factor(design, p):
    distance = np.abs(np.subtract.outer(np.arange(p), np.arange(p)))
    covariance = {"identity": distance == 0, "Toeplitz": 0.5**distance, "equal": np.where(distance, 0.2, 1)}
    return np.linalg.cholesky(covariance[design].astype(float)).T


def table_2(runs):
    rows, rng, lines = 100_000, np.random.default_rng(2), []
    for design, p in itertools.product(("identity", "Toeplitz", "equal"), (5, 20, 100, 200)):
        cases = [(name, decay, False) for decay in (0.6, 1.0) for name in METHODS] + [("proxRM", 0.6, True)]
        results = {case: [] for case in cases}
        # A run gives p intervals, so wide problems need fewer runs for the same error.
        for _ in range(runs or 1000 // p):
            x = rng.normal(size=(rows, p)) @ design_factor(design, p)
            y = x.sum(axis=1) + rng.normal(size=rows)
            for name, decay, correction in cases:
                model = si.LinearRegression(
                    method=published(name, 10, decay, rows, correction), intercept=False
                )
                model.learn_many(x, y)
                results[name, decay, correction].append(summary(model.snapshot(), 1.0))
        for (name, decay, correction), summaries in results.items():
            printed = None if correction else TABLE_2[design, decay, p][name == "proxPR"]
            label = {"design": design, "p": p, "decay": decay, "method": name + ", corrected" * correction}
            lines.append(label | line(summaries, printed))
    report("proximal_table_2", "Table 2: least squares, 100,000 rows, step 10", lines)


def table_3(runs):
    rows, rng, truth = 1_000_000, np.random.default_rng(3), NormalDist().inv_cdf(0.99)
    results = {(name, *case): [] for name in METHODS for case in TABLE_3}
    for _ in range(runs or 100):
        table = {"y": rng.normal(size=rows)}
        for (name, decay, smoothing), summaries in results.items():
            method = published(name, 250 if decay == 1 else 30, decay, rows)
            model = regression(SmoothedCheck(0.99, smoothing), formula="y ~ 1", method=method)
            model.learn_many(table)
            summaries.append(summary(model.snapshot(), truth))
    lines = [
        {"method": name, "decay": decay, "smoothing": smoothing}
        | line(summaries, TABLE_3[decay, smoothing][name == "proxPR"])
        for (name, decay, smoothing), summaries in results.items()
    ]
    report("proximal_table_3", "Table 3: the 99th percentile of 1,000,000 normal rows", lines)


STEPS = (0.2, 1, 5, 20, 100)
DECAY = 2 / 3
LOOKS = np.unique(np.logspace(0, 5, 31).astype(int))
# The loss, the start, and the power of theta that is plotted.
FUNCTIONS = {"quadratic": (Linear(), 10.0, 2), "quartic": (Quartic(), 2.0, 4)}


def implicit_paths(name, loss, start, noise):
    """Steps by runs by looks. A regression starts at zero, so an offset stands for the start."""
    paths = np.empty((len(STEPS), noise.shape[1], len(LOOKS)))
    for (index, step), run in itertools.product(enumerate(STEPS), range(noise.shape[1])):
        method = METHODS[name](step, DECAY, precondition=False, burn_in=0, finite_step_correction=False)
        model = regression(loss, formula="y ~ 1", method=method)
        for look, y in enumerate(np.split(noise[:, run], LOOKS[:-1])):
            model.learn_many({"y": y}, offset=np.full(len(y), start))
            paths[index, run, look] = start + model.snapshot().estimate[0]
    return paths


def explicit_paths(loss, start, noise):
    theta, steps, paths = np.full((len(STEPS), noise.shape[1]), start), np.array(STEPS)[:, None], []
    looks = set(LOOKS.tolist())
    for n, y in enumerate(noise, 1):
        theta = theta - steps * n**-DECAY * loss.scalar(theta, y, 0.0, 1.0)[0]
        if n in looks:
            paths.append(theta)
    return np.nan_to_num(np.stack(paths, axis=-1), nan=np.inf, posinf=np.inf, neginf=np.inf)


@np.errstate(all="ignore")
def explicit(runs):
    from matplotlib.figure import Figure

    noise = np.random.default_rng(1).normal(0, 4, size=(LOOKS[-1], runs or 20))
    figure, lines = Figure(figsize=(11, 6.5), layout="constrained"), []
    panels = figure.subplots(2, 3, sharex=True, sharey=True)
    for row, (function, (loss, start, power)) in zip(panels, FUNCTIONS.items(), strict=True):
        paths = {"explicit SGD": explicit_paths(loss, start, noise)}
        paths |= {name: implicit_paths(name, loss, start, noise) for name in METHODS}
        for axes, (name, path) in zip(row, paths.items(), strict=True):
            errors = (path**power / power).mean(axis=1)
            for step, error in zip(STEPS, errors, strict=True):
                axes.loglog(LOOKS, np.minimum(error, 1e30), label=f"step {step:g}")
            axes.set(title=f"{name}, {function}", ylim=(1e-8, 1e10))
            worst = {
                f"step {s:g}": f"{e.max():.0e} / {e[-1]:.0e}" for s, e in zip(STEPS, errors, strict=True)
            }
            lines.append({"function": function, "method": name} | worst)
    panels[0, 2].legend()
    figure.supxlabel(f"rows (step sizes fall as n^-2/3; mean of {noise.shape[1]} runs)")
    figure.supylabel("loss above its minimum")
    report("proximal_explicit", "Section 6.1: the mean excess loss, at its worst / after 100,000 rows", lines)
    figure.savefig(OUTPUT / "proximal_explicit.png", dpi=110)
    print(f"\nThe picture is {OUTPUT / 'proximal_explicit.png'}")


def main():
    parts = {"table-2": table_2, "table-3": table_3, "explicit": explicit}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, help="for every line; by default, enough for about half an hour")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    with threadpool_limits(1):
        for name in options.only:
            parts[name](options.runs)


if __name__ == "__main__":
    main()
