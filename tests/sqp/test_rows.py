"""The SQP methods on regressions, with raw columns and no tuning."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.optimize import minimize_scalar

import streaminfer as si

NAMES = ["stosqp", "merit-sqp", "decomposed-sqp"]
AIRPORTS = "origin[T.JFK] = origin[T.LGA]"


@pytest.fixture(scope="module")
def rows(flights):
    frame = flights.dropna(subset="arr_delay").sample(15_000, random_state=0).reset_index(drop=True)
    return frame.assign(late=1.0 * (frame.arr_delay > 15), away=1.0 * (frame.origin != "EWR"))


def fitted(kind, formula, frame, method="stosqp", **options):
    model = kind(formula, method=method, **options)
    model.learn_many(frame)
    return model.snapshot()


def codes(snap):
    return [warning.code for warning in snap.warnings]


def assert_near(snap, batch, renamed=None):
    """Within a batch standard error or so, which is the distance that averaging leaves at these sizes."""
    for term, estimate in batch.params.items():
        ours = snap[(renamed or {}).get(term, term)]
        assert abs(ours.estimate - estimate) < 1.2 * batch.bse[term]
        assert 0.9 < ours.std_error / batch.bse[term] < 1.6


@pytest.mark.parametrize("method", [*NAMES, si.methods.StoSQP(sketch_steps=20)], ids=[*NAMES, "sketched"])
@pytest.mark.parametrize(
    ("kind", "target", "family"),
    [
        (si.LinearRegression, "arr_delay", sm.families.Gaussian()),
        (si.LogisticRegression, "late", sm.families.Binomial()),
        (si.PoissonRegression, "air_time", sm.families.Poisson()),
        (si.GammaRegression, "air_time", sm.families.Gamma(sm.families.links.Log())),
    ],
)
def test_matches_the_batch_fit_with_the_constraint_substituted(rows, method, kind, target, family):
    snap = fitted(kind, f"{target} ~ hour + distance + origin", rows, method, constraints=AIRPORTS)
    batch = smf.glm(f"{target} ~ hour + distance + away", rows, family=family).fit(cov_type="HC0")
    assert_near(snap, batch, {"away": "origin[T.JFK]"})
    assert snap["origin[T.JFK]"].estimate == pytest.approx(snap["origin[T.LGA]"].estimate, rel=1e-9)
    assert "not-converged" not in codes(snap)


def test_robust_losses():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(500, 100, 12_000), "b": rng.exponential(0.01, 12_000)})
    frame["y"] = 5 + 2 * frame.a - frame.b + rng.standard_t(3, len(frame))
    rest = frame.assign(y=frame.y - frame.b, a=frame.a - frame.b)
    huber = fitted(si.HuberRegression, "y ~ a + b", frame, constraints="a + b = 1")
    assert_near(huber, smf.rlm("y ~ a", rest).fit())
    median = fitted(si.QuantileRegression, "y ~ a + b", frame, constraints="a + b = 1")
    assert_near(median, smf.quantreg("y ~ a", rest).fit())


def test_a_curved_constraint_matches_a_search_along_it():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"a": rng.normal(0, 30, 9000), "b": rng.normal(0, 3, 9000)})
    frame["y"] = 0.9 * frame.a + 1.2 * frame.b + rng.normal(0, 5, len(frame))
    snap = fitted(si.LinearRegression, "y ~ a + b - 1", frame, constraints="a**2 + b**2 = 1")
    best = minimize_scalar(
        lambda t: np.mean((frame.y - np.cos(t) * frame.a - np.sin(t) * frame.b) ** 2), (0, 1)
    ).x
    assert (np.abs(snap.estimate - [np.cos(best), np.sin(best)]) < snap.std_error).all()
    assert snap.std_error.max() < 0.01 and snap.feasibility < 1e-9


def test_weights_offsets_and_a_timestamp():
    rng = np.random.default_rng(0)
    count = 10_000
    frame = pd.DataFrame({"stamp": 1.7e9 + rng.uniform(0, 1e7, count), "w": rng.exponential(50, count)})
    frame = frame.assign(a=rng.normal(size=count), b=rng.normal(size=count), base=rng.normal(size=count))
    frame["y"] = rng.poisson(np.exp(frame.base + 5e-8 * (frame.stamp - 1.7e9) + 0.3 * (frame.a - frame.b)))
    formula = "y ~ stamp + a + b + offset(base)"
    snap = fitted(si.PoissonRegression, formula, frame, constraints="a + b = 0", weights="w")
    reduced = pd.DataFrame({"stamp": (frame.stamp - 1.7e9) / 1e7, "a": frame.a - frame.b, "one": 1.0})
    batch = sm.GLM(frame.y, reduced, sm.families.Poisson(), offset=frame.base, var_weights=frame.w).fit(
        cov_type="HC0"
    )
    for term, unit in (("stamp", 1e7), ("a", 1.0)):
        assert abs(snap[term].estimate * unit - batch.params[term]) < 1.2 * batch.bse[term]
        assert 0.9 < snap[term].std_error * unit / batch.bse[term] < 1.6


def test_a_constraint_may_name_a_level_that_comes_late():
    rng = np.random.default_rng(0)
    groups = np.concatenate([rng.choice(list("ab"), 9000), rng.choice(list("abcd"), 11_000)])
    effects = pd.Series(groups).map({"a": 0, "b": 100, "c": 200, "d": -5000})
    frame = pd.DataFrame({"g": groups, "y": effects + rng.normal(size=len(groups))})
    snap = fitted(si.LinearRegression, "y ~ g", frame, constraints="g[T.c] = 2 * g[T.b]")
    frame = frame.assign(b=1.0 * (groups == "b") + 2.0 * (groups == "c"), d=1.0 * (groups == "d"))
    assert_near(snap, smf.ols("y ~ b + d", frame).fit(cov_type="HC0"), {"b": "g[T.b]", "d": "g[T.d]"})


def test_collinear_columns_are_named_unless_a_constraint_separates_them(rows):
    frame, formula = rows.assign(copy=rows.distance), "arr_delay ~ hour + distance + copy"
    batch = smf.ols("arr_delay ~ hour + distance", frame).fit(cov_type="HC0")
    loose = fitted(si.LinearRegression, formula, frame)
    assert np.isnan(loose["copy"].std_error) and "unidentified" in codes(loose)
    assert abs(loose["hour"].estimate - batch.params["hour"]) < 1.2 * batch.bse["hour"]
    assert_near(fitted(si.LinearRegression, formula, frame, constraints="copy = 0"), batch)


@pytest.mark.parametrize("method", NAMES)
def test_repeated_and_contradictory_constraints(rows, method):
    formula = "late ~ hour + distance + origin"
    once, twice = (
        fitted(si.LogisticRegression, formula, rows, method, constraints=[AIRPORTS] * k) for k in (1, 2)
    )
    np.testing.assert_allclose(twice.estimate, once.estimate, rtol=1e-7)
    np.testing.assert_allclose(twice.std_error, once.std_error, rtol=1e-7)
    clash = fitted(si.LogisticRegression, formula, rows, method, constraints=[AIRPORTS, f"{AIRPORTS} + 1"])
    assert "infeasible" in codes(clash) and not np.isfinite(clash.lower).any()


def test_calls_snapshots_and_checkpoints_do_not_change_the_result(rows, tmp_path):
    def make():
        return si.LogisticRegression(
            "late ~ hour + origin", method=si.methods.StoSQP(sketch_steps=3), constraints=AIRPORTS
        )

    whole, cut = make(), make()
    whole.learn_many(rows)
    for first in range(0, len(rows), 2345):
        cut.learn_many(rows[first : first + 2345])
        cut.snapshot()
        cut.save(tmp_path / "model")
        cut = si.load(tmp_path / "model")
    np.testing.assert_allclose(cut.snapshot().estimate, whole.snapshot().estimate, rtol=1e-9)


def test_sorted_rows_give_a_warning_or_an_interval_that_holds_the_batch_fit(rows):
    snap = fitted(si.LinearRegression, "arr_delay ~ hour + distance", rows.sort_values("arr_delay"))
    batch = smf.ols("arr_delay ~ hour + distance", rows).fit().params.to_numpy()
    assert "not-converged" in codes(snap)
    assert ((snap.lower <= batch) & (batch <= snap.upper)).all()


@pytest.mark.parametrize(
    "method", ["stosqp", si.methods.StoSQP(output="last"), si.methods.StoSQP(1, 1, output="last")]
)
def test_errors_are_as_large_as_the_standard_errors_say(method):
    truth, squares = np.array([0.2, 0.8, -1.0, 3.0]), []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=(8000, 4)) * [1, 10, 100, 0.01]
        model = si.LinearRegression(intercept=False, method=method, constraints="x0 + x1 = 1")
        model.learn_many(x, x @ truth + (1 + np.abs(x[:, 0])) * rng.normal(size=len(x)))
        snap = model.snapshot()
        squares.append(np.mean(((snap.estimate - truth) / snap.std_error) ** 2))
    assert np.mean(squares) == pytest.approx(1, abs=3 * np.std(squares) / 60**0.5)


def test_outputs_without_a_theory_have_no_interval(rows):
    batch = smf.ols("arr_delay ~ hour", rows).fit()
    for method in (si.methods.MeritSQP(output="random"), si.methods.DecomposedSQP(0.001, 0, output="last")):
        snap = fitted(si.LinearRegression, "arr_delay ~ hour", rows, method)
        assert "no-interval" in codes(snap) and not np.isfinite(snap.lower).any()
        assert abs(snap["hour"].estimate - batch.params["hour"]) < 20 * batch.bse["hour"]
