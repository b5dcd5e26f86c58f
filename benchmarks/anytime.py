"""False winners of anytime A/A tests with unequal arms, rare conversions and mostly-zero revenue.

Run as `python -m benchmarks.anytime [--streams N] [--rows N] [--every-look]`.

A look is due every 100 rows, and a snapshot at each would take hours. The guard only widens an interval, so
the product is asked only at the looks where the unguarded interval, which has a closed form for two arms,
comes within a tenth of leaving out zero. Every false winner that is counted is the product's own verdict.
`--every-look` asks at all of them, and so checks that shortcut.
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


def unguarded_ratios(arm, y, target):
    """At each look, the difference between the arms over its HC0 standard error."""
    estimates, variances = [], []
    with np.errstate(all="ignore"):
        for member in (arm, 1 - arm):
            n, total, squares = (
                values.reshape(-1, EVERY).sum(axis=1).cumsum()
                for values in (member, member * y, member * y * y)
            )
            logistic = target == "logistic"
            estimates.append(np.log(total / (n - total)) if logistic else total / n)
            variances.append(1 / total + 1 / (n - total) if logistic else (squares - total**2 / n) / n**2)
        return np.nan_to_num(np.abs(estimates[0] - estimates[1]) / np.sqrt(sum(variances)))


def multiples(rows):
    looks = range(EVERY, rows + 1, EVERY)
    return np.array([Anytime(n, DEFAULT_ANYTIME_ROWS, 2).critical_value(0.95) for n in looks])


def names_a_winner(arm, y, target, looks):
    """Whether the product's interval leaves out zero at any of the row counts `looks`."""
    model = (si.LogisticRegression if target == "logistic" else si.LinearRegression)("y ~ arm")
    for start, stop in itertools.pairwise([0, *looks]):
        model.learn_many({"arm": arm[start:stop], "y": y[start:stop]})
        effect = model.snapshot(anytime=True)["arm"]
        if effect.lower > 0 or effect.upper < 0:
            return True
    return False


def false_winners(streams, rows, share, rate, target, every_look=False):
    """The shares of streams with a false winner: by the product, and by the unguarded interval."""
    limits, guarded, unguarded = multiples(rows), 0, 0
    for seed in range(streams):
        arm, y = experiment(np.random.default_rng([7, seed]), rows, share, rate, target)
        nearness = unguarded_ratios(arm, y, target) / limits
        looks = EVERY * (1 + np.flatnonzero((nearness > 0.9) | every_look))
        guarded += len(looks) > 0 and names_a_winner(arm, y, target, looks.tolist())
        unguarded += bool((nearness > 1).any())
    return guarded / streams, unguarded / streams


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
    table = []
    with threadpool_limits(1):
        for target, rate in itertools.product(arguments.targets, (0.01, 0.001)):
            table.append({"target": target, "rate": rate})
            for share in (0.5, 0.1, 0.05, 0.01):
                shares = false_winners(
                    arguments.streams, arguments.rows, share, rate, target, arguments.every_look
                )
                table[-1][f"arm of {share:.0%}"] = "{:.1%} ({:.1%})".format(*shares)
        title = f"False winners (and unguarded) in {arguments.streams:,} streams of {arguments.rows:,} rows"
        report("anytime-false-winners", title, table)
        widths()


if __name__ == "__main__":
    main()
