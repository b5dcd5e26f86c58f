"""How often the intervals of models with absorbed effects and instruments hold the truth."""

import numpy as np

import streaminfer as si
from benchmarks._measure import report


def _rows(rng, count, users, strength=1.0):
    """Users differ in activity, in level, and in their response to `x` and `arm`, which is 0 on average."""
    activity = rng.lognormal(size=users)
    user, day = rng.choice(users, count, p=activity / activity.sum()), rng.integers(20, size=count)
    level, response = rng.normal(size=(2, users))[:, user]
    x, cost, hidden, noise = rng.normal(size=(4, count))
    arm = rng.integers(2, size=count).astype(float)
    y = level + np.sin(day) + 0.3 * response * (x + arm) + hidden + 0.3 * noise
    return {
        "y": y,
        "x": x + level,
        "arm": arm,
        "price": strength * cost + hidden,
        "cost": cost,
        "user": user,
        "day": day,
    }


def _learned(formula, rows):
    model = si.LinearRegression(formula)
    model.learn_many(rows)
    return model


def coverage(streams):
    rng, table = np.random.default_rng(0), []
    for formula, term, users, strength in [
        ("y ~ x | user + day", "x", 30, 1.0),
        ("y ~ x | user + day", "x", 100, 1.0),
        ("y ~ x | user + day", "x", 1000, 1.0),
        ("y ~ x | user + day | price ~ cost", "price", 100, 1.0),
        ("y ~ x | user + day | price ~ cost", "price", 100, 0.02),
    ]:
        counts = []
        for _ in range(streams):
            snapshot = _learned(formula, _rows(rng, 3000, users, strength)).snapshot()
            pieces = snapshot.anderson_rubin().intervals if snapshot.first_stage else ()
            covers = snapshot[term].lower <= 0 <= snapshot[term].upper
            counts.append([covers, bool(snapshot.warnings), any(low <= 0 <= high for low, high in pieces)])
        covers, warns, robust = np.mean(counts, axis=0).tolist()
        row = {"formula": formula.replace("|", "\\|"), "users": users, "covers": covers, "warns": warns}
        table.append(
            row | ({"first stage": strength, "Anderson-Rubin covers": robust} if term == "price" else {})
        )
    report("panels-coverage", f"95% intervals, over {streams:,} streams of 3,000 rows", table)

    wrong = 0
    for _ in range(streams // 4):
        rows, model = _rows(rng, 20_000, 2000), si.LinearRegression("y ~ arm | user + day")
        for start in range(0, 20_000, 1000):
            model.learn_many({name: column[start : start + 1000] for name, column in rows.items()})
            if not (effect := model.snapshot(anytime=True)["arm"]).lower <= 0 <= effect.upper:
                wrong += 1
                break
    title = "A/A tests within users, with an anytime look after each 1,000 of 20,000 rows"
    report("panels-anytime", title, [{"streams": streams // 4, "ever significant": wrong}])
