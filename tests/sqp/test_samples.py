"""The SQP methods with their defaults, on losses given by callables."""

import math

import numpy as np
import pytest
import statsmodels.api as sm

import streaminfer as si
from tests.sqp.problems import BYRDSPHR, HS7, HS48, PROBLEMS

NAMES = ["stosqp", "merit-sqp", "decomposed-sqp"]
MEAN = si.Loss(lambda x, z: x - z, lambda x, z: np.eye(len(x)))


def codes(snap):
    return [warning.code for warning in snap.warnings]


def fitted(loss, start, samples, method="stosqp", constraints=()):
    model = si.MEstimator(loss, start, method=method, constraints=constraints)
    model.learn_many(samples)
    return model.snapshot()


@pytest.mark.parametrize("method", [*NAMES, si.methods.StoSQP(sketch_steps=50)], ids=[*NAMES, "sketched"])
@pytest.mark.parametrize(("name", "variance"), [("HS7", 1.0), ("HS48", 1e-2), ("BYRDSPHR", 1e-4)])
def test_reaches_the_solution_from_the_standard_start(method, name, variance):
    problem = PROBLEMS[name]
    snap = problem.run(method, variance, 700, seed=0)
    assert not snap.warnings
    assert snap.feasibility < 1e-12
    assert (np.abs(snap.estimate - problem.solution) <= 4 * snap.std_error + 1e-12).all()
    for row, truth in zip(snap.constraints, problem.multipliers, strict=True):
        assert abs(row.multiplier - truth) < 4 * row.std_error
    assert snap.std_error.max() < 4 * (variance / 700) ** 0.5


def test_errors_are_as_large_as_the_standard_errors_say():
    snaps = [HS48.run("stosqp", 0.01, 300, seed) for seed in range(50)]
    ratios = np.array([(snap.estimate - 1) / snap.std_error for snap in snaps])
    squares = (ratios**2).mean(axis=1)
    assert squares.mean() == pytest.approx(1, abs=3 * squares.std() / 50**0.5)


def test_callables_may_draw_their_own_noise():
    rng = np.random.default_rng(0)
    loss = si.Loss(
        lambda x, z: HS7.gradient(x) + 0.1 * rng.normal(size=2),
        lambda x, z: HS7.hessian(x) + 0.1 * rng.normal(size=(2, 2)),
    )
    snap = fitted(loss, HS7.start, [None] * 500, constraints=HS7.constraint)
    assert abs(snap.estimate[0]) < 4 * snap.std_error[0] < 0.02


def test_the_hessian_is_optional():
    samples = BYRDSPHR.noise(0.01, 300, np.random.default_rng(0))
    loss = si.Loss(lambda x, z: BYRDSPHR.gradient(x) + z[0])
    snap = fitted(loss, BYRDSPHR.start, samples, constraints=BYRDSPHR.constraint)
    assert (np.abs(snap.estimate - BYRDSPHR.solution) <= 4 * snap.std_error + 1e-12).all()


@pytest.mark.parametrize("problem", PROBLEMS.values(), ids=PROBLEMS)
def test_without_noise_it_finds_the_solution_and_does_not_warn(problem):
    snap = problem.run("stosqp", 0.0, 600, seed=0)
    np.testing.assert_allclose(snap.estimate, problem.solution, atol=1e-7)
    assert not snap.warnings


def test_a_logistic_loss_on_raw_columns_matches_statsmodels(flights):
    rows = flights.dropna(subset="arr_delay").sample(3000, random_state=0)
    x = np.column_stack(
        [np.ones(len(rows)), rows.hour, rows.distance, rows.origin == "JFK", rows.origin == "LGA"]
    )
    y = (rows.arr_delay > 15).to_numpy(float)

    def mean(theta, row):
        return 1 / (1 + math.exp(-row @ theta))

    loss = si.Loss(
        lambda theta, z: (mean(theta, z[0]) - z[1]) * z[0],
        lambda theta, z: mean(theta, z[0]) * (1 - mean(theta, z[0])) * np.outer(z[0], z[0]),
    )
    snap = fitted(loss, np.zeros(5), zip(x, y, strict=True), constraints="x3 = x4")
    batch = sm.Logit(y, np.column_stack([x[:, :3], x[:, 3] + x[:, 4]])).fit(disp=0, cov_type="HC0")
    assert (np.abs(snap.estimate[:4] - batch.params) < 1.5 * snap.std_error[:4]).all()
    assert (snap.std_error[:4] > 0.9 * batch.bse).all() and (snap.std_error[:4] < 1.5 * batch.bse).all()


