"""Coverage and width of quantile intervals, and the speed and memory of median regression.

    python -m benchmarks.quantiles coverage [--runs 400] [--design groups] [--rows 300] [--quantile 0.9]
    python -m benchmarks.quantiles anytime [--runs 400]
    python -m benchmarks.quantiles speed

Every run counts, whatever its warnings. The reference width is that of the order statistics' interval where
the model has one for the term, and otherwise that of the batch fit's own spread over the runs.
"""

from __future__ import annotations

import argparse
import itertools
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
from scipy import optimize, signal, stats

import streaminfer as si

QUANTILES = (0.5, 0.9, 0.99, 0.999)
ROWS = (300, 3000, 30_000, 100_000)
HALF_LIVES = (100, 500, 5000)
LOGNORMAL, PARETO, NORMAL = stats.lognorm(1.0), stats.pareto(1.5), stats.norm()


def order_statistics(y, quantile):
    """The ends of the distribution-free 95% interval."""
    ends = np.concatenate([[-np.inf], np.sort(y), [np.inf]])
    below = stats.binom(len(y), quantile)
    return ends[int(below.ppf(0.025))], ends[int(below.ppf(0.975)) + 1]


def alone(noise):
    def draw(rng, n, quantile):
        y = noise.rvs(n, random_state=rng)
        return "y ~ 1", {"y": y}, [noise.ppf(quantile)], y

    return draw


def groups(rng, n, quantile):
    """A third of the rows are the reference, and the others have 100 times their scale."""
    large = rng.random(n) < 2 / 3
    y = LOGNORMAL.rvs(n, random_state=rng) * np.where(large, 100, 1)
    return "y ~ g", {"y": y, "g": large * 1.0}, LOGNORMAL.ppf(quantile) * np.array([1, 99]), y[~large]


def slopes(rng, n, quantile):
    """The scale grows with one column, and another has no effect."""
    x, z = rng.uniform(0, 2, n), rng.normal(size=n)
    y, tail = x + (1 + x) * PARETO.rvs(n, random_state=rng), PARETO.ppf(quantile)
    return "y ~ x + z", {"y": y, "x": x, "z": z}, [tail, 1 + tail, 0.0], None


def jump(size):
    """Ten half-lives of rows, after ten at a level `size` standard deviations away."""

    def draw(rng, half_life, quantile):
        y = rng.normal(size=20 * half_life) + size * (np.arange(20 * half_life) < 10 * half_life)
        # As many equal rows as the fading ones are worth.
        return "y ~ 1", {"y": y}, [NORMAL.ppf(quantile)], y[-round(2 * half_life / np.log(2)) :]

    return draw


def regions(rng, half_life, quantile):
    """An incident in a region with a third of the rows, which ended ten half-lives ago."""
    n = 20 * half_life
    east = rng.random(n) < 1 / 3
    y = LOGNORMAL.rvs(n, random_state=rng) + 100 * LOGNORMAL.std() * east * (np.arange(n) < n / 2)
    recent = y[~east][-round(4 / 3 * half_life / np.log(2)) :]
    return "y ~ east", {"y": y, "east": east * 1.0}, [LOGNORMAL.ppf(quantile), 0.0], recent


def tied(rng, n, quantile):
    """Whole numbers, with a median of 10, in two like groups."""
    y, other = np.round(10 * LOGNORMAL.rvs(n, random_state=rng)), rng.random(n) < 0.5
    truth = [np.round(10 * LOGNORMAL.ppf(quantile)), 0.0]
    return "y ~ g", {"y": y, "g": other * 1.0}, truth, y[~other]


def humps(rng, n, quantile):
    """Two normal humps 10 apart. The quantile is at the edge of the upper one, just past the gap."""
    share = (1 - quantile) * 1.02
    y = rng.normal(size=n) + 10 * (rng.random(n) < share)
    truth = optimize.brentq(
        lambda t: (1 - share) * NORMAL.sf(t) + share * NORMAL.sf(t - 10) - (1 - quantile), 0, 20
    )
    return "y ~ 1", {"y": y}, [truth], y


def dependent(rng, n, quantile):
    """A column and the noise are each AR(1) at 0.8."""
    x, noise = signal.lfilter([0.6], [1, -0.8], rng.normal(size=(2, n + 50)))[:, 50:]
    return "y ~ x", {"y": x + noise, "x": x}, [NORMAL.ppf(quantile), 1.0], None


def clustered(rng, n, quantile):
    """Users of 20 rows, who have an arm and half of the variance."""
    user = np.arange(n) // 20
    y = (rng.normal(size=n)[user] + rng.normal(size=n)) / np.sqrt(2)
    return "y ~ arm", {"y": y, "arm": user % 2 * 1.0, "user": user}, [NORMAL.ppf(quantile), 0.0], None


DESIGNS = {
    "lognormal": alone(LOGNORMAL),
    "pareto": alone(PARETO),
    "groups": groups,
    "slopes": slopes,
    "fall": jump(100),
    "rise": jump(-100),
    "regions": regions,
    "tied": tied,
    "humps": humps,
    "hac": dependent,
    "clusters": clustered,
}
FORGETTING = ("fall", "rise", "regions")
OPTIONS = {"hac": {"covariance": "hac"}, "clusters": {"cluster": "user"}}


