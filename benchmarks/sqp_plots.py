"""Na and Mahoney's convergence plots and histograms, written to benchmarks/output/.

    python -m benchmarks.sqp_plots [--samples 10000] [--as-published] [--exact]

The settings are the paper's: beta_t = 2 / t^0.6 and 50 Kaczmarz steps. It ran 100,000 samples.
"""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from scipy import stats

import streaminfer as si
from tests.sqp.problems import PROBLEMS

VARIANCES = (1e-8, 1e-4, 1e-2, 1e-1, 1.0)
OUTPUT = Path(__file__).parent / "output"
CURVES = ("KKT residual", "iterate's error", "KKT matrix's error")


def kkt_matrix(hessian, jacobian):
    return np.block([[hessian, jacobian.T], [jacobian, np.zeros((len(jacobian),) * 2)]])


def trace(problem, method, variance, samples, marks):
    """The three `CURVES` at `marks`, and the errors of the first primal and dual coordinates at each step."""
    model = problem.model(method)
    bound, truth = model._core.problem.constraints, np.append(problem.solution, problem.multipliers)
    lagrangian = problem.hessian(problem.solution) + bound.hessian(problem.solution, problem.multipliers)
    exact = kkt_matrix(lagrangian, bound.jacobian(problem.solution))
    curves, errors = [], []
    for t, z in enumerate(problem.noise(variance, samples, np.random.default_rng(0)), start=1):
        model.learn_one(z)
        iterate = model._core.state.iterate
        x, dual, first = iterate.theta, iterate.multipliers, problem.free[0]
        errors.append((x[first] - problem.solution[first], dual[0] - problem.multipliers[0]))
        if t in marks:
            jacobian = bound.jacobian(x)
            hessian = iterate.hessian + (bound.hessian(x, dual) if method.safeguards else 0)
            residual = np.append(problem.gradient(x) + dual @ jacobian, bound.value(x))
            gaps = residual, np.append(x, dual) - truth, kkt_matrix(hessian, jacobian) - exact
            curves.append([np.linalg.norm(gap, 2) for gap in gaps])
    return np.transpose(curves), np.transpose(errors)


def histogram(axes, errors, colour):
    axes.hist(errors, bins=40, density=True, color=colour, alpha=0.6)
    grid = np.linspace(errors.min(), errors.max(), 200)
    axes.plot(grid, stats.norm.pdf(grid, errors.mean(), errors.std()), "k", linewidth=1)
    axes.axvline(0, color="k", linestyle=":", linewidth=1)
    axes.set_yticks([])
    axes.locator_params(axis="x", nbins=4)
    axes.ticklabel_format(axis="x", scilimits=(-2, 2))


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--samples", type=int, default=10_000)
    parser.add_argument("--as-published", action="store_true", help="without the safeguards")
    parser.add_argument("--exact", action="store_true", help="solve the Newton systems exactly")
    args = parser.parse_args()
    steps = None if args.exact else 50
    method = si.methods.StoSQP(2, 0.6, output="last", sketch_steps=steps, safeguards=not args.as_published)
    marks = np.unique(np.geomspace(1, args.samples, 300).astype(int))
    beta = 2 * marks[marks >= 10] ** -0.6

    convergence, histograms = Figure((12, 9), layout="constrained"), Figure((13, 11), layout="constrained")
    panels, bins = convergence.subplots(3, 3, sharex=True), histograms.subplots(6, len(VARIANCES))
    for row, (name, problem) in enumerate(PROBLEMS.items()):
        for column, variance in enumerate(VARIANCES):
            curves, errors = trace(problem, method, variance, args.samples, set(marks.tolist()))
            for axes, curve in zip(panels[row], curves, strict=True):
                axes.loglog(marks, curve, linewidth=1, label=f"variance {variance:g}")
            for axes, series in zip(bins[2 * row : 2 * row + 2, column], errors, strict=True):
                histogram(axes, series[args.samples // 2 :], f"C{column}")
            bins[0, column].set_title(f"variance {variance:g}")
        for axes, title in zip(panels[row], CURVES, strict=True):
            axes.loglog(
                marks[marks >= 10],
                np.sqrt(beta * np.log(1 / beta)),
                "k--",
                label=r"$\sqrt{\beta_t \log(1/\beta_t)}$",
            )
            axes.set(title=f"{name}: {title}", xlabel="samples" if row == 2 else "")
        bins[2 * row, 0].set_ylabel(f"{name}, $x_{problem.free[0] + 1}$")
        bins[2 * row + 1, 0].set_ylabel(rf"{name}, $\lambda_1$")
    convergence.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    histograms.suptitle(
        "Errors over the second half of the iterates, with the normal density of their mean and variance"
    )
    OUTPUT.mkdir(exist_ok=True)
    for figure, name in ((convergence, "sqp-convergence.png"), (histograms, "sqp-histograms.png")):
        figure.savefig(OUTPUT / name, dpi=100)
        print(OUTPUT / name)


if __name__ == "__main__":
    main()
