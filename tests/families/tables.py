"""Rows for the families' tests, and the comparison with a statsmodels fit."""

import numpy as np
import pandas as pd

FORMULA = "y ~ x + age + group"


def covariates(n, seed=0):
    """Raw columns, a predictor that is not quite linear in them, and the generator for the target."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame(
        {
            "x": rng.normal(size=n),
            "age": rng.uniform(20, 70, n),
            "group": rng.choice(["q", "p", "r"], n, p=[0.6, 0.3, 0.1]),
            "user": rng.integers(0, 300, n),
            "w": rng.uniform(0.5, 2, n),
        }
    )
    eta = -1 + 0.5 * rows.x + 0.1 * rows.x**2 * (rows.x < 0) + 0.02 * rows.age - 0.4 * (rows.group == "r")
    return rows, (eta + 0.2 * rng.normal(size=300)[rows.user]).to_numpy(), rng


def learned(model, rows):
    model.learn_many(rows)
    return model


def assert_matches(snap, params, bse, gap=0.05, rtol=0.01):
    """Estimates within `gap` standard errors, and standard errors within `rtol`."""
    terms = list(snap.terms)
    assert sorted(terms) == sorted(params.index)
    assert (np.abs(snap.estimate - params[terms]) / bse[terms]).max() < gap
    np.testing.assert_allclose(snap.std_error, bse[terms], rtol=rtol)
