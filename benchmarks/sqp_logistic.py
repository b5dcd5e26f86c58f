"""Berahas et al.'s constrained logistic regression (their section 5.3), on real tables.

    python -m benchmarks.sqp_logistic [--runs 5]

Ten random linear constraints with the last repeated, with and without `|x|^2 = 1`; a start of all ones;
mini-batches of 16 and 128; five epochs. Columns are scaled to [-1, 1], as in the paper's LIBSVM tables.
The baseline is tuned over 16 settings and judged by its best iterate; the SQP runs, by what they report.
"""

import argparse

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.special import expit
from sklearn.datasets import load_breast_cancer

import streaminfer as si
from benchmarks._cutest import Problem
from benchmarks._subgradient import best_subgradient_errors
from tests.tables import flights

EPOCHS = 5


def tables():
    cancer = load_breast_cancer()
    rows = flights().dropna(subset="arr_delay").sample(8000, random_state=0)
    common = rows.carrier.value_counts().index[:9]
    columns = [rows.hour, rows.month, rows.distance, rows.air_time, rows.dep_delay.clip(-15, 60)]
    columns += [rows.origin == "JFK", rows.origin == "LGA", *(rows.carrier == name for name in common)]
    late = rows.arr_delay.to_numpy() > 15
    for name, x, y in (
        ("breast cancer", cancer.data, cancer.target),
        ("flights", np.array(columns, float).T, late),
    ):
        yield name, 2 * (x - x.min(axis=0)) / np.ptp(x, axis=0) - 1, y.astype(float)


def gradient(theta, batch):
    x, y = batch
    return x.T @ (expit(x @ theta).T - y).T / len(y)


def hessian(theta, batch):
    mean = expit(batch[0] @ theta)
    return (batch[0].T * mean * (1 - mean)) @ batch[0] / len(mean)


def instance(x, y, sphere, rng):
    """The problem, and its constraints for SciPy. Planes that miss the sphere are drawn again."""
    width = x.shape[1]
    while True:
        matrix, sides = rng.normal(size=(10, width)), rng.normal(size=10)
        if np.linalg.norm(np.linalg.pinv(matrix) @ sides) < 0.95:
            break
    matrix, sides = np.vstack([matrix, matrix[-1]]), np.append(sides, sides[-1])
    constraints = [LinearConstraint(matrix, sides, sides)]
    if sphere:
        constraints.append(
            NonlinearConstraint(lambda t: t @ t, 1, 1, lambda t: 2 * t, lambda t, v: 2 * v[0] * np.eye(width))
        )

    def values(theta):
        return np.concatenate([((matrix @ theta).T - sides).T, *[[(theta**2).sum(axis=0) - 1]] * sphere])

    def jacobian(theta):
        return np.concatenate([np.multiply.outer(matrix, np.ones(theta.shape[1:])), *[[2 * theta]] * sphere])

    return Problem(
        "", np.ones(width), lambda t: gradient(t, (x, y)), None, values, jacobian, None, not sphere
    ), constraints


def errors(x, y, sphere, size, seed):
    rng = np.random.default_rng(seed)
    problem, constraints = instance(x, y, sphere, rng)
    order = np.concatenate([rng.permutation(len(y)) for _ in range(EPOCHS)])
    batches = [(x[rows], y[rows]) for rows in order[: len(order) // size * size].reshape(-1, size)]
    lipschitz = np.linalg.norm(x, 2) ** 2 / (4 * len(y)), 2.0 * sphere
    yield best_subgradient_errors(problem, gradient, batches, lipschitz, np.logspace(-3, 0, 4))
    for method in (
        si.methods.DecomposedSQP(0.1, 0, output="last", lipschitz=lipschitz, safeguards=False),
        "decomposed-sqp",
    ):
        model = si.MEstimator(
            si.Loss(gradient, hessian), problem.start, method=method, constraints=constraints
        )
        model.learn_many(batches)
        yield problem.errors(model.snapshot().estimate)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--runs", type=int, default=5)
    runs = parser.parse_args().runs
    print(f"Mean feasibility / stationarity over {runs} runs (± the stationarity's Monte Carlo error)")
    print(f"{'table':14} {'sphere':6} {'batch':>5}  {'subgradient':27} {'as published':27} defaults")
    for name, x, y in tables():
        for sphere in (False, True):
            for size in (16, 128):
                results = np.array([list(errors(x, y, sphere, size, seed)) for seed in range(runs)])
                cells = [
                    f"{mean[0]:.1e} / {mean[1]:.1e} ± {spread[1] / runs**0.5:.0e}"
                    for mean, spread in zip(results.mean(axis=0), results.std(axis=0), strict=True)
                ]
                print(f"{name:14} {sphere!s:6} {size:5}  {'   '.join(cells)}", flush=True)


if __name__ == "__main__":
    main()
