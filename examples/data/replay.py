"""Plays the flights as a live stream of JSON lines: in time order, with a year taking about a minute."""

import csv
import json
import os
import sys
import time
from pathlib import Path

NUMBERS = ("month", "day", "hour", "distance", "air_time", "dep_delay", "arr_delay")

with Path(__file__).with_name("flights.csv").open(newline="") as file:
    flights = [
        row | {name: int(row[name]) if row[name] else None for name in NUMBERS}
        for row in csv.DictReader(file)
    ]
for flight in flights:
    flight["time"] = "2013-{month:02}-{day:02}T{hour:02}:00".format_map(flight)

try:
    for flight in sorted(flights, key=lambda flight: flight["time"]):
        print(json.dumps(flight), flush=True)
        time.sleep(0.003)
except (BrokenPipeError, KeyboardInterrupt):
    # The reader has gone. Python would complain of it again on its way out.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
