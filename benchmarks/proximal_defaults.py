"""How often the 95% intervals of proxrm and proxpr cover with their default settings.

Run as `python -m benchmarks.proximal_defaults`. "Warned" is the share of runs with any warning.
"""

import argparse
from statistics import NormalDist

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats
from threadpoolctl import threadpool_limits

import streaminfer as si
from benchmarks._implicit import covered, percent
from benchmarks._measure import report
from tests import tables

METHODS = {"proxpr": {"method": "proxpr"}, "proxrm": {"method": "proxrm"}}
RANDOM_SCALING = {"random scaling": {"method": "proxpr", "covariance": "random-scaling"}}
FLIGHTS = "dep_delay + distance + origin"
RANDHIE = "lncoins + idp + lpi + fmde + physlm + disea + hlthg + hlthf + hlthp"


def coverage(make, draw, truth, runs, methods=METHODS):
    """`truth` maps terms to values. Every method sees the same draws."""
    hits, warned = {name: [] for name in methods}, []
    for _ in range(runs):
        table = draw()
        for name, settings in methods.items():
            model = make(**settings)
            model.learn_many(table)
            snapshot = model.snapshot()
            hits[name].append(covered(snapshot, np.array([truth[term] for term in snapshot.terms])))
            warned.append(bool(snapshot.warnings))
    shares = {f"{name} %": percent(values) for name, values in hits.items()}
    return {"runs": runs} | shares | {"warned %": round(100 * np.mean(warned), 1)}


def real_tables():
    flights = tables.flights()[["arr_delay", "dep_delay", "distance", "origin", "hour"]].dropna()
    flights = flights.assign(late=1 * (flights.arr_delay > 15), minutes_late=flights.arr_delay.clip(lower=0))
    return flights, tables.randhie().assign(visited=lambda table: 1 * (table.mdvis > 0))


def real(runs):
    rng, (flights, randhie), lines = np.random.default_rng(4), real_tables(), []
    families = {
        si.LinearRegression: sm.families.Gaussian(),
        si.LogisticRegression: sm.families.Binomial(),
        si.PoissonRegression: sm.families.Poisson(),
    }
    for table, estimator, formula in [
        (flights, si.LinearRegression, f"arr_delay ~ {FLIGHTS}"),
        (flights, si.LogisticRegression, f"late ~ {FLIGHTS}"),
        (flights, si.PoissonRegression, "minutes_late ~ hour + distance + origin"),
        (randhie, si.LinearRegression, f"mdvis ~ {RANDHIE}"),
        (randhie, si.LogisticRegression, f"visited ~ {RANDHIE}"),
        (randhie, si.PoissonRegression, f"mdvis ~ {RANDHIE}"),
    ]:
        result = coverage(
            lambda estimator=estimator, formula=formula, **settings: estimator(formula, **settings),
            lambda table=table: table.sample(30_000, replace=True, random_state=rng),
            smf.glm(formula, table, family=families[estimator]).fit().params,
            runs or 200,
            METHODS | RANDOM_SCALING,
        )
        name = "flights" if table is flights else "randhie"
        lines.append({"table": name, "model": estimator.__name__, "target": formula.split()[0]} | result)
    report("proximal_real", "Draws of 30,000 raw rows; the truth is the whole table's batch fit", lines)


def percentile(runs):
    rng, rows, normal, exact = np.random.default_rng(5), 1_000_000, NormalDist(), []
    truth = normal.inv_cdf(0.99)
    reach = normal.inv_cdf(0.975) * np.sqrt(0.99 * 0.01 / rows) / normal.pdf(truth)

    def draw():
        y = rng.normal(size=rows)
        exact.append(abs(np.quantile(y, 0.99) - truth) < reach)
        return {"y": y}

    def make(**settings):
        return si.QuantileRegression("y ~ 1", quantile=0.99, **settings)

    result = coverage(make, draw, {"Intercept": truth}, runs or 150)
    result["sorting, with the true density %"] = percent(exact)
    report("proximal_percentile", "The 99th percentile of 1,000,000 normal rows", [result])


def quantiles(runs):
    rng, rows, lines = np.random.default_rng(6), 20_000, []
    for name, noise, growth in (("heteroskedastic", stats.norm(), 1.0), ("t(3)", stats.t(3), 0.0)):

        def draw(noise=noise, growth=growth):
            a, b = rng.uniform(0, 2, rows), rng.normal(500, 100, rows)
            return {"a": a, "b": b, "y": 1 + 2 * a - 0.01 * b + (1 + growth * a) * noise.rvs(rows, rng)}

        for quantile in (0.1, 0.5, 0.9):
            result = coverage(
                lambda quantile=quantile, **settings: si.QuantileRegression(
                    "y ~ a + b", quantile=quantile, **settings
                ),
                draw,
                {"Intercept": 1 + noise.ppf(quantile), "a": 2 + growth * noise.ppf(quantile), "b": -0.01},
                runs or 200,
            )
            lines.append({"noise": name, "quantile": quantile} | result)
    report("proximal_quantiles", "Quantile regression on 20,000 rows", lines)


def huber(runs):
    rng, (flights, randhie), lines = np.random.default_rng(7), real_tables(), []
    for name, table, formula in (
        ("flights", flights, f"arr_delay ~ {FLIGHTS}"),
        ("randhie", randhie, f"mdvis ~ {RANDHIE}"),
    ):
        distances = {method: [] for method in METHODS}
        for _ in range(runs or 20):
            draw = table.sample(30_000, replace=True, random_state=rng)
            batch = smf.rlm(formula, draw).fit()
            for method, own in distances.items():
                model = si.HuberRegression(formula, method=method)
                model.learn_many(draw)
                gaps = [
                    (row.estimate - batch.params[row.term]) / batch.bse[row.term] for row in model.snapshot()
                ]
                own.append(np.abs(gaps).max())
        lines += [
            {"table": name, "method": method, "runs": len(own), "median": np.median(own), "worst": max(own)}
            for method, own in distances.items()
        ]
    report("proximal_huber", "Huber on 30,000 rows: the largest gap from RLM, in its standard errors", lines)


def main():
    parts = {part.__name__: part for part in (real, percentile, quantiles, huber)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, help="for every line; by default, enough for about ten minutes")
    parser.add_argument("--only", nargs="+", choices=parts, default=list(parts))
    options = parser.parse_args()
    with threadpool_limits(1):
        for name in options.only:
            parts[name](options.runs)


if __name__ == "__main__":
    main()
