"""Targets of many shapes, for the coverage of intervals for a single target."""

import numpy as np


def _tweedie(rng, mean):
    return rng.gamma(rng.poisson(np.sqrt(mean) / 2), 2 * np.sqrt(mean))


# Name -> the options of `si.fit`, and the targets at a standard normal x.
NOISES = {
    "normal": ({}, lambda rng, x: x + rng.normal(size=len(x))),
    "exponential": ({}, lambda rng, x: x + rng.exponential(size=len(x))),
    "lognormal": ({}, lambda rng, x: x + rng.lognormal(0, 1.5, len(x))),
    "lognormal, growing with x": ({}, lambda rng, x: 3 * x + np.exp(x / 2) * rng.lognormal(0, 1, len(x))),
    "t(2)": ({"model": "huber"}, lambda rng, x: x + rng.standard_t(2, len(x))),
    "lognormal, 0.9 quantile": (
        {"model": "quantile", "quantile": 0.9},
        lambda rng, x: x + rng.lognormal(size=len(x)),
    ),
    "revenue, 80% zeros": ({}, lambda rng, x: (rng.random(len(x)) < 0.2) * rng.lognormal(x / 4)),
    "gamma, shape 0.5": ({"model": "gamma"}, lambda rng, x: rng.gamma(0.5, 2 * np.exp(x))),
    "Poisson, mean 1": ({"model": "poisson"}, lambda rng, x: rng.poisson(np.exp(x / 2))),
    "Poisson, mean 20": ({"model": "poisson"}, lambda rng, x: rng.poisson(np.exp(3 + x / 2))),
    "overdispersed Poisson": (
        {"model": "poisson"},
        lambda rng, x: rng.poisson(np.exp(2 + x) * rng.gamma(1, 1, len(x))),
    ),
    "negative binomial": (
        {"model": "negative-binomial", "alpha": 0.5},
        lambda rng, x: rng.poisson(np.exp(2 + x / 2) * rng.gamma(2, 0.5, len(x))),
    ),
    "Tweedie": ({"model": "tweedie"}, lambda rng, x: _tweedie(rng, np.exp(2 + x))),
}


def rows_of(name, n, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    return {"x": x, "y": 1.0 * NOISES[name][1](rng, x)}
