"""Custom losses: the checks on the callables, and the default method on them."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter
from scipy.special import expit

import streaminfer as si
from streaminfer.errors import CallableError, CheckpointError, ConfigurationError, DataError, MergeError
from tests.warned import warned


def logistic_gradient(theta, z):
    return (expit(z[0] @ theta) - z[1]) * z[0]


def logistic_hessian(theta, z):
    chance = expit(z[0] @ theta)
    return chance * (1 - chance) * z[0] * z[0][:, None]


LOGISTIC = si.Loss(logistic_gradient, logistic_hessian)
MEAN = si.Loss(lambda theta, z: theta - z, lambda theta, z: np.eye(len(theta)))


def fitted(loss, start, samples, **settings):
    model = si.MEstimator(loss, start, **settings)
    model.learn_many(samples)
    return model


def codes(snapshot):
    return {warning.code for warning in snapshot.warnings}


def events(rows, late=0):
    """Raw columns. The last is zero for the first `late` rows."""
    rng = np.random.default_rng(0)
    x = np.c_[
        np.ones(rows), rng.normal(1000, 300, rows), (rng.random(rows) < 0.3) & (np.arange(rows) >= late)
    ]
    return x, 1.0 * (rng.random(rows) < expit(x @ [-3, 0.002, 2]))


def assert_near(snapshot, x, y, distance, spread, kind="HC0"):
    batch = sm.Logit(y, x).fit(cov_type=kind, disp=False)
    assert np.abs((snapshot.estimate - batch.params) / batch.bse).max() < distance
    np.testing.assert_allclose(snapshot.std_error, batch.bse, rtol=spread)
    assert not snapshot.warnings


@pytest.mark.parametrize("loss", [LOGISTIC, si.Loss(logistic_gradient)])
def test_a_short_stream_gives_the_batch_fit(loss):
    x, y = events(200)
    assert_near(fitted(loss, np.zeros(3), zip(x, y, strict=True)).snapshot(), x, y, 1e-5, 1e-5)


def test_the_classical_covariance_is_the_inverse_hessian():
    x, y = events(200)
    model = fitted(LOGISTIC, np.zeros(3), zip(x, y, strict=True), covariance="classical")
    assert_near(model.snapshot(), x, y, 1e-5, 1e-5, "nonrobust")


@pytest.mark.parametrize("method", ["prox-newton", "proxpr"])
def test_a_long_stream_with_a_late_column_is_near_the_batch_fit(method):
    x, y = events(5_000, late=2_500)
    model = fitted(LOGISTIC, np.zeros(3), zip(x, y, strict=True), method=method)
    assert_near(model.snapshot(), x, y, 0.25, 0.05)


@pytest.mark.parametrize("cut", [100, 2_200])
def test_merging_is_near_the_batch_fit(cut):
    x, y = events(4_500)
    samples = list(zip(x, y, strict=True))
    left, right = (fitted(LOGISTIC, np.zeros(3), part) for part in (samples[:cut], samples[cut:]))
    both = left.merge(right)
    assert (left.n, both.n) == (cut, 4_500)
    assert_near(both.snapshot(), x, y, 0.25, 0.05)


def test_models_that_differ_are_not_merged():
    with pytest.raises(MergeError, match="loss"):
        si.MEstimator(LOGISTIC, [0.0]).merge(si.MEstimator(MEAN, [0.0]))
    with pytest.raises(MergeError, match="names"):
        si.MEstimator(MEAN, [0.0]).merge(si.MEstimator(MEAN, [0.0, 0.0]))
    with pytest.raises(MergeError, match="prox-newton"):
        si.MEstimator(MEAN, [0.0], method="proxpr").merge(si.MEstimator(MEAN, [0.0], method="proxpr"))


def test_differences_adapt_to_large_units_and_small_domains():
    z = (np.array([1.0, 1.7e9]), 1.0)
    theta = np.array([0.1, 1e-10])
    np.testing.assert_allclose(
        si.Loss(logistic_gradient).hessian(theta, z), logistic_hessian(theta, z), rtol=1e-4
    )
    assert si.Loss(lambda t, z: np.log(t)).hessian([1e-8], None)[0, 0] == pytest.approx(1e8, rel=1e-4)


def test_a_loss_that_is_not_convex_is_minimised_from_afar():
    cauchy = si.Loss(lambda theta, z: 2 * (theta - z) / (1 + (theta - z) ** 2))
    snapshot = fitted(cauchy, 0.0, 50 + np.random.default_rng(0).standard_cauchy(200)).snapshot()
    assert snapshot.std_error[0] == pytest.approx(np.sqrt(2 / 200), rel=0.3)
    assert abs(snapshot.estimate[0] - 50) < 4 * snapshot.std_error[0]


def test_separated_and_collinear_parameters_get_no_interval():
    x, y = events(150)
    separated = fitted(LOGISTIC, np.zeros(3), zip(x, y * (1 - x[:, 2]), strict=True)).snapshot()
    collinear = fitted(LOGISTIC, np.zeros(4), zip(x[:, [0, 1, 2, 2]], y, strict=True)).snapshot()
    for snapshot, code in ((separated, "not-converged"), (collinear, "unidentified")):
        assert code in codes(snapshot)
        assert np.isfinite(snapshot.upper[:2]).all()
        assert not np.isfinite(snapshot.upper[2:]).any()


@pytest.mark.parametrize(
    ("gradient", "expected"),
    [
        pytest.param(lambda t, z: z - t, ["not-converged"], id="concave"),
        pytest.param(lambda t, z: np.sign(t - z), ["unidentified"], id="no curvature"),
        pytest.param(lambda t, z: 1.0, ["unidentified", "not-converged"], id="a slope"),
    ],
)
def test_a_loss_with_no_minimum_or_no_curvature_gets_no_interval(gradient, expected):
    snapshot = fitted(si.Loss(gradient), 0.3, np.random.default_rng(0).normal(size=40)).snapshot()
    assert warned(snapshot) == {code: {"x0"} for code in expected}
    assert not np.isfinite(snapshot.upper).any()


@pytest.mark.parametrize("rows", [500, 3_500])
def test_half_life_gives_the_fading_mean(rows):
    z = np.random.default_rng(0).normal(size=rows) + np.arange(rows) / 1000
    weights = 0.5 ** (np.arange(rows)[::-1] / 100)
    snapshot = fitted(MEAN, 0.0, z, half_life=100).snapshot()
    mean = np.average(z, weights=weights)
    assert snapshot.estimate[0] == pytest.approx(mean)
    assert snapshot.std_error[0] == pytest.approx(
        np.linalg.norm(weights * (z - mean)) / weights.sum(), rel=0.05
    )
    assert snapshot.effective_n == pytest.approx(weights.sum() ** 2 / (weights @ weights))


def test_dependence_is_warned_and_hac_allows_for_it():
    z = lfilter([1.0], [1.0, -0.7], np.random.default_rng(0).normal(size=4_000))
    assert "dependence" in codes(fitted(MEAN, 0.0, z).snapshot())
    snapshot = fitted(MEAN, 0.0, z, covariance="hac").snapshot()
    assert snapshot.std_error[0] == pytest.approx(1 / 0.3 / np.sqrt(len(z)), rel=0.25)


def test_a_change_is_warned():
    z = np.random.default_rng(0).normal(size=4_500) + (np.arange(4_500) > 2_500)
    assert "drift" in codes(fitted(MEAN, 0.0, z).snapshot())


def noisy_hs7(seed):
    rng = np.random.default_rng(seed)

    def hessian(theta, z):
        noise = rng.normal(0, 0.1, (2, 2))
        return np.diag([2 * (1 - theta[0] ** 2) / (1 + theta[0] ** 2) ** 2, 0]) + (noise + noise.T) / 2

    loss = si.Loss(lambda t, z: rng.normal([2 * t[0] / (1 + t[0] ** 2), -1], 0.1), hessian)
    return si.MEstimator(loss, [2.0, 2.0], constraints="(1 + x0**2)**2 + x1**2 = 4")


def test_hs7_with_callables_that_draw_their_own_noise():
    model, watched = noisy_hs7(0), noisy_hs7(0)
    model.learn_many([None] * 120)
    for _ in range(3):
        watched.learn_many([None] * 40)
        snapshot = watched.snapshot()
    np.testing.assert_array_equal(snapshot.estimate, model.snapshot().estimate)
    # The Lagrangian's curvature along the constraint is 2 + 2 / sqrt(3).
    assert snapshot.std_error[0] == pytest.approx(0.1 / (2 + 2 / 3**0.5) / 120**0.5, rel=0.2)
    assert abs(snapshot.estimate[0]) < 4 * snapshot.std_error[0]
    assert snapshot.estimate[1] == pytest.approx(3**0.5, abs=1e-3)


def test_a_concave_loss_on_a_sphere_finds_the_principal_component():
    z = np.random.default_rng(0).normal(size=(600, 3)) * [1.5, 1, 1]
    loss = si.Loss(lambda t, z: -(z @ t) * z, lambda t, z: -np.outer(z, z))
    snapshot = fitted(loss, np.ones(3), z, constraints="x0**2 + x1**2 + x2**2 = 1").snapshot()
    np.testing.assert_allclose(
        np.abs(snapshot.estimate), np.abs(np.linalg.eigh(z.T @ z)[1][:, -1]), atol=1e-5
    )
    assert not snapshot.warnings


def fail(theta, z):
    raise KeyError("price")


@pytest.mark.parametrize("method", ["prox-newton", "proxrm", si.methods.ProxPR(precondition=False)])
@pytest.mark.parametrize(
    ("part", "fault", "message"),
    [
        ("gradient", fail, "gradient raised KeyError.*price"),
        ("gradient", lambda t, z: [1.0], r"shape \(1,\)"),
        ("gradient", lambda t, z: [np.nan, 0], "NaN"),
        ("gradient", lambda t, z: [1e300, 0], "infinite or beyond"),
        ("gradient", lambda t, z: None, "returned None"),
        ("gradient", lambda t, z: [1j, 0], "real numbers"),
        ("hessian", fail, "hessian raised"),
        ("hessian", lambda t, z: [1.0, 1.0], r"need shape \(2, 2\)"),
        ("hessian", lambda t, z: [[1, 1], [0, 1]], "not symmetric"),
    ],
)
def test_a_faulty_callable_is_named_and_changes_nothing(method, part, fault, message):
    parts = {"gradient": MEAN.gradient, "hessian": MEAN.hessian}
    sound = parts[part]
    parts["gradient"] = lambda t, z: MEAN.gradient(t, 0.0 if z is None else z)
    parts[part] = lambda t, z: fault(t, z) if z is None else sound(t, z)
    samples = list(np.random.default_rng(0).normal(size=(20, 2)))
    model = fitted(si.Loss(**parts), [0.0, 0.0], samples, method=method)
    before = model.snapshot().to_dict()
    with pytest.raises(CallableError, match=message):
        model.learn_one(None)
    with pytest.raises(CallableError, match="index 20"):
        model.learn_many([*samples, None])
    assert model.snapshot().to_dict() == before


def test_equations_that_are_no_gradient_are_refused():
    with pytest.raises(CallableError, match="not the gradient"):
        si.MEstimator(si.Loss(lambda t, z: [t[0] + t[1], t[1]]), [0.0, 0.0]).learn_one(None)


def test_callers_and_callables_may_reuse_their_arrays():
    def gradient(theta, z):
        theta -= z
        return theta

    values, reused = np.random.default_rng(0).normal(size=(40, 2)), np.empty(2)
    model = si.MEstimator(si.Loss(gradient), [0.0, 0.0])
    for reused[:] in values:
        model.learn_one(reused)
    np.testing.assert_allclose(model.snapshot().estimate, values.mean(axis=0))


@pytest.mark.parametrize("frame", [pd.DataFrame, pa.table])
def test_a_table_gives_its_rows_as_dicts(frame):
    model = fitted(si.Loss(lambda theta, z: theta - z["price"]), 0.0, frame({"price": [1.0, 2.0, 6.0]}))
    assert model.snapshot().estimate == pytest.approx([3.0])
    with pytest.raises(DataError, match="learn_one"):
        model.learn_many({"price": 1.0})


def test_a_sample_that_cannot_be_saved_is_named(tmp_path):
    model = fitted(si.Loss(lambda theta, z: theta - z.real), 0.0, [1j])
    with pytest.raises(CheckpointError, match="complex"):
        model.save(tmp_path / "model")


def test_a_clone_is_empty():
    model = fitted(
        MEAN, np.zeros(2), np.eye(2), names=("a", "b"), constraints=(), method=si.methods.ProxPR(2)
    )
    clone = model.clone()
    assert (clone.n, clone.snapshot().terms, clone.method.step) == (0, ("a", "b"), 2)
    assert "ProxPR" in repr(clone)


@pytest.mark.parametrize(
    ("arguments", "word"),
    [
        ({"loss": logistic_gradient}, "Loss"),
        ({"start": []}, "start"),
        ({"start": [np.nan]}, "start"),
        ({"start": [[0.0]]}, "start"),
        ({"names": ["a", "b"]}, "2 names"),
        ({"names": [1]}, "strings"),
    ],
)
def test_bad_arguments_are_named(arguments, word):
    with pytest.raises(ConfigurationError, match=word):
        si.MEstimator(**{"loss": MEAN, "start": [0.0]} | arguments)
