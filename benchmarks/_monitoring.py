"""Simulated streams for the monitoring benchmarks and their small versions in the tests."""

import math

import numpy as np
import pyarrow as pa
from scipy.signal import lfilter

import streaminfer as si

FORMULA = "y ~ x + age + income + level"
LEVEL_SHARES = [0.6, 0.3, 0.07, 0.02, 0.007, 0.002, 0.0008, 0.0002]
LEVEL_EFFECTS = np.array([0, 0.3, -0.5, 1, -1, 1, 2, -2, 1.5])


def share(hits):
    """A share with its Monte Carlo standard error. `hits` has one entry, or one row, for each stream."""
    means = np.asarray(hits, dtype=float).reshape(len(hits), -1).mean(axis=1)
    return f"{100 * means.mean():.1f}% ± {100 * means.std() / math.sqrt(len(means)):.1f}"


def autoregression(rng, shape, correlation):
    """A stationary AR(1) series of unit variance along the first axis."""
    shocks = rng.normal(size=shape)
    shocks[1:] *= math.sqrt(1 - correlation**2)
    return lfilter([1.0], [1.0, -correlation], shocks, axis=0)


def skewed_noise(rng, x):
    """Exponential noise of mean 0, whose size grows with `x`."""
    return (rng.exponential(size=len(x)) - 1) * (0.5 + np.abs(x))


def _chance(eta):
    return 1 / (1 + np.exp(-eta))


def _loud_spells(rows):
    return np.where(np.arange(rows) // 7100 % 2, 20, 1)


# Name -> the model, its settings, and the target as a function of the generator, the predictor and x.
KINDS = {
    "linear, log-normal noise": (
        "LinearRegression",
        {},
        lambda rng, eta, x: eta + rng.lognormal(0, 1.5, len(x)),
    ),
    "linear, t(2.1) noise that grows with x": (
        "LinearRegression",
        {},
        lambda rng, eta, x: eta + rng.standard_t(2.1, len(x)) * np.exp(x / 2),
    ),
    "linear, spells of 20 times the noise": (
        "LinearRegression",
        {},
        lambda rng, eta, x: eta + skewed_noise(rng, x) * _loud_spells(len(x)),
    ),
    "linear, AR(1) at 0.8, hac": (
        "LinearRegression",
        {"covariance": "hac"},
        lambda rng, eta, x: eta + autoregression(rng, len(x), 0.8),
    ),
    "logistic": ("LogisticRegression", {}, lambda rng, eta, x: rng.random(len(x)) < _chance(eta)),
    "logistic, rare events": (
        "LogisticRegression",
        {},
        lambda rng, eta, x: rng.random(len(x)) < _chance(eta - 6.2),
    ),
    "Poisson, overdispersed": (
        "PoissonRegression",
        {},
        lambda rng, eta, x: rng.poisson(np.exp(eta) * rng.gamma(0.5, 2, len(x))),
    ),
    "gamma": ("GammaRegression", {}, lambda rng, eta, x: np.exp(12 + eta) * rng.gamma(1, 1, len(x))),
    "Huber, Cauchy noise": ("HuberRegression", {}, lambda rng, eta, x: eta + rng.standard_cauchy(len(x))),
    "median, skewed noise": (
        "QuantileRegression",
        {},
        lambda rng, eta, x: eta + rng.exponential(size=len(x)),
    ),
    "0.95 quantile, log-normal noise": (
        "QuantileRegression",
        {"quantile": 0.95},
        lambda rng, eta, x: eta + rng.lognormal(size=len(x)),
    ),
}


def raw_stream(kind, rng, rows, jump=0.0, at=0):
    """A model with alarms, and a table for it. The coefficient of `x` moves by `jump` after `at` rows.

    The columns are unscaled and one is skewed. Some levels are rare, and one first appears halfway.
    """
    name, settings, target = KINDS[kind]
    level = rng.choice(8, rows, p=LEVEL_SHARES)
    level[(np.arange(rows) > rows // 2) & (rng.random(rows) < 0.3)] = 8
    x = autoregression(rng, rows, 0.8 if "hac" in kind else 0.0)
    age = rng.normal(40, 12, rows)
    eta = (0.5 + jump * (np.arange(rows) >= at)) * x + 0.02 * (age - 40) + LEVEL_EFFECTS[level]
    columns = {"x": x, "age": age, "income": 30_000 * rng.lognormal(size=rows)}
    table = pa.table(columns | {"level": pa.array(list("abcdefghi")).take(level), "y": target(rng, eta, x)})
    return getattr(si, name)(FORMULA, alarms=True, **settings), table


def ever_misses(rng, rows):
    """Whether the slope's anytime interval, and its plain one, ever miss when looked at every 100 rows."""
    X = rng.normal(size=(rows, 2))
    y = 1 + X @ [2.0, -1.0] + skewed_noise(rng, X[:, 0])
    model, anytime, plain = si.LinearRegression(), False, False
    for start in range(0, rows, 100):
        model.learn_many(X[start : start + 100], y[start : start + 100])
        slope = model.snapshot(anytime=True)["x0"]
        anytime |= not slope.lower <= 2 <= slope.upper
        plain = plain or abs(slope.estimate - 2) > 1.959964 * model.snapshot()["x0"].std_error
    return anytime, plain


def covers(snapshot, truth):
    return (snapshot.lower <= truth) & (truth <= snapshot.upper)


def dependent_coverage(rng, rows, correlation, half_life=None):
    """Whether each term's interval covers, under `hac` and under `robust`, and whether `robust` warns."""
    X = autoregression(rng, (rows, 3), correlation)
    y = 1 + X.sum(axis=1) + autoregression(rng, rows, correlation)
    hac, robust = (si.LinearRegression(covariance=kind, half_life=half_life) for kind in ("hac", "robust"))
    hac.learn_many(X, y)
    robust.learn_many(X, y)
    plain = robust.snapshot()
    return covers(hac.snapshot(), 1), covers(plain, 1), any(w.code == "dependence" for w in plain.warnings)


def forgetting_coverage(rng, half_life, jump, logistic=False):
    """Whether each term's interval covers after 20 steady half-lives, and 10 after a jump in one slope."""
    model = (si.LogisticRegression if logistic else si.LinearRegression)(half_life=half_life)
    results = []
    for half_lives, truth in ((20, np.full(4, 0.5)), (10, np.array([0.5, 0.5 + jump, 0.5, 0.5]))):
        X = rng.normal(size=(half_lives * half_life, 3))
        eta = truth[0] + X @ truth[1:]
        model.learn_many(
            X, rng.random(len(X)) < _chance(eta) if logistic else eta + skewed_noise(rng, X[:, 0])
        )
        results.append(covers(model.snapshot(), truth))
    return results
