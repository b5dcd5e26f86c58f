"""Simulated tables, and statsmodels' batch fits to hold the engine against."""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

import streaminfer as si

MODELS = {
    "linear": si.LinearRegression,
    "logistic": si.LogisticRegression,
    "poisson": si.PoissonRegression,
    "gamma": si.GammaRegression,
}
FAMILIES = {
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}
TRUTH = {"Intercept": -0.5, "a": 0.4, "b": 0.002, "g[T.q]": 0.3, "g[T.r]": -0.3}


def simulate(kind, n, seed=0):
    """Raw columns, with heteroskedastic or overdispersed noise around the coefficients in TRUTH."""
    rng = np.random.default_rng(seed)
    a, b, g = rng.normal(size=n), rng.uniform(0, 500, n), rng.choice(3, n, p=[0.3, 0.5, 0.2])
    eta = -0.5 + 0.4 * a + 0.002 * b + np.array([0.0, 0.3, -0.3])[g]
    if kind == "logistic":
        y = (rng.random(n) < 1 / (1 + np.exp(-eta))).astype(int)
    elif kind == "poisson":
        y = rng.poisson(np.exp(eta) * rng.gamma(2.0, 0.5, n))
    elif kind == "gamma":
        shape = 1 + 3 * (a > 0)
        y = np.exp(eta) * rng.gamma(shape, 1 / shape)
    else:
        y = eta + rng.normal(size=n) * (0.5 + np.abs(a))
    return pd.DataFrame({"y": y, "a": a, "b": b, "g": np.array(["p", "q", "r"], dtype=object)[g]})


def batch(kind, formula, table, covariance="HC0", weights=None, offset=None):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if kind == "linear":
            return smf.wls(formula, table, weights=1.0 if weights is None else weights).fit(
                cov_type=covariance
            )
        model = smf.glm(formula, table, family=FAMILIES[kind], var_weights=weights, offset=offset)
        return model.fit(cov_type=covariance, tol=1e-12, maxiter=50)


def fitted(kind, formula, table, **settings):
    model = MODELS[kind](formula, **settings)
    model.learn_many(table)
    return model


def distance(snap, reference, terms=None):
    """The largest gap between the estimates, in the reference's standard errors."""
    terms = reference.params.index if terms is None else terms
    return np.max([abs(snap[term].estimate - reference.params[term]) / reference.bse[term] for term in terms])


def error_ratios(snap, reference, terms=None):
    terms = reference.params.index if terms is None else terms
    return np.array([snap[term].std_error / reference.bse[term] for term in terms])


def codes(snap):
    return {warning.code for warning in snap.warnings}


def named(snap, code):
    return {term for warning in snap.warnings if warning.code == code for term in warning.terms}


def assert_same(one, other, tolerance=1e-6):
    """Two snapshots agree, term by term, to `tolerance` standard errors."""
    assert (one.n, one.skipped, set(one.terms)) == (other.n, other.skipped, set(other.terms))
    order = [other.terms.index(term) for term in one.terms]
    np.testing.assert_allclose(one.std_error, other.std_error[order], rtol=tolerance, atol=1e-12)
    scale = np.where(np.isfinite(one.std_error) & (one.std_error > 1e-9), one.std_error, 1.0)
    np.testing.assert_allclose(one.estimate / scale, other.estimate[order] / scale, rtol=0, atol=tolerance)
