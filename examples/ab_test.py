"""Stop an A/B test as soon as the answer is in, with an interval that is still valid.

A shop tries a new checkout page on half of its visitors (simulated here). The test is planned for 40,000
visitors, but the team looks after every 1,000. Stopping when a plain 95% interval first excludes zero would
often crown a page that does nothing; an anytime interval allows for every look.
"""

import numpy as np
import pyarrow as pa

import streaminfer as si

PLANNED, LOOK = 40_000, 1000


def visitors(rng, count, lift):
    """About 10% of visitors buy. `lift` is what the new page adds to the log odds."""
    page = rng.choice(["old", "new"], count)
    device = rng.choice(["desktop", "phone"], count, p=[0.4, 0.6])
    log_odds = -1.9 - 0.5 * (device == "phone") + lift * (page == "new")
    return pa.table({"page": page, "device": device, "bought": log_odds + rng.logistic(size=count) > 0})


def experiment(rng, lift):
    """Yield the model after each look."""
    model = si.LogisticRegression("bought ~ page + device", reference={"page": "old"})
    while model.n < PLANNED:
        model.learn_many(visitors(rng, LOOK, lift))
        yield model


rng = np.random.default_rng(0)

print("The new page truly raises the odds of a sale by 20%.\n")
print("visitors  odds ratio  95% anytime interval")
for model in experiment(rng, lift=np.log(1.2)):
    ratio = model.snapshot(anytime=True).odds_ratios()["page[T.new]"]
    decided = ratio.lower > 1 or ratio.upper < 1
    print(f"{model.n:8,}  {ratio.estimate:10.2f}  {ratio.lower:.3f} to {ratio.upper:.3f}")
    if decided:
        print(f"\nStopped after {model.n:,} of {PLANNED:,} planned visitors (p = {ratio.p_value:.3f}).")
        print("A test that stops early tends to stop on a high estimate, so quote the interval.")
        break

tests, plain_winners, anytime_winners = 10, 0, 0
for _ in range(tests):
    plain = anytime = False
    for model in experiment(rng, lift=0.0):
        effect = model.snapshot(anytime=True)["page[T.new]"]
        anytime |= effect.p_value < 0.05
        plain |= abs(effect.estimate) > 1.96 * effect.std_error
    plain_winners += plain
    anytime_winners += anytime
print(f"\nIn {tests} more tests the two pages are the same. Looking as often, a false winner is declared")
print(f"{plain_winners} times by the plain interval, and {anytime_winners} times by the anytime one.")
