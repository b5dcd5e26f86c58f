"""The fits whose results are recorded. Each case gives a dict of named parts, by public calls alone."""

import functools
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.csv

import streaminfer as si

FLIGHTS = Path(__file__).parents[2] / "examples" / "data" / "flights.csv"
FORMULAS = {
    "linear": "y ~ a + b + arm",
    "logistic": "event ~ a + b + arm",
    "poisson": "count ~ a + b + arm",
    "gamma": "amount ~ a + b + arm",
    "huber": "y ~ a + b + arm",
    "quantile": "y ~ a + b + arm",
}
METHODS = {
    "prox-newton": "ProxNewton",
    "proxrm": "ProxRM",
    "proxpr": "ProxPR",
    "stosqp": "StoSQP",
    "merit-sqp": "MeritSQP",
    "decomposed-sqp": "DecomposedSQP",
    "dual-averaging": "DualAveraging",
    "riemannian": "Riemannian",
}
ROW = {"a": 0.5, "b": -1.0, "arm": "v", "exposure": 1.5}
N = 12_000


@functools.cache
def rows():
    # NumPy promises that RandomState's draws never change; it does not promise so of Generator's.
    random = np.random.RandomState(0)
    a, b, noise = random.normal(size=(3, N)).round(6)
    arm = random.randint(2, size=N)
    exposure = random.uniform(0.5, 2, N).round(3)
    eta = 0.2 + 0.5 * a - 0.3 * b + 0.25 * arm
    return pd.DataFrame(
        {
            "a": a,
            "b": b,
            "arm": np.array(["u", "v"])[arm],
            "exposure": exposure,
            "y": eta + noise * (1 + 0.3 * arm),
            "shifted": eta + noise + a * (np.arange(N) >= N // 2),
            "event": (random.logistic(size=N) < eta).astype(int),
            "count": random.poisson(np.exp(eta)),
            "exposed": random.poisson(exposure * np.exp(eta)),
            "amount": (random.gamma(3, size=N) * np.exp(eta)).round(6),
        }
    )


def gradient(theta, z):
    return theta - z + 0.1 * (theta - z) ** 3


def hessian(theta, z):
    return np.diag(1 + 0.3 * (theta - z) ** 2)


LOSS = si.Loss(gradient, hessian)


def samples(count):
    return [1.0, 0.5, -0.5] + 0.5 * np.random.RandomState(1).normal(size=(count, 3))


def taught(model, data=None):
    model.learn_many(rows() if data is None else data)
    return model


def regression(kind, formula=None, **settings):
    return getattr(si, f"{kind.title()}Regression")(formula or FORMULAS[kind], **settings)


def parts(snap):
    found = {
        "terms": list(snap.terms),
        "rows": [snap.n, snap.skipped],
        "estimate": snap.estimate.tolist(),
        "std_error": snap.std_error.tolist(),
        "upper": snap.upper.tolist(),
        "warnings": sorted([warning.code, *warning.terms] for warning in snap.warnings),
    }
    if snap.effective_n != snap.n:
        found["effective_n"] = [snap.effective_n]
    if snap.constraints:
        found["active"] = [one.active for one in snap.constraints]
        found["multiplier"] = [one.multiplier for one in snap.constraints]
        found["multiplier_std_error"] = [one.std_error for one in snap.constraints]
    if snap.alarms:
        found["alarms"] = [[alarm.row, alarm.start, *alarm.terms] for alarm in snap.alarms]
    return found


def predicted(model, row=ROW, **look):
    snap = model.snapshot(**look)
    predict = getattr(model, "predict_proba_one", None)
    mean = snap.predict(row)
    return parts(snap) | {
        "prediction": [mean.estimate, predict(row)[1] if predict else model.predict_one(row)],
        "prediction_std_error": [mean.std_error] * 2,
    }


def fitted(kind, formula=None, count=N, **settings):
    return predicted(taught(regression(kind, formula, **settings), rows()[:count]))


def custom(method, count=600, loss=LOSS, **settings):
    model = si.MEstimator(loss, start=[0.8, 0.4, -0.2], method=method, **settings)
    return parts(taught(model, samples(count)).snapshot())


def flights(kind, formula):
    model = taught(regression(kind, formula), pyarrow.csv.read_csv(FLIGHTS))
    return predicted(model, {"dep_delay": 10, "distance": 1000, "hour": 7, "origin": "JFK"})


def merged(kind, **settings):
    first, second = (taught(regression(kind, **settings), part) for part in (rows()[:7000], rows()[7000:]))
    first.merge(second)
    return predicted(first)


def merged_custom():
    first, second = (
        taught(si.MEstimator(LOSS, start=[0.8, 0.4, -0.2]), part) for part in np.split(samples(5000), 2)
    )
    first.merge(second)
    return parts(first.snapshot())


def refined(kind):
    model = taught(regression(kind))
    model.refine(rows())
    return predicted(model)


def grouped(group):
    return parts(taught(si.Grouped(regression("logistic", "event ~ a + b"), by="arm")).snapshot()[group])


def row_by_row(kind):
    """Predict each row and then learn it. Every 500th prediction is kept."""
    model, kept = regression(kind), []
    for k, row in enumerate(rows()[:5000].to_dict("records"), 1):
        value = model.predict_proba_one(row)[1] if kind == "logistic" else model.predict_one(row)
        kept += [value] * (k % 500 == 0)
        model.learn_one(row)
    return predicted(model) | {"running_predictions": kept}


def hypotheses():
    snap = taught(regression("logistic")).snapshot(level=0.9)
    gap, test = snap.contrast("a + 2*b"), snap.wald_test(["a = 0.45", "b = -0.25"])
    return parts(snap) | {"wald_test": [test.statistic, test.p_value], "contrast": [gap.lower, gap.upper]}


CASES = {}


def case(name, function, *arguments, **settings):
    CASES[name] = functools.partial(function, *arguments, **settings)


for kind in FORMULAS:
    case(kind, fitted, kind)
for kind in ("linear", "logistic", "poisson"):
    case(f"{kind}-classical", fitted, kind, covariance="classical")
    case(f"{kind}-weights", fitted, kind, weights="exposure")
for kind in ("linear", "logistic"):
    case(f"{kind}-hac", fitted, kind, covariance="hac")
    case(f"{kind}-half-life", fitted, kind, half_life=2000)
    case(f"{kind}-equality", fitted, kind, constraints="a + b = 0.25")
    case(f"{kind}-inequalities", fitted, kind, constraints=["a <= 0.4", "b <= 0"])
    case(f"{kind}-merge", merged, kind)
    case(f"{kind}-row-by-row", row_by_row, kind)
for kind in ("logistic", "huber"):
    case(f"{kind}-refine", refined, kind)
for group in "uv":
    case(f"grouped-{group}", grouped, group)
case("linear-merge-hac", merged, "linear", covariance="hac")
case("linear-anytime", lambda: predicted(taught(regression("linear")), anytime=True))
case("linear-alarms", fitted, "linear", "shifted ~ a + b", alarms=True)
case("linear-collinear", fitted, "linear", "y ~ a + b + I(2 * b)")
case("logistic-hypotheses", hypotheses)
case("poisson-offset", fitted, "poisson", "exposed ~ a + b + offset(log(exposure))")
case("poisson-curved", fitted, "poisson", constraints="a**2 + b**2 = 0.36")
case("huber-threshold", fitted, "huber", threshold=2.0)
case("quantile-0.8", fitted, "quantile", quantile=0.8)
case("flights-linear", flights, "linear", "arr_delay ~ dep_delay + distance + origin")
case("flights-logistic", flights, "logistic", "I(arr_delay > 15) ~ hour + origin")

case("custom-prox-newton", custom, "prox-newton", 3000)
case("custom-no-hessian", custom, "prox-newton", loss=si.Loss(gradient))
case("custom-constrained", custom, "prox-newton", constraints="x0**2 + x1**2 = 1")
case("custom-half-life", custom, "prox-newton", 3000, half_life=1000)
case("custom-hac", custom, "prox-newton", 3000, covariance="hac")
case("custom-merge", merged_custom)

for name in ("proxrm", "proxpr"):
    published = getattr(si.methods, METHODS[name])(
        decay=0.6, precondition=False, burn_in=100, finite_step_correction=False
    )
    for kind in ("linear", "logistic", "quantile"):
        case(f"{name}-{kind}", fitted, kind, method=name)
    case(f"{name}-classical", fitted, "linear", method=name, covariance="classical")
    case(f"{name}-published", fitted, "linear", method=published)
    case(f"{name}-custom", custom, name, 3000)
    case(f"{name}-custom-published", custom, published)
for covariance in ("hac", "random-scaling"):
    case(f"proxpr-{covariance}", fitted, "linear", method="proxpr", covariance=covariance)

for name in ("stosqp", "merit-sqp", "decomposed-sqp"):
    published = getattr(si.methods, METHODS[name])(safeguards=False)
    for kind in ("linear", "logistic"):
        case(f"{name}-{kind}", fitted, kind, method=name, constraints="a + b = 0.25")
    case(f"{name}-custom", custom, name, constraints="x0**2 + x1**2 = 1")
    case(f"{name}-custom-published", custom, published, constraints="x0**2 + x1**2 = 1")
last = si.methods.StoSQP(output="last")
case("stosqp-last", fitted, "linear", method=last, constraints="a + b = 0.25")
case("stosqp-hac", fitted, "linear", method="stosqp", constraints="a + b = 0.25", covariance="hac")
case("stosqp-custom-last", custom, last, constraints="x0 + x1 = 1")
case("stosqp-custom-sketched", custom, si.methods.StoSQP(sketch_steps=20), constraints="x0 + x1 = 1")

for name in ("dual-averaging", "riemannian"):
    published = getattr(si.methods, METHODS[name])(precondition=False)
    for kind in ("linear", "logistic"):
        case(f"{name}-{kind}", fitted, kind, method=name, constraints=["a <= 0.4", "b <= 0"])
    case(
        f"{name}-published", fitted, "linear", count=600, method=published, constraints=["a <= 0.4", "b <= 0"]
    )
    case(f"{name}-custom", custom, name, 3000, constraints=["x0 <= 0.9", "x2 <= 0"])
    case(f"{name}-custom-published", custom, published, constraints=["x0 <= 0.9", "x2 <= 0"])
