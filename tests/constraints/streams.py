"""Simulated streams for each model, with the truth near a bound."""

import numpy as np

import streaminfer as si

MODELS = ("Linear", "Logistic", "Poisson", "Gamma", "Huber", "Quantile", "MEstimator")
TRUTH = np.array([0.2, 0.3, -0.4])
SQUARES = si.Loss(
    gradient=lambda theta, z: z[:-1] * (z[:-1] @ theta - z[-1]),
    hessian=lambda theta, z: np.outer(z[:-1], z[:-1]),
)


def draw(model, rng, rows):
    """Two columns with a correlation of 0.7, and a target with uneven noise."""
    x = rng.normal(size=(rows, 2)) @ np.linalg.cholesky([[1, 0.7], [0.7, 1]]).T
    eta = TRUTH[0] + x @ TRUTH[1:]
    if model == "Logistic":
        return x, 1.0 * (eta + rng.logistic(size=rows) > 0)
    if model in ("Poisson", "Gamma"):
        mean = np.exp(eta) * rng.gamma(4, 1 / 4, rows)
        return x, rng.poisson(mean) if model == "Poisson" else mean
    return x, eta + rng.normal(size=rows) * (1 + 0.5 * np.abs(x[:, 0]))


def learned(model, x, y, **settings):
    if model == "MEstimator":
        estimator = si.MEstimator(SQUARES, np.zeros(3), names=["Intercept", "x0", "x1"], **settings)
        estimator.learn_many(np.column_stack([np.ones(len(y)), x, y]))
    else:
        estimator = getattr(si, f"{model}Regression")(**settings)
        estimator.learn_many(x, y)
    return estimator


def near_bound(model, insides, rows, runs, seed=0, **settings):
    """Each term's coverage, and the share warned, for a truth `insides` standard errors above its bound."""
    rng = np.random.default_rng(seed)
    error = learned(model, *draw(model, rng, 20 * rows)).snapshot()["x0"].std_error * 20**0.5
    covered, warned = np.zeros((len(insides), 3)), np.zeros(len(insides))
    for _ in range(runs):
        for k, inside in enumerate(insides):
            bound = f"x0 >= {float(TRUTH[1] - inside * error)!r}"
            snapshot = learned(model, *draw(model, rng, rows), constraints=bound, **settings).snapshot()
            covered[k] += (
                (snapshot.lower <= TRUTH) & (snapshot.upper >= TRUTH) & np.isfinite(snapshot.std_error)
            )
            warned[k] += any(warning.code == "boundary" for warning in snapshot.warnings)
    return covered / runs, warned / runs
