"""What makes a flight late? A linear and a logistic model over one file, read a batch at a time."""

from pathlib import Path

import streaminfer as si

FLIGHTS = Path(__file__).parent / "data" / "flights.csv"

delay = si.LinearRegression("arr_delay ~ dep_delay + distance + origin")
for snap in si.run(FLIGHTS, delay, every=5000):
    minute = snap["dep_delay"]
    print(
        f"after {snap.n:6,} flights, a minute lost at the gate costs {minute.lower:.3f} to {minute.upper:.3f}"
    )

print(snap)
print(snap.contrast("origin[T.JFK] - origin[T.LGA]"))
print(snap.wald_test(["origin[T.JFK] = 0", "origin[T.LGA] = 0"]))

late = si.LogisticRegression("I(arr_delay > 15) ~ hour + origin")
*_, snap = si.run(FLIGHTS, late)
print(snap.odds_ratios())
print(snap.predict({"hour": 19, "origin": "EWR"}))
