"""Watch a deployed model beside a challenger, with labels that come a week late.

Two models are trained on New York's flights of January to March 2013, to say whether a flight will arrive
over 15 minutes late. They then predict the rest of the year. A flight's outcome is reported a week after it
leaves, and that of a cancelled flight never is.

Writes deployed_model.html to the working directory.
"""

from pathlib import Path

import numpy as np
import pyarrow.csv

import streaminfer as si

table = pyarrow.csv.read_csv(Path(__file__).parent / "data" / "flights.csv")
table = table.sort_by([(name, "ascending") for name in ("month", "day", "hour")])
flights = {name: table[name].to_numpy() for name in table.column_names}
days = (np.datetime64("2013-01") + (flights["month"] - 1)).astype("datetime64[D]") + (flights["day"] - 1)
flights["time"] = days + flights["hour"].astype("timedelta64[h]")
flights["late"] = np.where(np.isnan(flights["arr_delay"]), np.nan, flights["arr_delay"] > 15)
flights["flight"] = np.arange(len(days))


def rows(chosen, *columns):
    return {name: flights[name][chosen] for name in columns}


deployed_on, week = np.datetime64("2013-04-01"), np.timedelta64(7, "D")
for name, formula in (("current", "late ~ origin + distance"), ("challenger", "late ~ origin + hour")):
    model = si.LogisticRegression(formula)
    model.learn_many(rows(days < deployed_on, "late", "origin", "distance", "hour"))
    flights[name] = model.predict_proba_many(flights)[:, 1]


def tell(alarm):
    print(f"Alarm on {alarm.time[:10]}: since about {alarm.start_time[:10]},")
    print(f"  {alarm.terms[0]} has moved by {alarm.changes[0]:+.3f}")


watch = si.ModelMonitor(
    label="late",
    prediction="current",
    challenger="challenger",
    features=["distance", "origin"],
    id="flight",
    time="time",
    max_wait="30d",
    threshold=0.25,
    covariance="hac",  # one day's flights share its weather
    alarms=si.DriftAlarms(on_alarm=tell),
)
history = si.History()
for monday in np.arange(deployed_on, days[-1], week):
    this_week = (days >= monday) & (days < monday + week)
    last_week = (days >= max(monday - week, deployed_on)) & (days < monday)
    watch.learn_many(rows(this_week, "flight", "time", "current", "challenger", "distance", "origin"))
    watch.learn_many(rows(last_week & ~np.isnan(flights["late"]), "flight", "late"))
    history.add(watch.snapshot())

snapshot = watch.snapshot()
print(f"\n{snapshot}\n")
gain = snapshot["auc[challenger - current]"]
print(f"The challenger's AUC is higher by {gain.lower:.3f} to {gain.upper:.3f}.")
si.monitor.write_report("deployed_model.html", snapshot, history)
