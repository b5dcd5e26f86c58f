"""How often the default method's 95% intervals cover the truth, and how often clean streams warn."""

import argparse

import numpy as np
from scipy import stats

import streaminfer as si
from tests.engine.reference import MODELS, TRUTH, fitted, simulate


def glm_stream(kind, rows, seed):
    snap = fitted(kind, "y ~ a + b + g", simulate(kind, rows, seed)).snapshot()
    return snap, np.array([TRUTH[term] for term in snap.terms])


def quantile_stream(quantile, noise, rows, seed):
    rng = np.random.default_rng(seed)
    x = np.column_stack([rng.uniform(0, 2, rows), rng.normal(size=rows), rng.random(rows) < 0.1])
    truth = np.array([1.0, 2.0, -1.0, 0.5])
    y = truth[0] + x @ truth[1:]
    if noise == "t(3)":
        y, truth[0] = y + rng.standard_t(3, rows), truth[0] + stats.t(3).ppf(quantile)
    else:
        y += (1 + x[:, 0]) * rng.normal(size=rows)
        truth[:2] += stats.norm.ppf(quantile)
    model = si.QuantileRegression(quantile=quantile)
    model.learn_many(x, y)
    return model.snapshot(), truth


def huber_stream(rows, seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(0, 2, (rows, 2))
    model = si.HuberRegression()
    model.learn_many(x, 1 + x @ [2.0, -1.0] + (1 + x[:, 0]) * rng.standard_t(3, rows))
    return model.snapshot(), np.array([1.0, 2.0, -1.0])


def percentile_stream(seed):
    model = si.QuantileRegression("y ~ 1", quantile=0.99)
    model.learn_many({"y": np.random.default_rng(seed).normal(size=1_000_000)})
    return model.snapshot(), np.array([stats.norm.ppf(0.99)])


def report(name, stream, runs):
    hits, warned = [], 0
    for seed in range(runs):
        snap, truth = stream(seed)
        hits.append((snap.lower <= truth) & (truth <= snap.upper))
        warned += bool(snap.warnings)
    by_term, error = 100 * np.mean(hits, axis=0), 100 * np.mean(hits, axis=1).std() / np.sqrt(runs)
    print(
        f"| {name} | {runs:,} | {by_term.mean():.1f} ± {error:.1f} "
        f"| {by_term.min():.1f} to {by_term.max():.1f} | {100 * warned / runs:.1f} |",
        flush=True,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=30_000)
    parser.add_argument("--only", nargs="+", choices=["glm", "huber", "quantile", "percentile"])
    options = parser.parse_args()
    runs, rows, wanted = (
        options.runs,
        options.rows,
        options.only or ["glm", "huber", "quantile", "percentile"],
    )
    print("| model | streams | covered, % | by term, % | warned, % |\n|---|---|---|---|---|")
    for kind in MODELS if "glm" in wanted else ():
        report(kind, lambda seed, kind=kind: glm_stream(kind, rows, seed), runs)
    if "huber" in wanted:
        report("Huber", lambda seed: huber_stream(rows, seed), runs)
    for noise in ("heteroskedastic", "t(3)") if "quantile" in wanted else ():
        for q in (0.1, 0.5, 0.9):
            report(
                f"quantile {q}, {noise}",
                lambda seed, q=q, e=noise: quantile_stream(q, e, rows, seed),
                runs // 2,
            )
    if "percentile" in wanted:
        report("99th percentile of a million normal rows", percentile_stream, runs // 2)


if __name__ == "__main__":
    main()
