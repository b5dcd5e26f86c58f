"""Alarms on real tables in time order: how many ring, and how soon a lasting jump is named."""

import copy
import itertools
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.formula.api as smf

import streaminfer as si
from benchmarks._measure import report
from benchmarks._monitoring import autoregression
from benchmarks._real_series import DEVELOPED_ON, HELD_OUT


def regression(formula):
    return si.LinearRegression(f"y ~ {formula}", alarms=True), {"Intercept"}


def monitor(_):
    return si.ModelMonitor("y", "fitted", task="regression", alarms=True), {"bias", "mae"}


def delays(model, terms, rows, jump, starts):
    """The rows from each start of a jump to the first alarm that names one of `terms`, and the number of
    alarms without a jump. An alarm that would have rung anyway does not count."""
    forks, moved, step = [], rows.assign(y=rows.y + jump), max(len(rows) // 20, 2000)
    for last, start in itertools.pairwise([0, *starts, len(rows)]):
        model.learn_many(rows[last:start])
        forks.append(copy.deepcopy(model))
    anyway = {alarm.row for alarm in model.snapshot().alarms}

    def delay(fork, start):
        for first in range(start, len(rows), step):
            fork.learn_many(moved[first : first + step])
            for alarm in fork.snapshot().alarms:
                if alarm.row > start and alarm.row not in anyway and terms & set(alarm.terms):
                    return alarm.row - start
        return np.inf

    return np.array(list(map(delay, forks, starts))), len(anyway)


def real(streams):
    table = []
    for load in (*DEVELOPED_ON, *HELD_OUT):
        rows, formula = load()
        fit = smf.ols(f"y ~ {formula}", rows).fit()
        rows = rows.loc[fit.resid.index].assign(fitted=fit.fittedvalues).reset_index(drop=True)
        starts = np.random.default_rng(0).integers(len(rows) // 10, 4 * len(rows) // 5, streams // 10)
        line = {"series": load.__name__, "rows": len(rows), "allowed": len(rows) // 4000}
        for watcher in (regression, monitor):
            found, alarms = delays(*watcher(formula), rows, fit.resid.std(), sorted(starts))
            median = np.median(found)
            line[f"{watcher.__name__}: alarms"] = alarms
            line[f"{watcher.__name__}: delay"] = float(median) if np.isfinite(median) else "never"
            line[f"{watcher.__name__}: named"] = f"{np.isfinite(found).mean():.0%}"
        table.append(line)
    report("alarms-real", "Alarms on real series, and median rows to name a jump of one residual SD", table)


def _days(rng, rows, length):
    """Each day has a level of its own, with 0.4 times the rows' standard deviation."""
    return rng.normal(size=rows) + 0.4 * np.repeat(rng.normal(size=rows // length), length)


NOISES = {
    "independent": lambda rng, rows: rng.normal(size=rows),
    **{
        f"AR(1) at {phi}": lambda rng, rows, phi=phi: autoregression(rng, rows, phi)
        for phi in (0.8, 0.95, 0.99)
    },
    "days of 200 rows": partial(_days, length=200),
    "days of 1,000 rows": partial(_days, length=1000),
}


def dependent(streams, count=60_000):
    table = []
    for name, noise in NOISES.items():
        line = {"noise": name}
        for watcher in (regression, monitor):
            runs = []
            for k in range(streams // 5):
                rng = np.random.default_rng([8, k])
                x = rng.normal(size=count)
                rows = pd.DataFrame({"x": x, "fitted": x, "y": x + noise(rng, count)})
                runs.append(delays(*watcher("x"), rows, 1.0, [int(rng.integers(20_000, 40_000))]))
            alarms = np.array([alarms for _, alarms in runs])
            line[f"{watcher.__name__}: any alarm"] = f"{np.mean(alarms > 0):.0%}"
            line[f"{watcher.__name__}: alarms"] = alarms.mean()
            line[f"{watcher.__name__}: delay"] = np.median([found for found, _ in runs])
        table.append(line)
    report("alarms-dependent", f"{streams // 5} steady streams of {count:,} rows, and a jump of 1", table)


WAITS = {
    "none": lambda rng, rows: np.zeros(rows),
    "uniform": lambda rng, rows: rng.uniform(0, 6000, rows),
    "exponential": lambda rng, rows: rng.exponential(3000, rows),
}


def _alarms_of_late_labels(errors, waits):
    """The predictions made by each alarm. The log ends with the last prediction."""
    ids, nothing = np.arange(len(errors)), np.full(len(errors), np.nan)
    log = pd.DataFrame(
        {"id": np.tile(ids, 2), "p": np.append(0 * ids, nothing), "y": np.append(nothing, errors)}
    )
    log.index = np.append(ids, ids + waits + 0.5)
    watch = si.ModelMonitor("y", "p", id="id", task="regression", alarms=True)
    watch.learn_many(log.sort_index().loc[: len(ids)])
    return np.array([alarm.row for alarm in watch.snapshot().alarms])


def late(streams, steady=40_000, after=15_000):
    table = []
    for (phi, jump), (name, wait) in itertools.product([(0.0, 0.2), (0.97, 1.0)], WAITS.items()):
        runs = []
        for k in range(streams // 5):
            rng = np.random.default_rng([9, k])
            errors = autoregression(rng, steady + after, phi) + jump * (np.arange(steady + after) >= steady)
            runs.append(_alarms_of_late_labels(errors, wait(rng, len(errors))) - steady)
        line = {"correlation": phi, "jump": jump, "wait": name}
        line["any false alarm"] = sum(bool((rows <= 0).any()) for rows in runs)
        table.append(line | {"delay": np.median([min(rows[rows > 0], default=np.inf) for rows in runs])})
    report("alarms-late", f"{streams // 5} streams with late labels, steady for {steady:,} rows", table)
