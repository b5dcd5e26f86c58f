"""Rows with returning users, and the clustered fit by statsmodels."""

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

FAMILIES = {
    "logistic": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
}


def visits(n=20_000, users=400, seed=0, levels=3):
    """Users of unequal activity, each in one arm and with an effect of their own; days have one too."""
    rng = np.random.default_rng(seed)
    activity = rng.lognormal(0, 0.5, users)
    user, day = rng.choice(users, n, p=activity / activity.sum()), rng.integers(60, size=n)
    x = rng.normal(size=n) + rng.normal(size=users)[user] + 0.5 * rng.normal(size=60)[day]
    eta = 0.3 * x + 0.2 * (user % 2) + rng.normal(0, 0.5, users)[user] + rng.normal(0, 0.2, 60)[day]
    return pd.DataFrame(
        {
            "user": user,
            "day": day,
            "arm": np.where(user % 2, "b", "a"),
            "g": [f"g{k}" for k in rng.integers(levels, size=n)],
            "x": x + 100,
            "w": rng.uniform(0.2, 3, n),
            "y": eta + rng.normal(size=n),
            "logistic": (rng.random(n) < 1 / (1 + np.exp(-eta))).astype(float),
            "poisson": rng.poisson(np.exp(eta)),
            "gamma": rng.gamma(2, np.exp(eta) / 2),
        }
    )


def batch_errors(formula, rows, cluster="user", weights=None, family=None):
    """The standard errors by term. Two columns give the two-way ones, with the smaller count as G."""

    def one_way(groups, **options):
        if family:
            model = smf.glm(formula, rows, family=FAMILIES[family])
            return model.fit(
                cov_type="cluster",
                cov_kwds={"groups": groups},
                start_params=model.fit().params,
                method="newton",
            )
        model = smf.wls(formula, rows, weights=rows[weights] if weights else 1.0)
        return model.fit(cov_type="cluster", cov_kwds={"groups": groups, **options})

    if isinstance(cluster, str):
        return one_way(pd.factorize(rows[cluster])[0]).bse
    ways = [rows.groupby(by).ngroup().to_numpy() for by in (*cluster, list(cluster))]
    first, second, both = (one_way(way, use_correction=False).bse ** 2 for way in ways)
    fewest, n = min(rows[column].nunique() for column in cluster), len(rows)
    return np.sqrt((first + second - both) * fewest / (fewest - 1) * (n - 1) / (n - len(first)))


def assert_errors(snapshot, expected, rtol=1e-7):
    np.testing.assert_allclose(snapshot.std_error, expected[list(snapshot.terms)], rtol=rtol)


def fitted(model, rows):
    model.learn_many(rows)
    return model


def codes(snapshot):
    return {warning.code for warning in snapshot.warnings}