def cell(design, size, quantile, runs):
    """Each term's coverage, and the widths of the intercept's intervals and of the reference's."""
    hits, widths, references, estimates = [], [], [], []
    options = {"half_life": size} if design in FORGETTING else OPTIONS.get(design, {})
    for run in range(runs):
        rng = np.random.default_rng([run, size, round(1000 * quantile), list(DESIGNS).index(design)])
        formula, table, truth, reference = DESIGNS[design](rng, size, quantile)
        model = si.QuantileRegression(formula, quantile=quantile, **options)
        model.learn_many(table)
        snap = model.snapshot()
        hits.append((snap.lower - 1e-9 <= truth) & (truth <= snap.upper + 1e-9))
        widths.append(snap.upper[0] - snap.lower[0])
        estimates.append(snap.estimate[0])
        if reference is not None:
            references.append(np.ptp(order_statistics(reference, quantile)))
    if not references:
        references = [np.ptp(np.quantile(estimates, [0.025, 0.975]))]
    return np.mean(hits, axis=0), np.array(widths), np.array(references)


def coverage(arguments):
    print(
        "| design | size | quantile | runs | coverage, % | unbounded, % | reference |",
        end="",
    )
    print(" median width | reference |\n" + "|---" * 9 + "|")
    for design in arguments.design or DESIGNS:
        sizes = arguments.rows or (HALF_LIVES if design in FORGETTING else ROWS)
        for size, quantile in itertools.product(sizes, arguments.quantile or QUANTILES):
            hits, widths, references = cell(design, size, quantile, arguments.runs)
            covered = ", ".join(f"{100 * share:.1f}" for share in hits)
            open_, width = (
                [form(each) for each in (widths, references)]
                for form in (lambda w: f"{100 * np.isinf(w).mean():.0f}", lambda w: f"{np.median(w):.3g}")
            )
            cells = [design, f"{size:,}", quantile, arguments.runs, covered, *open_, *width]
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def anytime(arguments):
    """A/A streams of lognormal targets, with a look every 100 rows up to 1,000 and every 500 up to 5,000."""
    looks = [*range(0, 1000, 100), *range(1000, 5001, 500)]
    models = {q: partial(si.QuantileRegression, quantile=q) for q in arguments.quantile or (0.5, 0.95)}
    print("| model | arm | streams | ever excludes zero, % |\n" + "|---" * 4 + "|")
    for (name, make), arm in itertools.product({**models, "Huber": si.HuberRegression}.items(), (0.5, 0.02)):
        wrong = 0
        for run in range(arguments.runs):
            rng, model = np.random.default_rng(run), make("y ~ t")
            t, y = (rng.random(looks[-1]) < arm) * 1.0, rng.lognormal(size=looks[-1])
            for start, stop in itertools.pairwise(looks):
                model.learn_many({"t": t[start:stop], "y": y[start:stop]})
                if (effect := model.snapshot(anytime=True)["t"]).lower > 0 or effect.upper < 0:
                    wrong += 1
                    break
        print(f"| {name} | {arm:.0%} | {arguments.runs} | {100 * wrong / arguments.runs:.1f} |", flush=True)


def batch(rng, rows):
    x = rng.normal(size=(rows, 19))
    return x, x.sum(axis=1) + rng.standard_t(3, rows)


def speed(_):
    import statsmodels.api as sm

    x, y = batch(np.random.default_rng(0), 1_000_000)
    start = time.process_time()
    model = si.QuantileRegression()
    model.learn_many(x, y)
    snap, middle = model.snapshot(), time.process_time()
    with warnings.catch_warnings(action="ignore"):
        peer = sm.QuantReg(y, sm.add_constant(x)).fit()
    ours, theirs = middle - start, time.process_time() - middle
    print(f"{ours:.2f} s of CPU; QuantReg {theirs:.1f} s, {theirs / ours:.1f} times as long")
    print(f"largest gap: {np.abs((snap.estimate - peer.params) / peer.bse).max():.4f} standard errors")
    print(f"SE ratios: {min(snap.std_error / peer.bse):.3f} to {max(snap.std_error / peer.bse):.3f}")

    del x, y, peer
    rng, model = np.random.default_rng(1), si.QuantileRegression()
    tracemalloc.start()
    for rows in range(50_000, 10_000_001, 50_000):
        model.learn_many(*batch(rng, 50_000))
        if rows in (1_000_000, 10_000_000):
            codes = [warning.code for warning in model.snapshot().warnings]
            print(f"{rows:,} rows: peak {tracemalloc.get_traced_memory()[1] / 1e6:.1f} MB, {codes}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["coverage", "anytime", "speed"])
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--design", action="append", choices=list(DESIGNS))
    parser.add_argument("--rows", action="append", type=int)
    parser.add_argument("--quantile", action="append", type=float)
    arguments = parser.parse_args()
    {"coverage": coverage, "anytime": anytime, "speed": speed}[arguments.part](arguments)


if __name__ == "__main__":
    main()