@pytest.mark.parametrize("method", NAMES)
@pytest.mark.parametrize("constraint", ["x0 + 2*x1 = 1", "x0**2 + x1**2 + x2**2 = 1"])
def test_a_constraint_given_twice_changes_nothing(method, constraint):
    samples = np.random.default_rng(0).normal([1, 2, 3], 1, size=(300, 3))
    once, twice = (fitted(MEAN, [1, 0, 0], samples, method, [constraint] * times) for times in (1, 2))
    np.testing.assert_allclose(twice.estimate, once.estimate, atol=1e-8)
    np.testing.assert_allclose(twice.std_error, once.std_error, rtol=1e-6)


@pytest.mark.parametrize("method", NAMES)
@pytest.mark.parametrize("pair", [("x0 + x1 = 1", "x0 + x1 = 2"), ("x0**2 + x1**2 = 1", "x0 = 3")])
def test_contradictory_constraints_are_named_and_give_no_interval(method, pair):
    samples = np.random.default_rng(0).normal(size=(60, 3))
    snap = fitted(MEAN, [1, 1, 1], samples, method, pair)
    assert codes(snap) == ["infeasible"]
    assert all(text in snap.warnings[0].message for text in pair)
    assert not np.isfinite(snap.lower).any()


def test_a_start_at_the_centre_of_a_sphere():
    samples = np.random.default_rng(0).normal([-3, -4], 0.1, size=(400, 2))
    snap = fitted(MEAN, [0, 0], samples, constraints="x0**2 + x1**2 = 1")
    assert (np.abs(snap.estimate - [-0.6, -0.8]) < 4 * snap.std_error).all()


def test_constraints_that_fix_everything():
    samples = np.random.default_rng(0).normal(size=(100, 2))
    snap = fitted(MEAN, [0, 0], samples, constraints=["x0 + x1 = 3", "x0 - x1 = 1"])
    assert snap.fixed.all() and not snap.warnings
    np.testing.assert_allclose(snap.estimate, [2, 1])


def test_a_step_out_of_the_domain_is_taken_back():
    samples = np.random.default_rng(0).exponential(100.0, size=1500)
    loss = si.Loss(lambda x, z: [z - math.exp(-math.log(x[0]))], lambda x, z: [[x[0] ** -2]])
    snap = fitted(loss, [1.0], samples)
    assert abs(snap.estimate[0] - 0.01) < 4 * snap.std_error[0] < 0.003


@pytest.mark.parametrize(
    ("method", "count"),
    [
        ("stosqp", 1),
        ("stosqp", 20),
        (si.methods.StoSQP(step=1e-3), 300),
        (si.methods.MeritSQP(step=1e-3), 300),
    ],
)
def test_an_iterate_still_on_its_way_has_no_interval(method, count):
    snap = HS48.run(method, 0.01, count, seed=0)
    assert codes(snap) == ["not-converged"]
    assert not np.isfinite(snap.upper).any()


def test_a_loss_without_a_minimum_has_no_interval():
    samples = np.random.default_rng(0).normal(size=(700, 2))
    snap = fitted(
        si.Loss(lambda x, z: z - x, lambda x, z: -np.eye(2)), [1, 1], samples, constraints="x0 = x1"
    )
    assert "not-converged" in codes(snap)
    assert not np.isfinite(snap.upper).any()


