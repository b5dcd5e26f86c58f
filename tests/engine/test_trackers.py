"""Under every method a prediction costs a step, follows the snapshot, and ignores when others were taken."""

import functools

import numpy as np
import pandas as pd
import pytest

import streaminfer as si
from streaminfer.methods import DualAveraging, MeritSQP, ProxPR, ProxRM, StoSQP

LINE, CIRCLE, BOUND = "a + b = 1", "a**2 + b**2 = 0.52", "a <= 0.5"
POINT = {"a": 1.0, "b": -1.5, "base": 0.0, "g": "q"}
# Rows at which to look: around the ends of blocks, of the burn-in and of an epoch, and at the late level.
LONG, SHORT = (45, 1010, 4010, 4520, 5010, 5215), (20, 70)
SAME = 1e-6
# The method, its constraints, where to look, and how many standard errors from the snapshot it may be.
CASES = {
    "proxrm": ("proxrm", None, LONG, 0.1),
    "proxpr": ("proxpr", None, LONG, 0.1),
    "proxpr with a burn-in": (ProxPR(burn_in=4500), None, LONG, 0.1),
    "published proxrm": (ProxRM(precondition=False), None, LONG, SAME),
    "published proxpr": (ProxPR(precondition=False), None, (45, 260, *LONG[2:]), SAME),
    "stosqp": ("stosqp", LINE, LONG, 0.1),
    "stosqp, last": (StoSQP(output="last"), LINE, LONG, 0.1),
    "stosqp, curved": ("stosqp", CIRCLE, LONG[1:], 0.2),
    "published stosqp": (StoSQP(safeguards=False), LINE, LONG[1:], 1.0),
    "published stosqp, last": (StoSQP(output="last", sketch_steps=30, safeguards=False), LINE, LONG, SAME),
    "published merit-sqp": (MeritSQP(output="last", safeguards=False), CIRCLE, SHORT, SAME),
    "dual-averaging": ("dual-averaging", BOUND, LONG[1:], 0.5),
    "published dual-averaging": (DualAveraging(precondition=False), "a <= -1", SHORT, SAME),
}


@functools.cache
def table():
    """With weights, some of them zero, an offset, and a level that first comes at row 5,200."""
    rng, count = np.random.default_rng(0), 5300
    frame = pd.DataFrame(rng.normal(size=(count, 3)), columns=["a", "b", "base"])
    frame["w"] = rng.uniform(0.5, 2.0, count) * (rng.random(count) > 0.02)
    frame["g"] = np.where((frame.index >= 5200) & (frame.index % 2 == 0), "r", rng.choice(["p", "q"], count))
    eta = 0.3 + 0.6 * frame.a + 0.4 * frame.b + frame.base + 0.5 * (frame.g == "r")
    return frame.assign(y=eta + rng.normal(size=count), event=1.0 * (eta + rng.logistic(size=count) > 0))


def predicted(model, point=POINT):
    return (
        model.predict_proba_one(point)[1] if hasattr(model, "predict_proba_one") else model.predict_one(point)
    )


@pytest.mark.parametrize(
    ("name", "target"),
    [
        *((name, "y") for name in CASES),
        *((name, "event") for name in ("proxpr", "published proxpr", "stosqp")),
    ],
)
def test_predictions_follow_the_snapshot_whenever_they_are_taken(name, target):
    method, constraints, looks, allowed = CASES[name]
    kind = si.LinearRegression if target == "y" else si.LogisticRegression
    eager, lazy = (
        kind(f"{target} ~ a + b + g + offset(base)", method=method, constraints=constraints, weights="w")
        for _ in range(2)
    )
    for done, n in zip((0, *looks), looks, strict=False):
        eager.learn_many(table()[done : n - 18])
        for row in table()[n - 18 : n].to_dict("records"):
            predicted(eager)
            eager.learn_one(row)
        lazy.learn_many(table()[done:n])
        expected = lazy.snapshot().predict(POINT)
        unit = expected.std_error if 0 < expected.std_error < np.inf else n**-0.5
        assert predicted(eager) == pytest.approx(predicted(lazy), abs=SAME * unit)
        assert predicted(lazy) == pytest.approx(expected.estimate, abs=allowed * unit)


@pytest.mark.parametrize("name", CASES)
def test_a_row_between_two_predictions_takes_no_new_solve(name):
    method, constraints, looks, _ = CASES[name]
    model, n = si.LinearRegression("y ~ a + b", method=method, constraints=constraints), looks[-1]
    model.learn_many(table()[:n])
    values, predictor = [predicted(model)], model._core.predictor
    for row in table()[n : n + 10].to_dict("records"):
        model.learn_one(row)
        values.append(predicted(model))
    assert model._core.predictor is predictor and len(set(values)) == 11


@pytest.mark.parametrize("method", ["proxpr", "proxrm", "stosqp"])
def test_a_column_that_was_all_zeros_is_learned_at_once(method):
    frame = table()[:4300].assign(late=lambda f: f.base * (f.index >= 4200)).eval("y = y - base + 3 * late")
    eager, lazy = (si.LinearRegression("y ~ a + b + late", method=method) for _ in range(2))
    eager.learn_many(frame[:4190])
    for row in frame[4190:].to_dict("records"):
        eager.predict_one(row)
        eager.learn_one(row)
    lazy.learn_many(frame)
    expected = lazy.snapshot().predict(point := POINT | {"late": 1.0})
    assert eager.predict_one(point) == pytest.approx(lazy.predict_one(point), abs=SAME * expected.std_error)
    assert eager.predict_one(point) == pytest.approx(expected.estimate, abs=0.01 * expected.std_error)
