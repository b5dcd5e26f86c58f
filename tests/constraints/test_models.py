import pickle

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import NonlinearConstraint

import streaminfer as si
from streaminfer.errors import CallableError, UnknownTermError
from tests.constraints import batch, streams

METHODS = ("prox-newton", "dual-averaging", "riemannian")


def codes(snapshot):
    return [warning.code for warning in snapshot.warnings]


@pytest.mark.parametrize("case", batch.CASES, ids=lambda case: f"{case.model}-{case.constraints}")
def test_real_tables_agree_with_the_batch_fit(case):
    snapshot, gap, ratios = case.compare(case.data(12_000))
    assert gap < 0.25
    assert np.abs(ratios - 1).max() < 0.1
    # Every bound is firmly active or far away, so none earns a warning.
    assert codes(snapshot) == []


@pytest.mark.parametrize("model", streams.MODELS)
@pytest.mark.parametrize("constraint", ["x0 + x1 = 0", "x0 >= 1", "x0**2 + x1**2 = 0.2"])
def test_a_constraint_given_twice_changes_nothing(model, constraint):
    x, y = streams.draw(model, np.random.default_rng(0), 200 if model == "MEstimator" else 4500)
    once, twice = (streams.learned(model, x, y, constraints=[constraint] * k).snapshot() for k in (1, 2))
    assert once.feasibility < 1e-9
    assert [row.active for row in twice.constraints] == [True, True]
    np.testing.assert_allclose(twice.estimate, once.estimate, atol=1e-8)
    np.testing.assert_allclose(twice.std_error, once.std_error, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "method"),
    [*((model, METHODS[0]) for model in streams.MODELS), ("Poisson", METHODS[1]), ("MEstimator", METHODS[2])],
)
def test_a_contradiction_is_named_and_gives_no_interval(model, method):
    x, y = streams.draw(model, np.random.default_rng(0), 300 if model == "MEstimator" else 4500)
    constraints = ["x0 + x1 = 1", "x0 <= 0", "Intercept >= -9", "x1 <= 0.5"]
    snapshot = streams.learned(model, x, y, constraints=constraints, method=method).snapshot()
    (warning,) = snapshot.warnings
    assert warning.code == "infeasible"
    assert "'x0 + x1 = 1', 'x0 <= 0', 'x1 <= 0.5'" in warning.message
    assert np.isnan(snapshot.lower).all()


def test_intervals_cover_near_a_bound():
    covered, warned = streams.near_bound("Linear", (0, 1, 2), rows=400, runs=150)
    # Three Monte Carlo errors below 95%.
    assert covered.min() > 0.95 - 3 * (0.05 * 0.95 / 150) ** 0.5
    assert warned.min() > 0.93


def test_a_handful_of_rows_cannot_pin_a_term_to_its_bound():
    model = si.LinearRegression("y ~ 1", constraints="Intercept >= 0")
    model.learn_many(pd.DataFrame({"y": [-1.0, -1.1, -0.9]}))
    assert model.snapshot()["Intercept"].upper > 0


def test_a_custom_loss_agrees_with_the_regression():
    x, y = streams.draw("Linear", np.random.default_rng(0), 3000)
    constraints = ["x0**2 + x1**2 <= 0.04", "Intercept = x0"]
    custom, linear = (
        streams.learned(m, x, y, constraints=constraints).snapshot() for m in ("MEstimator", "Linear")
    )
    assert np.abs((custom.estimate - linear.estimate) / linear.std_error).max() < 0.01
    np.testing.assert_allclose(custom.std_error, linear.std_error, rtol=0.02)
    for ours, theirs in zip(custom.constraints, linear.constraints, strict=True):
        assert (ours.multiplier, ours.std_error) == pytest.approx(
            (theirs.multiplier, theirs.std_error), rel=0.02
        )


@pytest.mark.parametrize("method", METHODS)
def test_a_level_may_come_late_and_change_the_reference(method, flights):
    rows = flights.dropna(subset="arr_delay").sample(14_000, random_state=0)
    early = rows[:6000].query("origin != 'EWR'")
    model = si.LinearRegression(batch.DELAY, method=method, constraints="origin[T.JFK] = 1")
    model.learn_many(early)
    assert codes(model.snapshot()) == ["constraint-waiting"]
    model.learn_many(rows[6000:])
    snapshot = model.snapshot()
    names, estimate, error = batch.Case("Linear", "", batch.DELAY, "origin[T.JFK] = 1").batch(
        pd.concat([early, rows[6000:]])
    )
    assert snapshot["origin[T.JFK]"].estimate == pytest.approx(1)
    assert (np.abs([snapshot[name].estimate for name in names] - estimate) <= 0.5 * error + 1e-9).all()


def test_a_misspelt_name_is_refused_and_nothing_is_learned():
    model = si.LinearRegression("y ~ distance", constraints="distanse >= 0")
    with pytest.raises(UnknownTermError, match="Did you mean 'distance'"):
        model.learn_one({"y": 1.0, "distance": 2.0})
    assert model.n == 0


@pytest.mark.parametrize("method", METHODS)
def test_a_function_that_breaks_midway_loses_no_rows(method):
    broken = False

    def ball(beta):
        if broken:
            raise RuntimeError("the service is down")
        return beta[1:] @ beta[1:]

    x, y = streams.draw("Linear", np.random.default_rng(0), 4200)
    model = streams.learned(
        "Linear", x[:100], y[:100], method=method, constraints=NonlinearConstraint(ball, 0.1, 0.1)
    )
    broken = True
    model.learn_many(x[100:], y[100:])
    with pytest.raises(CallableError, match="the service is down"):
        model.snapshot()
    broken = False
    expected = streams.learned("Linear", x, y, constraints="x0**2 + x1**2 = 0.1").snapshot()
    assert np.abs((model.snapshot().estimate - expected.estimate) / expected.std_error).max() < 0.1


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("model", "rows"), [("Logistic", 2500), ("MEstimator", 400)])
def test_cuts_snapshots_and_checkpoints_change_nothing(method, model, rows, tmp_path):
    x, y = streams.draw(model, np.random.default_rng(0), rows)
    settings = {"method": method, "constraints": ["x0 >= 0.5", "x0 + x1 <= 3"]}
    whole, cut = streams.learned(model, x, y, **settings).snapshot(), rows * 3 // 4
    parted = streams.learned(model, x[:cut], y[:cut], **settings)
    parted.snapshot()
    parted.save(tmp_path / "model")
    if model == "MEstimator":
        parted = si.load(tmp_path / "model", loss=streams.SQUARES)
        parted.learn_many(np.column_stack([np.ones(rows), x, y])[cut:])
    else:
        parted = pickle.loads(pickle.dumps(si.load(tmp_path / "model")))
        parted.learn_many(x[cut:], y[cut:])
    np.testing.assert_allclose(parted.snapshot().estimate, whole.estimate, atol=1e-9)
    np.testing.assert_allclose(parted.snapshot().std_error, whole.std_error, atol=1e-9)
