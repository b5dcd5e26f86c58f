"""The baseline of Berahas et al.: stochastic subgradient steps on the merit function `tau f + |c|`."""

import numpy as np


def best_subgradient_errors(problem, gradient, samples, lipschitz, merits):
    """The errors of the best iterate over the paper's settings of tau and beta, which run side by side.

    The problem's functions and `gradient(x, sample)` take a column of `x` for each setting. The best iterate
    is the most stationary of each setting's last feasible one, or else the least infeasible of all.
    """
    tau, beta = (grid.ravel() for grid in np.meshgrid(merits, np.logspace(-3, 0, 4)))
    step = beta * tau / np.maximum(tau * lipschitz[0] + lipschitz[1], 1e-300)
    x = np.repeat(problem.start[:, None], len(tau), axis=1)
    feasible = 1e-6 * max(1.0, np.abs(problem.values(problem.start)).max())
    best, least = x.copy(), np.full(len(tau), np.inf)
    for sample in samples:
        values = problem.values(x)
        violation = np.maximum(np.abs(values).max(axis=0), feasible)
        better = violation <= least
        best[:, better], least[better] = x[:, better], violation[better]
        unit = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
        x = x - step * (tau * gradient(x, sample) + np.einsum("ik,ijk->jk", unit, problem.jacobian(x)))
    errors = [problem.errors(point) for point in best.T]
    return min(errors, key=lambda pair: (max(pair[0], feasible), pair[1]))
