"""Experiments with returning users and a look every 1,000 rows: false winners, and power."""

import numpy as np
from scipy import stats

import streaminfer as si

ROWS, LOOK = 20_000, 1_000


def _returning(activity):
    def users(rng):
        shares = activity(rng)
        return rng.choice(len(shares), ROWS, p=shares / shares.sum())

    return users


def _in_bursts(rng):
    """Each user's rows come together, so a heavy user arrives all at once."""
    return np.repeat(np.arange(ROWS), np.minimum(rng.pareto(1.2, ROWS) + 1, ROWS).astype(int))[:ROWS]


def _spending(rng, user, factor):
    return rng.gamma(4, (rng.gamma(25, 1 / 25, len(factor)) * factor)[user] / 4)


def _buying(rng, user, factor):
    return rng.random(ROWS) < (rng.beta(2, 18, len(factor)) * factor)[user]


PARETO = _returning(lambda rng: rng.pareto(1.2, 5_000) + 1)
LOGNORMAL = _returning(lambda rng: rng.lognormal(0, 1.5, 5_000))
CASES = {
    "Pareto activity, spending": (PARETO, _spending, si.LinearRegression),
    "lognormal activity, spending": (LOGNORMAL, _spending, si.LinearRegression),
    "lognormal activity, buying": (LOGNORMAL, _buying, si.LogisticRegression),
    "bursts, spending": (_in_bursts, _spending, si.LinearRegression),
    "60 users, spending": (_returning(lambda rng: rng.lognormal(0, 1, 60)), _spending, si.LinearRegression),
}


def _batch_tests(rows):
    """Whether two tests on the users' totals reject: Welch's on the totals, and the delta method's on the
    ratio of totals to visits, which is the lift's own estimand."""
    totals, means, variance = [], [], 0.0
    for arm in (0, 1):
        _, user = np.unique(rows["user"][rows["arm"] == arm], return_inverse=True)
        total, visits = np.bincount(user, rows["y"][rows["arm"] == arm]), np.bincount(user)
        totals.append(total)
        means.append(total.sum() / visits.sum())
        variance += ((total - means[-1] * visits) ** 2).sum() / visits.sum() ** 2
    return stats.ttest_ind(*totals, equal_var=False).pvalue < 0.05, np.ptp(means) > 1.96 * variance**0.5


def _ever_rejects(model, rows):
    for start in range(0, ROWS, LOOK):
        model.learn_many({name: values[start : start + LOOK] for name, values in rows.items()})
        effect = model.snapshot(anytime=True).lift("arm")[1]
        if effect.lower > 0 or effect.upper < 0:
            return True
    return False


def _run(case, lift, streams):
    (users, target, kind), rng, results = CASES[case], np.random.default_rng(0), []
    for _ in range(streams):
        user = users(rng)
        arm = rng.integers(2, size=user.max() + 1)
        rows = {"user": user, "arm": arm[user], "y": 1.0 * target(rng, user, 1 + lift * arm)}
        results.append([_ever_rejects(kind("y ~ arm", cluster="user"), rows), *_batch_tests(rows)])
    ever, welch, delta = np.mean(results, axis=0)
    print(
        f"{case:29} true lift {lift:.0%}, {streams:5,} streams: anytime lift, ever {ever:5.1%}; "
        f"at the end, Welch on totals {welch:5.1%}, delta method on totals {delta:5.1%}",
        flush=True,
    )


def anytime(streams):
    """The share of streams that reject, with no true lift and then with one of 5%."""
    for case in CASES:
        _run(case, 0.0, streams)
    for case in list(CASES)[:2]:
        _run(case, 0.05, streams)
