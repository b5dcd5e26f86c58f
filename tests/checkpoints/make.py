"""Save the checkpoints that later releases must go on opening: `python -m tests.checkpoints.make`.

Each is saved in mid-stream. `expected.json` holds its result then, and after the rest of the rows. Run this
only for a new format version: released files stay as they are.
"""

import json
import math
from pathlib import Path

import numpy as np

import streaminfer as si
from streaminfer._storage._container import VERSION

HERE = Path(__file__).parent
FORMULA = "y ~ a + b + kind"


def columns(start, stop):
    """Rows by arithmetic alone, since NumPy's random streams may change between its releases."""
    index = np.arange(start, stop, dtype=np.int64)

    def uniform(salt):
        value = index + salt
        for factor in (48_271, 69_621, 16_807):
            value = (value * value % 2_147_483_647 * factor + salt) % 2_147_483_647
        return value / 2_147_483_647

    a, b, noise = (math.sqrt(12) * (uniform(salt) - 0.5) for salt in (101, 200_003, 3_000_017))
    kind = (uniform(40_000_003) * 3).astype(int)
    y = 1 + 0.6 * a + 0.4 * b + 0.2 * kind + noise
    return {
        "a": a,
        "b": b,
        "kind": np.array(["p", "q", "r"])[kind],
        "y": y,
        "seconds": 1.7e9 + index + 30 * uniform(7),
        "jumpy": y + a * (index >= 4_000),
        "label": np.where(y > 1, "yes", "no"),
    }


def late_labels(start, stop):
    """A classifier's log: even rows are predictions, and odd rows the labels of those 201 rows before."""
    index, rows = np.arange(start, stop), columns(start, stop)
    predicts = index % 2 == 0
    return rows | {
        "id": np.where(predicts, index, index - 201),
        "p": np.where(predicts, 0.5 + rows["a"] / 4, np.nan),
        "q": np.where(predicts, 0.5 + rows["b"] / 4, np.nan),
        "y": np.where(predicts, np.nan, columns(start - 201, stop - 201)["y"] > 1),
    }


def with_counts(table):
    """With a target of three labels, of which the reference comes late, and two columns of counts."""
    y, late = table["y"], table["seconds"] > 1.7e9 + 4_500
    visits = np.floor(np.exp(y / 1.5))
    plan = np.where(y < 0.5, "pro", np.where((y > 2.5) & late, "basic", "team"))
    return table | {"plan": plan, "visits": visits, "views": visits + np.floor(4 + 2 * table["b"])}


def gradient(theta, z):
    return [theta[0] - z["y"], theta[1] - z["y"] ** 2]


def hessian(theta, z):
    return [[1.0, 0.0], [0.0, 1.0]]


def arguments(name):
    """What `load` must be given again."""
    return {"loss": si.Loss(gradient, hessian)} if name == "m-estimator" else {}


def rows_saved(name):
    """A few models go past the point where rows are folded into sums. The rest stay short, and so small."""
    long = "logistic", "hac", "alarms", "absorbed", "instruments", "experiment", "multinomial", "trials"
    return 6_300 if name in long else 1_300


def go_on(name, model):
    learn(name, model, rows_saved(name), 9_000 if rows_saved(name) > 5_000 else 3_000)


def learn(name, model, start, stop):
    if name == "m-estimator":
        model.learn_many([{"y": y} for y in columns(start // 10, stop // 10)["y"].tolist()])
    elif name == "late-labels":
        model.learn_many(late_labels(start, stop))
    else:
        model.learn_many(with_counts(columns(start, stop)))


MODELS = {
    "prox-newton": lambda: si.LinearRegression(FORMULA),
    "logistic": lambda: si.LogisticRegression("label ~ a + kind"),
    "multinomial": lambda: si.MultinomialRegression("plan ~ a + kind"),
    "negative-binomial": lambda: si.NegativeBinomialRegression("visits ~ a"),
    "tweedie": lambda: si.TweedieRegression("visits ~ a", power=1.3),
    "trials": lambda: si.LogisticRegression("visits ~ a", link="cloglog", trials="views"),
    "frequency": lambda: si.LinearRegression("y ~ a", frequency="visits"),
    "quantile": lambda: si.QuantileRegression("y ~ a", quantile=0.8),
    "hac": lambda: si.LinearRegression("y ~ a", covariance="hac"),
    "half-life": lambda: si.LinearRegression("y ~ a", half_life=2_000),
    "clock": lambda: si.LinearRegression("y ~ a", time="seconds", half_life="30m"),
    "proxrm": lambda: si.LinearRegression(FORMULA, method="proxrm"),
    "proxpr": lambda: si.LinearRegression(FORMULA, method=si.methods.ProxPR(decay=0.7)),
    "random-scaling": lambda: si.LinearRegression("y ~ a", method="proxpr", covariance="random-scaling"),
    **{
        method: lambda method=method: si.LinearRegression("y ~ a + b", method=method, constraints="a + b = 1")
        for method in ("stosqp", "merit-sqp", "decomposed-sqp")
    },
    "dual-averaging": lambda: si.LinearRegression(
        "y ~ a + b", method="dual-averaging", constraints="a <= 0.5"
    ),
    "riemannian": lambda: si.LinearRegression(
        "y ~ a + b", method="riemannian", constraints="a**2 + b**2 <= 0.3"
    ),
    "absorbed": lambda: si.LinearRegression("y ~ a | kind + label"),
    "instruments": lambda: si.LinearRegression("y ~ kind | jumpy ~ a"),
    "experiment": lambda: si.LinearRegression(
        "y ~ a + label", cluster="kind", lift="label", split={"label": {"no": 1, "yes": 1}}
    ),
    "marginal": lambda: si.LogisticRegression(
        "label ~ tanh(a) * kind + offset(b / 10)", marginal_effects=True
    ),
    "grouped": lambda: si.Grouped(si.LinearRegression("y ~ a"), by="label"),
    "alarms": lambda: si.LinearRegression("jumpy ~ a", alarms=si.DriftAlarms()),
    "monitor": lambda: si.ModelMonitor("y", "a", challenger="b", features=["kind", "b"], cluster="kind"),
    "late-labels": lambda: si.ModelMonitor(
        "y", "p", challenger="q", features=["kind"], id="id", time="seconds", half_life="30m", alarms=True
    ),
    "m-estimator": lambda: si.MEstimator(
        start=[0.0, 1.0], names=["mean", "mean_square"], **arguments("m-estimator")
    ),
}


def summary(model):
    result = model.snapshot()
    return {
        group: {
            "n": snapshot.n,
            "terms": list(snapshot.terms),
            "estimate": snapshot.estimate.tolist(),
            "std_error": snapshot.std_error.tolist(),
            "alarm_rows": [alarm.row for alarm in snapshot.alarms],
        }
        for group, snapshot in (result if isinstance(result, dict) else {"": result}).items()
    }


def make(name, folder):
    model = MODELS[name]()
    learn(name, model, 0, rows_saved(name))
    model.save(folder / f"{name}.ckpt")
    (folder / f".{name}.ckpt.lock").unlink(missing_ok=True)
    saved = summary(model)
    go_on(name, model)
    return {"saved": saved, "continued": summary(model)}


def main():
    folder = HERE / f"version-{VERSION}"
    folder.mkdir(exist_ok=True)
    expected = {name: make(name, folder) for name in MODELS}
    (folder / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    main()
