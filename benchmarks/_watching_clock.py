"""Forgetting by the clock beside the weighted batch fit, on traffic whose rate varies 100 times."""

import numpy as np
import statsmodels.api as sm
import statsmodels.formula.api as smf

import streaminfer as si
from benchmarks._measure import distance, report
from tests.test_clock import YEAR_9999, learned, traffic, weights
from tests.watching.reference import of_classifier

CASES = {
    "in order": (0, []),
    "10 minutes late": (600, []),
    "late, and 4 wild times": (600, [0, 9000, 30_000, -1]),
}


def clock(count=60_000):
    lines = []
    for case, (late, wild) in CASES.items():
        rows = traffic(count, late=late).assign(p=lambda rows: 1 / (1 + np.exp(-rows.x / 2)))
        sane = rows.drop(rows.index[wild])
        rows.loc[rows.index[wild], "ts"] = np.resize([YEAR_9999, 0.0], len(wild))
        line, w = {"rows": case}, weights(sane)
        for name, kind, formula, family in (
            ("linear", si.LinearRegression, "y ~ x + g", sm.families.Gaussian()),
            ("logistic", si.LogisticRegression, "event ~ x + g", sm.families.Binomial()),
        ):
            snap = learned(rows, kind, formula).snapshot()
            batch = smf.glm(formula, sane, family=family, var_weights=w).fit()
            line[name] = distance(snap.estimate, batch.params[list(snap.terms)], snap.std_error)
        watch = si.ModelMonitor("event", "p", time="ts", half_life="30m")
        watch.learn_many(rows)
        snap, batch = watch.snapshot(), of_classifier(sane.event, sane.p.to_numpy(), w=w)
        lines.append(line | {"monitor": distance(snap.estimate, list(batch.values()), snap.std_error)})
    report("watching-clock", "The largest gap from the weighted batch fit, in standard errors", lines)
