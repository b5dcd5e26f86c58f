"""How often a monitor's intervals hold the truth, and how often it says that a feature moved."""

from functools import partial

import numpy as np
from scipy.signal import lfilter

import streaminfer as si
from benchmarks._measure import report
from tests.watching.reference import classified, of_classifier, of_regressor, paired, regressed

POPULATION = 4_000_000
LOOKS = np.unique(np.geomspace(20, 20_000, 25).astype(int))

# Each case has its rows, and a classifier its threshold.
CASES = {
    "50% events": (classified, 0.5),
    "1% events": (partial(classified, intercept=-5.3), 0.05),
    "normal": (regressed, None),
    "lognormal": (partial(regressed, skewed=True), None),
}


def misses(simulate, threshold, streams, looks, anytime):
    """For each term, the share of streams in which its interval misses at any look."""
    rng, settings = np.random.default_rng(0), {"threshold": threshold} if threshold else {}
    truth = paired(of_classifier if threshold else of_regressor, simulate(rng, POPULATION), **settings)
    values, missed = np.array(list(truth.values())), np.zeros((streams, len(truth)), dtype=bool)
    for stream in missed:
        watch = si.ModelMonitor("y", "p", challenger="q", **settings)
        for rows in np.diff(looks, prepend=0):
            watch.learn_many(simulate(rng, rows))
            snap = watch.snapshot(anytime=anytime)
            assert snap.terms == tuple(truth)
            # A metric that has no value yet makes no claim, but at one look it must have one.
            stream |= (snap.lower > values) | (snap.upper < values) | (np.isnan(snap.lower) & (not anytime))
    return dict(zip(truth, missed.mean(axis=0), strict=True))


def table(found):
    """A line for each metric. A cell has the shares of the model, the challenger and the difference."""
    lines = {}
    for case, shares in found.items():
        for name in (term for term in shares if "[" not in term):
            cell = ", ".join(f"{100 * shares[name + mark]:.1f}" for mark in ("", "[q]", "[q - p]"))
            lines.setdefault(name, {"metric": name})[case] = cell
    return list(lines.values())


def coverage(streams):
    found = {case: misses(*own, streams, [5000], False) for case, own in CASES.items()}
    covered = {case: {term: 1 - share for term, share in own.items()} for case, own in found.items()}
    report("watching-coverage", f"Coverage (%) at 5,000 rows, in {streams:,} streams", table(covered))


def anytime(streams):
    found = {case: misses(*own, streams, LOOKS, True) for case, own in CASES.items()}
    report("watching-anytime", f"Anytime intervals that ever miss (%), in {streams:,} streams", table(found))


def moves(streams, rows=20_000):
    lines = []
    for correlation, shift in ((0, 0), (0.9, 0), (0.99, 0), (0, 0.05), (0, 0.2), (0.9, 0.5)):
        rng, named, others = np.random.default_rng(0), 0, 0
        for _ in range(streams):
            x = lfilter([(1 - correlation**2) ** 0.5], [1, -correlation], rng.standard_normal(rows))
            x[rng.integers(rows // 4, 3 * rows // 4) :] += shift
            steady = {"amount": rng.lognormal(size=rows), "shop": rng.geometric(0.5, rows).clip(max=10)}
            watch = si.ModelMonitor("y", "p", features=["x", "amount", "C(shop)"])
            watch.learn_many({"y": np.full(rows, np.nan), "p": np.full(rows, 0.5), "x": x, **steady})
            moved = {move.feature for move in watch.snapshot().moved}
            named, others = named + ("x" in moved), others + bool(moved - {"x"})
        shares = {"x is named": f"{named / streams:.1%}", "another is": f"{others / streams:.1%}"}
        lines.append({"autocorrelation of x": str(correlation), "its shift (SD)": str(shift), **shares})
    report("watching-moves", f"Features said to have moved, in {streams:,} streams of {rows:,} rows", lines)
