"""False winners of anytime A/A tests with unequal arms, rare conversions and mostly-zero revenue.

Run as `python -m benchmarks.anytime [--streams N] [--rows N] [--every-look]`.

A look is due every 100 rows, and a snapshot at each would take hours. For two arms the interval has a closed
form, so the product is asked at the looks where that comes within a twentieth of leaving out zero, and at the
closest look of every twentieth stream. Every false winner is the product's own verdict, and the largest gap
between the two is reported. `--every-look` asks the product at all looks.
"""

import argparse
import itertools

import numpy as np
from threadpoolctl import threadpool_limits

import streaminfer as si
from benchmarks._measure import report
from streaminfer.inference._pivots import DEFAULT_ANYTIME_ROWS, Anytime

EVERY = 100
TARGETS = ("linear", "logistic", "revenue")


def experiment(rng, rows, share, rate, target):
    """Each row's arm and outcome. The arms do not differ."""
    arm, y = 1.0 * (rng.random(rows) < share), 1.0 * (rng.random(rows) < rate)
    if target == "revenue":
        y[y > 0] = rng.lognormal(3.0, 1.0, int(y.sum()))
    return arm, y


def closed_form(arm, y, target):
    """At each look, the difference between the arms over its standard error: guarded, and plain HC0."""
    with np.errstate(all="ignore"):
        members = np.array([arm, 1 - arm]).reshape(2, -1, EVERY)
        n, events, total, second, third = (
            np.einsum("alr,lr->al", members, values.reshape(-1, EVERY)).cumsum(axis=1)
            for values in (np.ones(len(y)), 1.0 * (y > 0), y, y * y, y * y * y)
        )
        mean = total / n
        # The sums of the residuals' sizes to three powers. Every event is taken to lie above the mean.
        sizes, squares = total + (n - 2 * events) * mean, second - total * mean
        cubes = third - 3 * mean * second + 3 * mean**2 * total + (n - 2 * events) * mean**3
        large = cubes.sum(axis=0) / squares.sum(axis=0)
        if target == "revenue":
            large *= 1 + 100 * squares.sum(axis=0) / sizes.sum(axis=0) ** 2
        estimates, information = (np.log(mean / (1 - mean)), squares) if target == "logistic" else (mean, n)
        variances = [((squares + unseen) / information**2).sum(axis=0) for unseen in (3 * large**2, 0)]
        return np.nan_to_num(np.abs(estimates[0] - estimates[1]) / np.sqrt(variances))


def multiples(rows):
    looks = range(EVERY, rows + 1, EVERY)
    return np.array([Anytime(n, DEFAULT_ANYTIME_ROWS, 2).critical_value(0.95) for n in looks])


def product_looks(arm, y, target, looks):
    """At each of the row counts `looks`, the product's estimate over its half-width; 0 or NaN if none."""
    model = (si.LogisticRegression if target == "logistic" else si.LinearRegression)("y ~ arm")
    for start, stop in itertools.pairwise([0, *looks]):
        model.learn_many({"arm": arm[start:stop], "y": y[start:stop]})
        effect = model.snapshot(anytime=True)["arm"]
        yield abs(effect.estimate) / (effect.upper - effect.estimate)


def false_winners(streams, rows, share, rate, target, every_look=False):
    """The shares of streams with a false winner, guarded and not; and the closed form's largest error."""
    limits, guarded, unguarded, error = multiples(rows), 0, 0, 0.0
    for seed in range(streams):
        arm, y = experiment(np.random.default_rng([7, seed]), rows, share, rate, target)
        reach, plain = closed_form(arm, y, target) / limits
        unguarded += bool((plain > 1).any())
        asked = (reach > 0.95) | every_look
        asked[reach.argmax()] |= seed % 20 == 0
        looks = np.flatnonzero(asked)
        for look, found in zip(looks, product_looks(arm, y, target, EVERY * (looks + 1)), strict=True):
            error = max(error, abs(found - reach[look]) if found > 0 else 0.0)
            if found > 1:
                guarded += 1
                break
    return guarded / streams, unguarded / streams, error


