from types import SimpleNamespace

import numpy as np
import pytest
import statsmodels.api as sm

from streaminfer.constraints._inference import constrained_fit
from streaminfer.constraints._parse import parse_constraints
from streaminfer.constraints._solve import minimise_quadratic
from streaminfer.inference._rank import estimable, whiten


def problem_of(spec, width):
    bound = parse_constraints(spec).bind("abcdef"[:width], np.eye(width))
    return SimpleNamespace(constraints=bound, transform=np.eye(width))


def least_squares(x, y, spec, **options):
    problem, hessian = problem_of(spec, x.shape[1]), x.T @ x
    ridged = hessian + np.diag(1e-12 * np.diagonal(hessian) + 1e-12)
    theta = minimise_quadratic(ridged, -x.T @ y, np.zeros(len(hessian)), problem.constraints).theta
    scores = x * (x @ theta - y)[:, None]
    return constrained_fit(theta, hessian, scores.T @ scores, scores.sum(axis=0), len(y), problem, **options)


def sample(seed, truth, rows=400):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(rows, len(truth))) + rng.normal(size=(rows, 1))
    return x, x @ truth + rng.normal(size=rows) * (0.5 + abs(x[:, 0]))


def codes(fit):
    return [finding.code for finding in fit.findings]


def test_equalities_match_statsmodels_on_raw_columns():
    x, y = sample(0, [1, 2, 3, 4])
    x = x * [1, 1e4, 1e-3, 1]
    fit = least_squares(x, y, ["a + 1000*b = 1", "d = 3.5"])
    peer = sm.GLM(y, x).fit_constrained(([[1, 1000, 0, 0], [0, 0, 0, 1]], [1, 3.5]), cov_type="HC0")
    np.testing.assert_allclose(fit.estimate, peer.params, rtol=1e-8)
    np.testing.assert_allclose(np.sqrt(np.diagonal(fit.covariance))[:3], peer.bse[:3], rtol=1e-7)
    assert fit.constraints.fixed.tolist() == [False, False, False, True]
    assert not fit.covariance[3].any()
    assert fit.constraints.stationarity < 1e-4


@pytest.mark.parametrize("spec", ["a + b = 6", "a**2 + b**2 <= 1", "b <= -1"])
def test_errors_of_estimates_and_multipliers_are_their_spread(spec):
    fits = [least_squares(*sample(seed, [1, 2, 3]), spec) for seed in range(150)]
    values = np.array([[fit.estimate[0], fit.estimate[2], *fit.constraints.multipliers] for fit in fits])
    variances = [[fit.covariance[0, 0], fit.covariance[2, 2], *fit.constraints.std_errors**2] for fit in fits]
    # A standard deviation of 150 draws has a relative error of 5.8%.
    np.testing.assert_allclose(np.sqrt(np.mean(variances, axis=0)), values.std(axis=0), rtol=0.18)


@pytest.mark.parametrize("spec", ["a + b = 1", "a <= 0", "a**2 + b**2 = 1"])
def test_a_constraint_given_twice_changes_nothing(spec):
    x, y = sample(1, [1, 2, 3])
    once, twice = least_squares(x, y, spec), least_squares(x, y, [spec, spec])
    np.testing.assert_allclose(twice.covariance, once.covariance, rtol=1e-8)
    np.testing.assert_allclose(twice.constraints.multipliers, [*once.constraints.multipliers, 0], rtol=1e-8)
    assert twice.constraints.active.all()
    assert codes(once) == codes(twice) == []


@pytest.mark.parametrize(
    "guilty", [["a + b = 1", "a + b = 2"], ["a >= b", "b >= c", "c >= a + 1"], ["a**2 + b**2 <= 1", "a >= 2"]]
)
def test_a_contradiction_names_the_guilty_and_gives_no_interval(guilty):
    fit = least_squares(*sample(2, [1, 2, 3]), ["c <= 100", *guilty, "b >= -50"])
    (finding,) = fit.findings
    assert fit.covariance is None
    assert finding.code == "infeasible"
    assert all(label in finding.message for label in guilty)
    assert "100" not in finding.message and "50" not in finding.message


@pytest.mark.parametrize("tell", [False, True])
def test_a_constraint_identifies_collinear_terms(tell):
    x, y = sample(3, [1, 2])
    x = np.column_stack([x[:, 0], x[:, 0], x[:, 1], 2 * x[:, 1], np.zeros(len(y))])
    split = whiten(x.T @ x)
    fit = least_squares(x, y, "a = b", **({"null": split.null, "scale": split.scale} if tell else {}))
    peer = sm.OLS(y, x[:, [0, 2]]).fit(cov_type="HC0")
    assert estimable(np.eye(5), fit.null, fit.scale).tolist() == [True, True, False, False, False]
    assert fit.estimate[0] == pytest.approx(peer.params[0] / 2)
    assert np.sqrt(fit.covariance[0, 0]) == pytest.approx(peer.bse[0] / 2)


def test_a_bound_that_the_data_do_not_press_identifies_nothing():
    x, y = sample(4, [1, 2])
    fit = least_squares(x[:, [0, 0, 1]], y, "a <= 0")
    assert estimable(np.eye(3), fit.null, fit.scale).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("errors", "warned", "wide"), [(-10, False, False), (-1, True, True), (2, True, True), (10, False, True)]
)
def test_only_a_firm_bound_narrows_the_intervals(errors, warned, wide):
    x, y = sample(5, [0, 2])
    peer = sm.OLS(y, x).fit(cov_type="HC0")
    fit = least_squares(x, y, f"a >= {peer.params[0] - errors * peer.bse[0]}")
    assert codes(fit) == ["boundary"] * warned
    assert np.sqrt(fit.covariance[0, 0]) == pytest.approx(wide * peer.bse[0], rel=0.05)
    assert fit.constraints.active.tolist() == [errors < 0]


@pytest.mark.parametrize(
    ("spec", "sign"), [("a**2 + b**2 = 1", 1), ("a**2 + b**2 <= 1", 1), ("a**2 + b**2 = 1", -1)]
)
def test_a_linear_loss_takes_its_curvature_from_the_constraint(spec, sign):
    # Duchi and Ruan's problem (22): the gradient is N(-e1, I), and the covariance is (I - e1 e1') / n.
    n, mean = 1000, np.array([-1.0, 0.0])
    moment = n * (np.eye(2) + np.outer(mean, mean))
    fit = constrained_fit(-sign * mean, np.zeros((2, 2)), moment, n * mean, n, problem_of(spec, 2))
    if sign < 0:
        assert fit.covariance is None
        assert codes(fit) == ["not-converged"]
    else:
        np.testing.assert_allclose(fit.covariance, [[0, 0], [0, 1 / n]])
        assert fit.constraints.multipliers == pytest.approx([0.5])
        assert fit.constraints.std_errors == pytest.approx([0.5 / n**0.5])


def test_an_estimate_far_from_its_constraints_says_so():
    fit = constrained_fit(
        np.ones(2), 100 * np.eye(2), 100 * np.eye(2), np.zeros(2), 100, problem_of("a = 0", 2)
    )
    assert codes(fit) == ["not-converged"]
    assert fit.constraints.feasibility == 1
