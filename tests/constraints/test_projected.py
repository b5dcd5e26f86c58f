import numpy as np
import pytest

import streaminfer as si
from streaminfer.errors import ConfigurationError
from streaminfer.methods import DualAveraging, Riemannian
from tests.constraints import batch, streams
from tests.constraints.duchi_ruan import DECAY, PROBLEMS, draw, fitted, iterates, on_boundary


def codes(snapshot):
    return [warning.code for warning in snapshot.warnings]


@pytest.mark.parametrize(
    ("problem", "method"), [("non-negative", DualAveraging), ("ball", DualAveraging), ("ball", Riemannian)]
)
def test_the_published_recursions(problem, method):
    x, y = draw(np.random.default_rng(0), PROBLEMS[problem][1], (80, 1))
    mean = np.mean(list(iterates(problem, method.name, zip(x, y, strict=True))), axis=0)[0]
    expected = mean / np.linalg.norm(mean) if problem == "ball" else mean * [1, 0]
    snapshot = fitted(problem, method(1, DECAY, precondition=False), x[:, 0], y[:, 0])
    np.testing.assert_allclose(snapshot.estimate, expected, atol=1e-7)


@pytest.mark.parametrize("problem", PROBLEMS)
def test_dual_averaging_finds_the_active_set_and_projected_sgd_does_not(problem):
    x, y = draw(np.random.default_rng(0), PROBLEMS[problem][1], (100, 500))
    *_, dual = iterates(problem, "dual-averaging", zip(x, y, strict=True))
    *_, projected = iterates(problem, "projected SGD", zip(x, y, strict=True))
    assert on_boundary(problem, dual).mean() > 0.99
    assert on_boundary(problem, projected).mean() < 0.8


def test_on_the_ball_only_the_riemannian_method_has_the_optimal_variance():
    _, truth, solution, tangent, least = PROBLEMS["ball"]
    x, y = draw(np.random.default_rng(0), truth, (2000, 400))
    ratios = [
        2000
        * np.var((sum(iterates("ball", method, zip(x, y, strict=True))) / 2000 - solution) @ tangent)
        / least
        for method in ("riemannian", "dual-averaging")
    ]
    # A variance of 400 draws has a relative error of 7%; the start still adds about a tenth.
    assert 0.8 < ratios[0] < 1.35
    assert ratios[1] > 2


@pytest.mark.parametrize("method", ["prox-newton", "dual-averaging", "riemannian"])
def test_the_variance_under_correlated_columns_is_not_the_printed_one(method):
    snapshot = fitted("non-negative", method, *draw(np.random.default_rng(0), [1, -1], (20_000,), 0.7))
    assert snapshot.estimate == pytest.approx([0.3, 0], abs=0.035)
    assert 20_000 * snapshot.std_error**2 == pytest.approx([2 - 0.7**2, 0], rel=0.15)
    assert not snapshot.warnings


def test_dual_averaging_gives_no_interval_under_a_curved_constraint():
    snapshot = fitted("ball", "dual-averaging", *draw(np.random.default_rng(0), [1, 1], (1500,)))
    assert np.isnan(snapshot.lower).all()
    assert "riemannian" in snapshot.warnings[0].message


@pytest.mark.parametrize(
    ("index", "method"),
    [
        (1, "dual-averaging"),
        (9, "dual-averaging"),
        (14, "dual-averaging"),
        (2, "riemannian"),
        (5, "riemannian"),
    ],
)
def test_raw_columns_need_no_tuning(index, method):
    case = batch.CASES[index]
    snapshot, gap, _ = case.compare(case.data(12_000), method=method)
    assert gap < 1
    assert "not-converged" not in codes(snapshot)


@pytest.mark.parametrize("step", [1.0, 1e6])
def test_the_published_method_on_raw_columns_warns(step):
    case = batch.CASES[1]
    snapshot = case.stream(case.data(200), method=DualAveraging(step, DECAY, precondition=False))
    assert "not-converged" in codes(snapshot)
    assert np.isfinite(snapshot.estimate).all()
    assert snapshot["Intercept"].upper == np.inf


@pytest.mark.parametrize("method", [Riemannian(), Riemannian(1, DECAY, precondition=False, rho=0.5)])
def test_a_linear_loss_on_the_ball(method):
    # The paper's problem (22): the solution is e1, with the covariance (I - e1 e1') / n.
    loss = si.Loss(gradient=lambda theta, z: -z, hessian=lambda theta, z: np.zeros((2, 2)))
    model = si.MEstimator(loss, [0.0, 0.0], method=method, constraints="x0**2 + x1**2 <= 1")
    samples = np.random.default_rng(0).normal([1, 0], size=(600, 2))
    model.learn_many(samples)
    snapshot, mean = model.snapshot(), samples.mean(axis=0)
    assert snapshot.estimate == pytest.approx(mean / np.linalg.norm(mean), abs=1.5 / 600**0.5)
    assert 0.9 < snapshot.std_error[1] * 600**0.5 < 1.8
    assert snapshot.constraints[0].multiplier == pytest.approx(np.linalg.norm(mean) / 2, rel=1e-3)


def test_the_iterates_on_samples_follow_those_on_rows():
    x, y = streams.draw("Linear", np.random.default_rng(0), 100)
    settings = {"method": Riemannian(0.5, precondition=False), "constraints": "x0 >= 0.6"}
    samples, rows = (
        streams.learned(model, x, y, **settings).snapshot() for model in ("MEstimator", "Linear")
    )
    np.testing.assert_allclose(samples.estimate, rows.estimate, atol=1e-9)


@pytest.mark.parametrize(
    "build",
    [
        lambda: DualAveraging(step=0),
        lambda: DualAveraging(decay=0.5),
        lambda: DualAveraging(precondition="no"),
        lambda: Riemannian(rho=0.5),
        lambda: Riemannian(q=0.6),
        lambda: si.LinearRegression(method="riemannian", constraints="a >= 0", half_life=100),
        lambda: si.LinearRegression(method="riemannian", constraints="a >= 0", covariance="random-scaling"),
    ],
)
def test_settings_without_theory_are_refused(build):
    with pytest.raises(ConfigurationError):
        build()
