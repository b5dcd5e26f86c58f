import math

import numpy as np
import pytest
from scipy.optimize import LinearConstraint, NonlinearConstraint, brentq, linprog, nnls

from streaminfer.constraints._parse import parse_constraints
from streaminfer.constraints._solve import minimise_quadratic


def solve(spec, hessian, free, start=None):
    start = np.zeros(len(free)) if start is None else np.array(start, dtype=float)
    bound = parse_constraints(spec).bind([f"x{j}" for j in range(len(free))], np.eye(len(free)))
    return minimise_quadratic(hessian, hessian @ (start - free), start, bound)


def test_non_negative_least_squares_matches_scipy_in_any_units():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 30)) + rng.normal(size=(80, 1))
    y, units = rng.normal(size=80), 10.0 ** rng.uniform(-9, 9, 30)
    free = np.linalg.lstsq(x, y)[0] / units
    found = solve([f"x{j} >= 0" for j in range(30)], (x * units).T @ (x * units), free)
    expected = nnls(x, y)[0]
    np.testing.assert_allclose(found.theta * units, expected, atol=1e-12)
    assert found.active.tolist() == (expected == 0).tolist()


@pytest.mark.parametrize("spread", [0, 8])
def test_degenerate_linear_constraints_meet_the_kkt_conditions_or_are_infeasible(spread):
    rng = np.random.default_rng(spread)
    for _ in range(80):
        width, count = rng.integers(1, 7), rng.integers(1, 10)
        units = 10.0 ** rng.uniform(-spread, spread, width)
        x = rng.normal(size=(width + 3, width)) * units
        hessian, free = x.T @ x, rng.normal(size=width) / units
        matrix, upper = rng.integers(-1, 2, (count, width)), rng.integers(-1, 3, count)
        equal = rng.random(count) < 0.2
        found = solve(LinearConstraint(matrix, np.where(equal, upper, -np.inf), upper), hessian, free)
        peer = linprog(
            np.zeros(width), matrix[~equal], upper[~equal], matrix[equal], upper[equal], (None, None)
        )
        assert found.feasible == peer.success
        if found.feasible:
            force = hessian @ (found.theta - free) + found.multipliers @ matrix
            parts = abs(hessian) @ (abs(found.theta) + abs(free)) + abs(found.multipliers) @ abs(matrix)
            slack = (upper - matrix @ found.theta) / (1 + abs(matrix) @ abs(found.theta))
            assert (abs(force) <= 1e-9 * parts).all()
            assert (found.multipliers[~equal] >= 0).all()
            assert (slack > -1e-9).all()
            assert (abs(slack[equal | (found.multipliers != 0)]) < 1e-9).all()


def test_equalities_stay_distinct_beside_a_huge_column():
    found = solve(["x0 + x1 = 1", "x0 - x1 = 0"], np.diag([1e30, 1.0]), np.array([0.0, 3.0]))
    assert found.feasible
    assert found.theta.tolist() == [0.5, 0.5]


@pytest.mark.parametrize("radius", [1e-3, 1.0, 30.0])
@pytest.mark.parametrize("start", [[0, 0, 0], [0, 0, -1], [5, -5, 5]])
def test_a_sphere_gives_the_global_minimum_from_any_start(radius, start):
    curvature, free = np.array([1e9, 3e3, 1.0]), np.array([0.01, -2.0, 0.4])

    def at(log_shift):
        return curvature * free / (curvature - 1 + np.exp(log_shift))

    expected = at(brentq(lambda s: np.linalg.norm(at(s)) - radius, -30, 60, xtol=1e-14))
    found = solve(
        f"x0**2 + x1**2 + x2**2 = {radius**2}", np.diag(curvature), free, np.multiply(start, radius)
    )
    np.testing.assert_allclose(found.theta, expected, rtol=1e-6)


def test_a_start_on_the_wrong_branch_is_left():
    assert solve("x0**2 = 1", np.eye(1), np.array([0.3]), [-1.0]).theta == pytest.approx([1.0])


@pytest.mark.parametrize(
    "spec",
    ["log(x0) + log(x1) >= 0", NonlinearConstraint(lambda t: math.log(t[0]) + math.log(t[1]), 0, np.inf)],
)
def test_a_start_outside_the_domain(spec):
    assert solve(spec, np.eye(2), np.array([-1.0, -1.0])).theta == pytest.approx([1, 1])


def test_a_curved_constraint_given_twice():
    found = solve(["x0**2 + x1**2 = 1", "2*x0**2 + 2*x1**2 = 2"], np.eye(2), np.array([3.0, 4.0]))
    assert found.theta == pytest.approx([0.6, 0.8])
    assert found.multipliers == pytest.approx([2, 0])


@pytest.mark.parametrize("spec", ["x0**2 = -1", "x0**2 + x1**2 <= 1, x0 >= 2", "x0 >= 1, x0 <= 0"])
def test_contradictions_give_the_free_minimum(spec):
    found = solve(spec, np.eye(2), np.array([3.0, 4.0]))
    assert not found.feasible
    assert found.theta.tolist() == [3, 4]
