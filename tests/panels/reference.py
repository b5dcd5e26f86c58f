"""Made-up panels, and their batch fits with an indicator column for every absorbed level."""

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import streaminfer as si


def panel(rows=3000, users=60, days=12, seed=0, strength=1.0):
    """Users of unequal activity, within regions. `price` is endogenous; `cost` and `tax` move it."""
    rng = np.random.default_rng(seed)
    user = (users * rng.random(rows) ** 1.5).astype(int)
    day, (own, shock) = rng.integers(days, size=rows), rng.normal(size=(2, users))
    x, cost, tax, hidden, noise = rng.normal(size=(5, rows))
    x += own[user] + 0.1 * day
    price = strength * (cost + 0.5 * tax) + hidden + 0.3 * x + own[user]
    arm = rng.choice(["b", "c"], size=rows)
    arm[rows // 2 :: 7] = "a"
    y = 5 + x - price + (arm == "c") + 2 * own[user] + np.sin(day) + hidden + noise * (1 + abs(cost))
    return pd.DataFrame(
        {"y": y + 0.3 * shock[user] * x, "x": x, "arm": arm, "price": price, "cost": cost, "tax": tax}
        | {
            "user": [f"u{k}" for k in user],
            "day": day,
            "region": user // 2,
            "shop": rng.integers(5, size=rows),
        }
        | {"w": rng.uniform(0.2, 3, rows), "age": 20 + 3 * own[user]}
    )


def learned(formula, table, **options):
    model = si.LinearRegression(formula, **options)
    model.learn_many(table)
    return model


def with_indicators(formula, table, clusters=(), nested=0, weights=None):
    """Estimates and standard errors. `nested` indicator columns lie within clusters and are not counted."""
    model = smf.wls(formula, table, weights=1.0 if weights is None else table[weights])
    if not clusters:
        return (fit := model.fit()).params, fit.bse
    codes = [pd.factorize(table[column])[0] for column in clusters]
    groups = codes[0] if len(codes) == 1 else np.column_stack(codes)
    fit = model.fit(cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False})
    n, fewest = len(table), min(map(max, codes)) + 1
    factor = fewest / (fewest - 1) * (n - 1) / (n - len(fit.params) + nested)
    return fit.params, np.sqrt(
        (fit.cov_params() * factor).pipe(lambda v: pd.Series(np.diag(v), v.index)).abs()
    )


def assert_agrees(snapshot, estimate, std_error, tolerance=1e-7):
    terms = list(snapshot.terms)
    np.testing.assert_allclose((snapshot.estimate - estimate[terms]) / std_error[terms], 0, atol=tolerance)
    np.testing.assert_allclose(snapshot.std_error, std_error[terms], rtol=tolerance)


def assert_same(one, other, tolerance=1e-8):
    assert (one.terms, one.n, one.clusters, one.absorbed) == (
        other.terms,
        other.n,
        other.clusters,
        other.absorbed,
    )
    assert_agrees(one, *(pd.Series(v, other.terms) for v in (other.estimate, other.std_error)), tolerance)