def test_constant_steps_give_residuals_and_no_interval():
    snap = HS7.run(si.methods.DecomposedSQP(1, 0, output="last", safeguards=False), 1e-4, 500, seed=0)
    assert codes(snap) == ["no-interval"]
    assert snap.feasibility == pytest.approx(abs(HS7.constraint.fun(snap.estimate)))
    assert snap.stationarity < 0.02


def test_too_few_sketch_steps_are_reported():
    def run(steps):
        return codes(
            HS48.run(si.methods.StoSQP(2, 0.6, output="last", sketch_steps=steps), 0.01, 600, seed=0)
        )

    assert "sketch" in run(8)
    assert run(200) == []


def test_the_seed_decides_and_a_checkpoint_keeps_the_draws(tmp_path):
    samples, loss = HS7.noise(0.01, 200, np.random.default_rng(0)), HS7.loss

    def make(seed):
        method = si.methods.StoSQP(sketch_steps=5, seed=seed)
        return si.MEstimator(loss, HS7.start, method=method, constraints="(1 + x0**2)**2 + x1**2 = 4")

    whole, other, part = make(1), make(2), make(1)
    whole.learn_many(samples)
    other.learn_many(samples)
    part.learn_many(samples[:77])
    part.save(tmp_path / "model")
    resumed = si.load(tmp_path / "model", loss=loss)
    resumed.learn_many(samples[77:])
    assert resumed.snapshot().estimate.tolist() == whole.snapshot().estimate.tolist()
    assert other.snapshot().estimate.tolist() != whole.snapshot().estimate.tolist()


def test_a_bad_sample_leaves_the_model_as_it_was():
    model = si.MEstimator(MEAN, [0, 0], method="stosqp", constraints="x0 = x1")
    model.learn_many(np.random.default_rng(0).normal(size=(100, 2)))
    before = model.snapshot().to_dict()
    with pytest.raises(si.errors.CallableError, match="NaN"):
        model.learn_one(np.array([np.nan, 0]))
    assert model.snapshot().to_dict() == before


@pytest.mark.parametrize("step", [1e-6, 1e6, 1e200])
@pytest.mark.parametrize("safeguards", [True, False])
def test_no_step_size_makes_the_estimate_infinite(step, safeguards):
    snap = HS48.run(si.methods.StoSQP(step, safeguards=safeguards), 0.01, 80, seed=0)
    assert np.isfinite(snap.estimate).all()
    assert not (np.abs(snap.estimate - 1) > 5 * snap.std_error).any()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: si.methods.StoSQP(step=0), "step must be"),
        (lambda: si.methods.StoSQP(decay=1.5), "decay must be"),
        (lambda: si.methods.StoSQP(sketch_steps=0), "sketch_steps must be"),
        (lambda: si.methods.StoSQP(output="random"), "output must be"),
        (lambda: si.methods.MeritSQP(lipschitz=(1, 1)), "safeguards=False"),
        (lambda: si.methods.MeritSQP(lipschitz=3, safeguards=False), "two numbers"),
        (lambda: si.methods.DecomposedSQP(sufficient_decrease=1), "sufficient_decrease must be"),
        (lambda: si.MEstimator(MEAN, [0], method="stosqp", constraints="x0 >= 0"), "equality"),
        (lambda: si.MEstimator(MEAN, [0], method="stosqp", covariance="hac"), "regression"),
        (lambda: si.LinearRegression(method="merit-sqp", half_life=100), "cannot forget"),
        (lambda: si.LinearRegression(method="stosqp", covariance="random-scaling"), "random scaling"),
    ],
)
def test_refusals_give_the_reason(make, message):
    with pytest.raises(si.errors.ConfigurationError, match=message):
        make()


def test_slight_noise_at_a_start_without_curvature_does_not_slow_the_run():
    for seed in range(4):
        snap = BYRDSPHR.run(si.methods.StoSQP(sketch_steps=50, seed=seed), 1e-8, 400, seed)
        assert (np.abs(snap.estimate - BYRDSPHR.solution) <= 4 * snap.std_error + 1e-12).all()
        assert snap.std_error.max() < 3 * (1e-8 / 400) ** 0.5
