"""How near a table of counts comes to its rows written out, and how often each family's intervals cover."""

import argparse
from functools import partial

import numpy as np
import pandas as pd

import streaminfer as si
from benchmarks._sweep_cases import KINDS, cases
from benchmarks.coverage import report
from streaminfer.families._registry import FAMILIES

TRUTH = {"Intercept": -0.5, "a": 0.5, "b": -0.01, "g[T.q]": 0.3, "alpha": 0.5}
SIMULATED = {
    "probit": FAMILIES["logistic"].of(link="probit"),
    "cloglog": FAMILIES["logistic"].of(link="cloglog"),
    "tweedie": FAMILIES["tweedie"],
    "negative-binomial": FAMILIES["negative-binomial"],
    "multinomial": FAMILIES["multinomial"],
}


def counted(kind, case):
    """The worst gaps in estimate and standard error between statsmodels and the table of distinct rows."""
    table = case.rows.groupby(list(case.rows)).size().rename("count").reset_index()
    snap = si.fit(case.formula, table, model=kind, frequency="count")
    own = snap.to_pandas().query("std_error < inf")
    gaps = (own.estimate - case.estimate).abs() / case.std_error, (own.std_error / case.std_error - 1).abs()
    return len(table), *(gap.max() for gap in gaps)


def stream(kind, seed, n=10_000):
    rng = np.random.default_rng(seed)
    a, b, rare = rng.normal(size=n), rng.gamma(4, 10, n), rng.random(n) < 0.05
    y = SIMULATED[kind].simulate(np.c_[np.ones(n), a, b, rare] @ list(TRUTH.values())[:4], rng)
    model = KINDS[kind].model("y ~ a + b + g")
    model.learn_many({"a": a, "b": b, "g": np.where(rare, "q", "p"), "y": y})
    snap = model.snapshot()
    return snap, np.array([TRUTH[term.rpartition(":")[2]] for term in snap.terms])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["counts", "coverage"])
    if parser.parse_args().part == "coverage":
        print("| model | streams | covered, % | by term, % | warned, % |\n" + "|---" * 5 + "|")
        for kind in SIMULATED:
            report(kind, partial(stream, kind), 300)
        return
    print("| model | most distinct rows | worst estimate | worst standard error |\n" + "|---" * 4 + "|")
    for kind in ("linear", "logistic", "poisson", "tweedie", "negative-binomial", "multinomial"):
        rows, gap, ratio = pd.DataFrame([counted(kind, case) for case in cases(kind, 2, 10)]).max()
        print(f"| {kind} | {rows:,.0f} | {gap:.1e} | {ratio:.1e} |", flush=True)


if __name__ == "__main__":
    main()
