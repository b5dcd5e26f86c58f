"""An experiment with returning users: the plain interval declares a winner, and the clustered one does not.

A site shows half of its users a new player (simulated here), and logs the minutes watched at each visit. The
new player changes nothing. But some users always watch longer than others, and some come back far more often,
so 30,000 visits say much less than 30,000 strangers would. Naming the user as the cluster allows for that.
"""

import numpy as np

import streaminfer as si

USERS, VISITS = 1_500, 30_000


def visits(rng, lift=0.0):
    """Each user keeps one arm and one habit. `before` is the user's mean in the month before the test."""
    activity, habit = rng.lognormal(0, 1, USERS), rng.gamma(4, 5, USERS)
    new, before = rng.random(USERS) < 0.5, habit + rng.normal(0, 2, USERS)
    user = rng.choice(USERS, VISITS, p=activity / activity.sum())
    minutes = rng.gamma(3, (habit * (1 + lift * new))[user] / 3)
    return {
        "user": user,
        "arm": np.where(new, "new", "old")[user],
        "before": before[user],
        "minutes": minutes,
    }


def lift_of(rows, formula="minutes ~ arm", cluster=None):
    model = si.LinearRegression(formula, cluster=cluster, reference={"arm": "old"})
    model.learn_many(rows)
    return model.snapshot().lift("arm")["new"]


def is_decided(lift):
    return lift.lower > 0 or lift.upper < 0


def show(label, lift):
    verdict = "a winner" if is_decided(lift) else "no winner"
    print(f"{label:22} {lift.estimate:+6.1%}, from {lift.lower:+6.1%} to {lift.upper:+6.1%}: {verdict}")


rng = np.random.default_rng(0)
tests = [visits(rng) for _ in range(40)]
plain, clustered = ([lift_of(rows, cluster=cluster) for rows in tests] for cluster in (None, "user"))
print(f"In {len(tests)} tests of a player that changes nothing, a winner is declared")
print(f"{sum(map(is_decided, plain))} times by the plain interval, ", end="")
print(f"and {sum(map(is_decided, clustered))} times by the clustered one.\n")

fooled = next(k for k in range(len(tests)) if is_decided(plain[k]) and not is_decided(clustered[k]))
print(f"Test {fooled + 1} is the first in which they differ:")
show("plain", plain[fooled])
show("clustered by user", clustered[fooled])

print("\nNow the new player truly adds 5%. What each user did before the test explains much of the noise:")
rows = visits(rng, lift=0.05)
show("clustered by user", lift_of(rows, cluster="user"))
show("and adjusted (CUPED)", lift_of(rows, "minutes ~ arm * before", cluster="user"))
