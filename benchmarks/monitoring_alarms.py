"""Drift alarms: delay, false alarms and cost, beside river's ADWIN and Page-Hinkley.

Run as `python -m benchmarks.monitoring_alarms [real] [dependent] [late] [jump] [models] [flights] [cost]`.
"""

import argparse
import copy
import time
from functools import partial

import numpy as np
import pandas as pd
from river import drift
from threadpoolctl import threadpool_limits

import streaminfer as si
from benchmarks._alarms_in_time import dependent, late, real
from benchmarks._measure import report, simulate
from benchmarks._monitoring import KINDS, raw_stream, share

FEATURES, JUMP, AFTER = 5, 0.2, 10_000
PEERS = {"ADWIN": drift.ADWIN, "Page-Hinkley": drift.PageHinkley}


def draw(rng, rows):
    """Columns and residuals. The peers get the true residuals, which is the best that they could have."""
    return rng.normal(size=(rows, FEATURES)), rng.normal(size=rows)


def detections(detector, residuals):
    rows = []
    for row, residual in enumerate(residuals.tolist(), 1):
        detector.update(residual)
        if detector.drift_detected:
            rows.append(row)
    return rows


def one_stream(rng, quiet, peers):
    """For each detector: its alarms in the quiet rows, and its delay after each kind of jump."""
    X, noise = draw(rng, quiet + int(rng.integers(500)))
    model = si.LinearRegression(alarms=True)
    model.learn_many(X, X.sum(axis=1) + noise)
    detectors = {name: kind() for name, kind in peers.items()}
    results = {name: [len(detections(detector, noise))] for name, detector in detectors.items()}
    results["DriftAlarms"] = [len(model.snapshot().alarms)]
    X, noise = draw(rng, AFTER)
    for term, shift in (("x0", JUMP * X[:, 0]), ("Intercept", JUMP)):
        moved = copy.deepcopy(model)
        moved.learn_many(X, X.sum(axis=1) + noise + shift)
        named = [a.row - model.n for a in moved.snapshot().alarms if a.row > model.n and term in a.terms]
        results["DriftAlarms"].append(min(named, default=np.inf))
        for name, detector in detectors.items():
            results[name].append(min(detections(copy.deepcopy(detector), noise + shift), default=np.inf))
    return results


def jump(streams):
    table = []
    for quiet in (5000, 1_000_000):
        # The peers take several times as long, and a few streams settle their figures.
        with_peers = streams if quiet < 100_000 else max(1, streams // 10)
        runs = [
            one_stream(np.random.default_rng([5, quiet, k]), quiet, PEERS if k < with_peers else {})
            for k in range(streams)
        ]
        for name in ("DriftAlarms", *PEERS):
            false, slope, intercept = np.array([run[name] for run in runs if name in run]).T
            table.append(
                {
                    "quiet rows": quiet,
                    "detector": name,
                    "streams": len(false),
                    "any false alarm": share(false > 0),
                }
                | {
                    "false alarms a stream": false.mean(),
                    "slope": _median(slope),
                    "intercept": _median(intercept),
                }
                | {"slope within 2,500": share(slope <= 2500)}
            )
    report(
        "alarms",
        f"Median rows from a jump of {JUMP} noise deviations to an alarm (ours must name the term)",
        table,
    )


def _median(delays):
    median = np.median(delays)
    return float(median) if np.isfinite(median) else f"over {AFTER:,}"


def models(streams):
    table, at = [], 30_123
    for kind in KINDS:
        false, found = [], []
        for k in range(streams // 2):
            model, rows = raw_stream(kind, np.random.default_rng([6, k]), 40_000, jump=1.0, at=at)
            model.learn_many(rows)
            alarms = model.snapshot().alarms
            false.append(any(alarm.row <= at for alarm in alarms))
            found += [alarm for alarm in alarms if alarm.row > at and "x" in alarm.terms][:1]
        row = {"model": kind, "any false alarm": share(false), "x named": f"{len(found) / len(false):.0%}"}
        if found:
            row["delay"] = np.median([alarm.row - at for alarm in found])
            row["size"] = np.median([alarm.changes[alarm.terms.index("x")] for alarm in found])
            row["start off by"] = np.median([abs(alarm.start - at - 1) for alarm in found])
        table.append(row)
    report(
        "alarms-models",
        f"{streams // 2} raw streams each; the slope of x jumps by 1 after {at:,} rows",
        table,
    )


def flights(streams):
    import pyarrow as pa

    from tests import tables

    frame = tables.flights()[["arr_delay", "dep_delay", "distance", "air_time", "origin", "carrier"]].dropna()
    rows = pa.Table.from_pandas(frame.assign(late=frame.arr_delay > 15), preserve_index=False)
    terms, table = "dep_delay + distance + origin + carrier", []
    for model in (
        si.LinearRegression(f"arr_delay ~ {terms}", alarms=True),
        si.LogisticRegression(f"late ~ {terms}", alarms=True),
        si.GammaRegression(f"air_time ~ {terms}", alarms=True),
        si.QuantileRegression(f"arr_delay ~ {terms}", alarms=True),
    ):
        alarmed = []
        for k in range(max(1, streams // 10)):
            fresh = copy.deepcopy(model)
            fresh.learn_many(rows.take(np.random.default_rng([7, k]).permutation(len(rows))[:100_000]))
            alarmed.append(bool(fresh.snapshot().alarms))
        table.append({"model": type(model).__name__, "streams": len(alarmed), "with an alarm": sum(alarmed)})
    report("alarms-flights", f"100,000 shuffled flights, ~ {terms}", table)


def cost(_):
    table = []
    rows, rng = 1_000_000, np.random.default_rng(0)
    X, y = simulate(rows, logistic=False)
    levels = {name: pd.Categorical(rng.integers(count, size=rows)) for name, count in (("g", 16), ("h", 3))}
    frame = pd.DataFrame({"y": y, "a": X[:, 0], "b": X[:, 1], **levels})
    for work, kind, data in (
        ("linear, 20 numbers", si.LinearRegression, (X, y)),
        ("logistic, 20 numbers", si.LogisticRegression, simulate(rows, logistic=True)),
        ("linear, with categories", partial(si.LinearRegression, "y ~ a + b + C(g) + C(h)"), (frame,)),
    ):
        row = {"work": work}
        for name, alarms in (("plain", None), ("alarms", True)):
            row[name] = _nanoseconds(rows, lambda: kind(alarms=alarms).learn_many(*data))  # noqa: B023
        table.append(row)
    residuals = np.random.default_rng(0).normal(size=300_000)
    for name, peer in PEERS.items():
        spent = _nanoseconds(len(residuals), lambda: detections(peer(), residuals))  # noqa: B023
        table.append({"work": f"{name}.update", "alarms": spent})
    report("alarms-cost", "Processor nanoseconds a row", table)


def _nanoseconds(rows, work):
    times = []
    for _ in range(3):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return 1e9 * min(times) / rows


def main():
    parts = {
        "real": real,
        "dependent": dependent,
        "late": late,
        "jump": jump,
        "models": models,
        "flights": flights,
        "cost": cost,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="|".join(parts))
    parser.add_argument("--streams", type=int, default=200)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        for name in arguments.parts or parts:
            parts[name](arguments.streams)


if __name__ == "__main__":
    main()
