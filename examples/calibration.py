"""Watch a deployed model's calibration through a change in the data.

A fraud model scores each payment (simulated here). Regressing the outcome on the score's log odds checks
it: a calibrated model has a slope of 1, and 0 for everything else. After 60,000 payments a new kind of
fraud starts on the app, which the model knows nothing about.

Writes calibration.html, and calibration.png if matplotlib is installed, to the working directory.
"""

import importlib.util

import numpy as np
import pyarrow as pa

import streaminfer as si

rng = np.random.default_rng(0)


def payments(count, new_fraud):
    log_odds = rng.normal(-2.5, 1.3, count)
    channel = rng.choice(["web", "app", "store"], count, p=[0.45, 0.35, 0.2])
    truth = log_odds + (0.8 if new_fraud else 0.0) * (channel == "app")
    return pa.table({"log_odds": log_odds, "channel": channel, "fraud": truth + rng.logistic(size=count) > 0})


def tell(alarm):
    print(f"Alarm at payment {alarm.row:,}: since about payment {alarm.start:,},")
    for term, change, error in zip(alarm.terms, alarm.changes, alarm.std_errors, strict=True):
        print(f"  {term} has moved by {change:+.2f} (standard error {error:.2f})")


model = si.LogisticRegression(
    "fraud ~ log_odds + channel",
    reference={"channel": "web"},
    half_life=6000,  # so that the estimates describe the present
    alarms=si.DriftAlarms(on_alarm=tell),
)
history = si.History()
while model.n < 100_000:
    model.learn_many(payments(500, new_fraud=model.n >= 60_000))
    history.add(model.snapshot())

snapshot = model.snapshot()
print(f"\n{snapshot}\n")
ratio = snapshot.odds_ratios()["channel[T.app]"]
print(
    f"On the app, the odds of fraud are now {ratio.lower:.1f} to {ratio.upper:.1f} times what the model says."
)

si.monitor.write_report("calibration.html", snapshot, history)
if importlib.util.find_spec("matplotlib"):
    history.plot().savefig("calibration.png", dpi=100)
