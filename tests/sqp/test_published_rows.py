"""`safeguards=False` on regressions: the same recursion as on `MEstimator`, checked against the batch fit."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import streaminfer as si

KINDS = [si.methods.StoSQP, si.methods.MeritSQP, si.methods.DecomposedSQP]
every_method = pytest.mark.parametrize("kind", KINDS)


def table(count, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.normal(size=(count, 3)), columns=["a", "b", "base"])
    frame["w"] = rng.uniform(0.5, 1.5, count)
    return frame.assign(y=0.3 + 0.6 * frame.a + 0.4 * frame.b + rng.normal(size=count))


def fitted(formula, frame, method, regression=si.LinearRegression, **options):
    model = regression(formula, method=method, **options)
    model.learn_many(frame)
    return model.snapshot()


def unconverged(snap):
    return {term for warning in snap.warnings if warning.code == "not-converged" for term in warning.terms}


@every_method
@pytest.mark.parametrize("constraint", ["a + b = 1", "a + b**2 = 0.76"])
def test_the_last_iterate_is_that_of_the_same_loss_as_callables(kind, constraint):
    frame = table(1300).eval("y = y + base")
    method = kind(output="last", safeguards=False)
    snap = fitted("y ~ a + b + offset(base) - 1", frame, method, constraints=constraint, weights="w")
    loss = si.Loss(
        gradient=lambda theta, z: z[3] * (z[:2] @ theta + z[2] - z[4]) * z[:2],
        hessian=lambda theta, z: z[3] * np.outer(z[:2], z[:2]),
    )
    custom = si.MEstimator(loss, [0.0, 0.0], names=["a", "b"], method=method, constraints=constraint)
    custom.learn_many(frame.to_numpy())
    np.testing.assert_allclose(snap.estimate, custom.snapshot().estimate, rtol=1e-9)


@every_method
def test_the_average_matches_the_batch_fit_with_the_constraint_substituted(kind):
    frame = table(4000)
    snap = fitted("y ~ a + b", frame, kind(safeguards=False), constraints="a + b = 1")
    batch = smf.ols("I(y - b) ~ I(a - b)", frame).fit(cov_type="HC0")
    assert not snap.warnings
    assert (np.abs(snap.estimate[:2] - batch.params) < 1.2 * batch.bse).all()
    assert (snap.std_error[:2] / batch.bse).between(0.99, 1.6).all()
    assert snap["a"].estimate + snap["b"].estimate == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize("kind", KINDS[1:])
def test_a_sphere_is_reached_though_zero_is_its_centre(kind):
    frame, options = table(2000), {"constraints": "a**2 + b**2 = 0.52"}
    snap = fitted("y ~ a + b", frame, kind(decay=0.6, safeguards=False), **options)
    batch = fitted("y ~ a + b", frame, "prox-newton", **options)
    assert not snap.warnings and snap.feasibility < 1e-12
    assert ((snap.lower < batch.estimate) & (batch.estimate < snap.upper)).all()
    assert snap.std_error.max() < 0.1


@pytest.mark.parametrize("kind", KINDS[1:])
def test_terms_that_unscaled_columns_hold_back_are_named_and_get_no_interval(kind):
    frame = table(2000).eval("a = 1000 * a").eval("y = y + 5")
    snap = fitted("y ~ a + b", frame, kind(safeguards=False))
    assert {"Intercept", "b"} <= unconverged(snap)
    assert not np.isfinite([snap["Intercept"].lower, snap["b"].upper]).any()


@pytest.mark.parametrize("output", ["average", "last"])
def test_an_iterate_that_overflows_is_named_and_the_state_stays_finite(output, tmp_path):
    frame = table(1500).assign(a=lambda f: 1e4 + 1e3 * f.a, y=lambda f: np.round(50 * np.exp(f.y / 3)))
    method = si.methods.StoSQP(output=output, safeguards=False)
    model = si.PoissonRegression("y ~ a + b", method=method)
    model.learn_many(frame)
    model.save(tmp_path / "model")
    snap = si.load(tmp_path / "model").snapshot()
    assert unconverged(snap) == set(snap.terms)
    assert np.isfinite(snap.estimate).all() and not np.isfinite(snap.lower).any()


def test_short_steps_do_not_make_the_last_iterate_more_precise_than_the_batch_fit():
    frame = table(1500).assign(y=lambda f: f.base)
    snap = fitted("y ~ a - 1", frame, si.methods.StoSQP(0.01, output="last", safeguards=False))
    assert snap["a"].std_error >= smf.ols("y ~ a - 1", frame).fit(cov_type="HC0").bse["a"]


@every_method
def test_cuts_snapshots_and_checkpoints_change_nothing_with_a_late_level(kind, tmp_path):
    frame = table(2600)
    frame["g"] = np.where((frame.index > 1200) & (frame.base > 0), "c", np.where(frame.w > 1, "a", "b"))
    method, options = kind(safeguards=False), {"constraints": "g[T.c] = 2 * g[T.b]"}
    cut = si.LinearRegression("y ~ a + g", method=method, **options)
    for first in range(0, len(frame), 700):
        cut.learn_many(frame[first : first + 700])
        cut.snapshot()
        cut.save(tmp_path / "model")
        cut = si.load(tmp_path / "model")
    snap, whole = cut.snapshot(), fitted("y ~ a + g", frame, method, **options)
    np.testing.assert_allclose(snap.estimate, whole.estimate, rtol=1e-9)
    np.testing.assert_allclose(snap.std_error, whole.std_error, rtol=1e-9)
    assert snap["g[T.c]"].estimate == pytest.approx(2 * snap["g[T.b]"].estimate)
