"""How often clustered intervals hold the truth, at one look and at many."""

import numpy as np
from scipy import stats

import streaminfer as si


def coverage(streams):
    print("An arm by cluster and a term x that varies within; a fifth of the variance is the cluster's.")
    print("Sizes are lognormal with the given spread. Covered: arm, x; warned; covered where not warned.")
    for clusters, spread in [(g, s) for g in (10, 30, 50, 100, 300) for s in (0.5, 1.0)] + [(100, 1.5)]:
        rng, covered, warned = np.random.default_rng(clusters), [], []
        for _ in range(streams):
            user = np.repeat(np.arange(clusters), np.ceil(rng.lognormal(2, spread, clusters)).astype(int))
            x = rng.normal(size=len(user)) + 0.5 * rng.normal(size=clusters)[user]
            y = rng.normal(size=len(user)) + 0.5 * rng.normal(size=clusters)[user]
            model = si.LinearRegression("y ~ arm + x", cluster="user")
            model.learn_many({"y": y, "arm": user % 2, "x": x, "user": user})
            snapshot = model.snapshot()
            covered.append(snapshot.p_value[1:] > 0.05)
            named = [w.terms or snapshot.terms for w in snapshot.warnings if "clusters" in w.code]
            warned.append([any(term in terms for terms in named) for term in ("arm", "x")])
        covered, quiet = np.array(covered), ~np.array(warned)
        print(f"{clusters:4} clusters, spread {spread}:", end="")
        for hit, calm in zip(covered.T, quiet.T, strict=True):
            rest = f"{hit[calm].mean():6.1%}" if calm.sum() >= 100 else "     -"
            print(f"   {hit.mean():6.1%} {1 - calm.mean():5.0%} {rest}", end="")
        print(flush=True)


def experiment(rng, rows, users, lift):
    """Activity is Pareto with index 1.2, so a few users bring most rows. Each has a level of their own."""
    activity = rng.pareto(1.2, users) + 1
    user, treated = rng.choice(users, rows, p=activity / activity.sum()), rng.random(users) < 0.5
    mean = rng.gamma(25, 1 / 25, users) * (1 + lift * treated)
    return {"user": user, "arm": np.where(treated, "b", "a")[user], "y": rng.gamma(4, mean[user] / 4)}


def _batch_tests(rows):
    """Whether two tests on the users' totals reject: Welch's on the totals, and the delta method's on the
    ratio of totals to visits, which is the lift's own estimand."""
    totals, means, variances = [], [], []
    for arm in "ab":
        _, user = np.unique(rows["user"][rows["arm"] == arm], return_inverse=True)
        total, visits = np.bincount(user, rows["y"][rows["arm"] == arm]), np.bincount(user)
        totals.append(total)
        means.append(total.sum() / visits.sum())
        variances.append(((total - means[-1] * visits) ** 2).sum() / visits.sum() ** 2)
    return stats.ttest_ind(*totals, equal_var=False).pvalue < 0.05, np.ptp(means) > 1.96 * sum(
        variances
    ) ** 0.5


def anytime(streams, rows=20_000, users=5_000):
    print(
        f"{rows:,} rows from {users:,} users, with a look every 1,000 rows. The share of streams that reject."
    )
    for lift, count in ((0.0, streams), (0.05, streams // 4)):
        rng, results = np.random.default_rng(0), []
        for _ in range(count):
            stream, model, ever = (
                experiment(rng, rows, users, lift),
                si.LinearRegression("y ~ arm", cluster="user"),
                False,
            )
            for start in range(0, rows, 1000):
                model.learn_many({name: values[start : start + 1000] for name, values in stream.items()})
                effect = model.snapshot(anytime=True).lift("arm")["b"]
                if ever := effect.lower > 0 or effect.upper < 0:
                    break
            results.append([ever, *_batch_tests(stream)])
        print(
            "true lift {:.0%}, {:,} streams: anytime lift, ever {:.1%}; at the end, Welch on totals {:.1%}, "
            "delta method on totals {:.1%}".format(lift, count, *np.mean(results, axis=0)),
            flush=True,
        )