def mean_misses(streams, rows, rate, spread):
    """The share of streams in which the mean revenue's interval ever misses, screened in the same way."""
    missed, truth, limits = 0, rate * np.exp(spread**2 / 2), multiples(rows)
    n = np.arange(EVERY, rows + 1, EVERY)
    for seed in range(streams):
        rng, model = np.random.default_rng([9, seed]), si.LinearRegression("y ~ 1")
        y = (rng.random(rows) < rate) * 1.0
        y[y > 0] = rng.lognormal(0, spread, int(y.sum()))
        total, squares, cubes = (power.cumsum()[n - 1] for power in (y, y * y, y * y * y))
        with np.errstate(all="ignore"):
            large = cubes / squares * (1 + 25 * squares / total**2)
            reach = np.abs(total - n * truth) / np.sqrt(squares + 3 * large**2) / limits
        for stop in n[reach > 0.95]:
            model.learn_many({"y": y[model.n : stop]})
            mean = model.snapshot(anytime=True)["Intercept"]
            if not mean.lower <= truth <= mean.upper:
                missed += 1
                break
    return missed / streams


def means(streams, rows):
    table = [
        {"rate": rate}
        | {f"spread {spread}": f"{mean_misses(streams, rows, rate, spread):.1%}" for spread in (0.5, 1, 1.5)}
        for rate in (0.01, 0.001)
    ]
    report("anytime-mean", "The mean revenue's interval ever misses, by the spread of log purchases", table)


def guard_cost(arm, y, target, n):
    """The anytime standard error over the plain one, which is the guard's factor on the width."""
    model = (si.LogisticRegression if target == "logistic" else si.LinearRegression)("y ~ arm")
    model.learn_many({"arm": arm[:n], "y": y[:n]})
    return model.snapshot(anytime=True)["arm"].std_error / model.snapshot()["arm"].std_error


def widths():
    table = []
    for target, share in (("normal", 0.5), *itertools.product(TARGETS, (0.5, 0.1))):
        costs = []
        for seed in range(11):
            rng = np.random.default_rng([8, seed])
            arm, y = experiment(rng, 100_000, share, 0.01, target)
            y = rng.normal(size=len(y)) if target == "normal" else y
            costs.append([guard_cost(arm, y, target, n) for n in (3000, 20_000, 100_000)])
        medians = (f"{cost:.3f}" for cost in np.nanmedian(costs, axis=0))
        table.append(
            {"target": target, "arm": share} | dict(zip(("3,000", "20,000", "100,000"), medians, strict=True))
        )
    report("anytime-guard", "Median width over the unguarded interval's, by rows; 1% convert", table)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--streams", type=int, default=1000)
    parser.add_argument("--rows", type=int, default=20_000, help="a multiple of 100")
    parser.add_argument("--targets", nargs="+", choices=TARGETS, default=TARGETS)
    parser.add_argument("--every-look", action="store_true")
    arguments = parser.parse_args()
    table, errors = [], []
    with threadpool_limits(1):
        for target, rate in itertools.product(arguments.targets, (0.01, 0.001)):
            table.append({"target": target, "rate": rate})
            for share in (0.5, 0.1, 0.05, 0.01):
                *shares, error = false_winners(
                    arguments.streams, arguments.rows, share, rate, target, arguments.every_look
                )
                table[-1][f"arm of {share:.0%}"] = "{:.1%} ({:.1%})".format(*shares)
                errors.append(error)
        title = f"False winners (and unguarded) in {arguments.streams:,} streams of {arguments.rows:,} rows"
        report("anytime-false-winners", title, table)
        print(f"\nThe closed form and the product differed by at most {max(errors):.4f} half-widths.")
        means(arguments.streams, arguments.rows)
        widths()


if __name__ == "__main__":
    main()
