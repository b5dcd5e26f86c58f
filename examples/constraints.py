"""Put what you know about flight delays into the fit, and see what the data make of it.

The rows are 20,000 flights from New York in 2013 (nycflights13, CC0).
"""

from itertools import pairwise
from pathlib import Path

import pyarrow.csv

import streaminfer as si

flights = pyarrow.csv.read_csv(Path(__file__).parent / "data" / "flights.csv")

print("Does a minute lost at the gate cost exactly a minute on arrival, and is LaGuardia like Newark?\n")
model = si.LinearRegression(
    "arr_delay ~ dep_delay + distance + origin", constraints=["dep_delay = 1", "origin[T.LGA] = 0"]
)
model.learn_many(flights)
snapshot = model.snapshot()
print(snapshot, end="\n\n")
for row in snapshot.constraints:
    verdict = "the data pull against it" if row.p_value < 0.05 else "the data go along with it"
    print(f"{row.constraint}: {verdict} (p = {row.p_value:.2g})")

print("\nDelays build up over the day, so let each hour be no better than the one before.\n")
hours = {hour: f"C(hour)[T.{hour}]" for hour in range(5, 24)}
rising = [f"{earlier} <= {later}" for earlier, later in pairwise(hours.values())]
free = si.LinearRegression("dep_delay ~ C(hour)")
ordered = si.LinearRegression("dep_delay ~ C(hour)", constraints=rising)
for model in (free, ordered):
    model.learn_many(flights)
snapshots = free.snapshot(), ordered.snapshot()

print("hour  mean delay, free      mean delay, rising")
for hour in hours:
    means = (snapshot.predict({"hour": hour}) for snapshot in snapshots)
    print(f"{hour:4}", *(f"{m.estimate:5.1f} ({m.lower:4.1f} to {m.upper:4.1f})" for m in means), sep="  ")
for warning in snapshots[1].warnings:
    print(f"\n{warning.code}: {warning.message}")
