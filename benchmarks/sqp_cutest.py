"""The share of small equality-constrained CUTEst problems on which each SQP method reaches a KKT point.

    python -m benchmarks.sqp_cutest [--variance 0.01] [--samples 1000] [--runs 1] [--repeat-last]

Gradients have N(0, variance I) noise, as in Berahas et al., section 5.2; Hessians are exact. The baseline is
their stochastic subgradient method, tuned on each problem over 44 settings and judged by its best iterate.
"""

import argparse

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint

import streaminfer as si
from benchmarks import _cutest
from benchmarks._subgradient import best_subgradient_errors

METHODS = {
    "stosqp": lambda: si.methods.StoSQP(),
    "merit-sqp": lambda: si.methods.MeritSQP(),
    "decomposed-sqp": lambda: si.methods.DecomposedSQP(),
    "stosqp, as published": lambda: si.methods.StoSQP(2, 0.6, output="last", safeguards=False),
    "merit-sqp, as published": lambda: si.methods.MeritSQP(1, 0, output="last", safeguards=False),
    "decomposed-sqp, as published": lambda: si.methods.DecomposedSQP(1, 0, output="last", safeguards=False),
}


def constraints(problem, repeat_last):
    count = len(problem.values(problem.start))
    rows = np.array([*range(count), *[count - 1] * repeat_last])
    if problem.linear:
        sides = -problem.values(np.zeros(len(problem.start)))[rows]
        return LinearConstraint(problem.jacobian(problem.start)[rows], sides, sides)
    return NonlinearConstraint(
        lambda x: problem.values(x)[rows],
        0,
        0,
        jac=lambda x: problem.jacobian(x)[rows],
        hess=lambda x, v: problem.bend(x, np.bincount(rows, v)),
    )


def solve(problem, method, noise, repeat_last=False):
    """The errors of the reported estimate, and the codes of the warnings."""
    loss = si.Loss(lambda x, z: problem.gradient(x) + z, lambda x, z: problem.hessian(x))
    model = si.MEstimator(loss, problem.start, method=method, constraints=constraints(problem, repeat_last))
    try:
        model.learn_many(noise)
    except si.errors.CallableError:
        return (np.inf, np.inf), {"error"}
    snap = model.snapshot()
    return problem.errors(snap.estimate), {warning.code for warning in snap.warnings}


def is_kkt(problem, errors, variance):
    """Feasible as Berahas et al. define it, and stationary to within half of one sample's noise."""
    feasible = errors[0] <= 1e-6 * max(1.0, np.abs(problem.values(problem.start)).max())
    return feasible and errors[1] <= max(1e-3, variance**0.5 / 2)


def subgradient(problem, noise):
    bends = [
        np.linalg.norm(problem.bend(problem.start, unit), 2)
        for unit in np.eye(len(problem.values(problem.start)))
    ]
    lipschitz = np.linalg.norm(problem.hessian(problem.start), 2), np.linalg.norm(bends)
    return best_subgradient_errors(
        problem, lambda x, z: problem.gradient(x) + z[:, None], noise, lipschitz, np.logspace(-10, 0, 11)
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--variance", type=float, default=1e-2)
    parser.add_argument("--samples", type=int, default=1000)
    parser.add_argument("--runs", type=int, default=1, help="for each problem")
    parser.add_argument("--repeat-last", action="store_true", help="give the last constraint twice")
    parser.add_argument("--methods", nargs="+", default=[*METHODS, "subgradient"], metavar="NAME")
    args = parser.parse_args()

    problems = [_cutest.load(name) for name in _cutest.names()]
    total = len(problems) * args.runs
    print(f"{len(problems)} problems, {args.runs} runs of {args.samples} samples, variance {args.variance:g}")
    print(f"{'method':30} {'KKT point':>12}  missed, warned  missed, silent  reached, warned")
    for name in args.methods:
        warned, silent, doubted = [], [], []
        for index, problem in enumerate(problems):
            for run in range(args.runs):
                shape = args.samples, len(problem.start)
                noise = np.random.default_rng([index, run]).normal(0, args.variance**0.5, shape)
                with np.errstate(all="ignore"):
                    if name == "subgradient":
                        errors, codes = subgradient(problem, noise), set()
                    else:
                        errors, codes = solve(problem, METHODS[name](), noise, args.repeat_last)
                flagged = codes & {"not-converged", "infeasible", "unidentified", "error"}
                if not is_kkt(problem, errors, args.variance):
                    (warned if flagged else silent).append(
                        f"{problem.name} ({errors[0]:.0e}, {errors[1]:.0e})"
                    )
                elif flagged:
                    doubted.append(problem.name)
        share = 1 - (len(warned) + len(silent)) / total
        figure = f"{share:.0%} ± {np.sqrt(share * (1 - share) / total):.0%}"
        print(f"{name:30} {figure:>12} {len(warned):15} {len(silent):15} {len(doubted):16}", flush=True)
        if name != "subgradient":
            for label, listed in (("warned", warned), ("silent", silent), ("reached but warned", doubted)):
                if 0 < len(listed) <= 12:
                    print(f"    {label}: {', '.join(listed)}")


if __name__ == "__main__":
    main()
