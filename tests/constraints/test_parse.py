import pickle

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

from streaminfer.constraints._parse import parse_constraints
from streaminfer.errors import CallableError, ConstraintError, UnknownTermError

TERMS = ("a", "b", "c")
TRANSFORM = np.array([[1.0, -3.0, 0.0], [0.0, 1.0, 0.0], [0.0, 2.0, -1.0]])


def ball(beta):
    return beta[0] ** 2 + beta[1] ** 2 * beta[2]


def ball_jacobian(beta):
    return [2 * beta[0], 2 * beta[1] * beta[2], beta[1] ** 2]


def ball_hessian(beta, v):
    return v[0] * np.array([[2, 0, 0], [0, 2 * beta[2], 2 * beta[1]], [0, 2 * beta[1], 0]])


def test_a_chain_gives_one_constraint_for_each_comparison():
    constraints = parse_constraints(["0 <= a <= 1", "b + c == 2"])
    bound = constraints.bind(TERMS, np.eye(3))
    assert (len(constraints), constraints.equalities, constraints.inequalities) == (3, True, True)
    assert not constraints.curved
    assert bound.labels == ("0 <= a", "a <= 1", "b + c == 2")
    assert bound.value(np.array([0.25, 1, 5])).tolist() == [-0.25, -0.75, 4]
    assert [limit.tolist() for limit in bound.limits] == [[0, -np.inf, -np.inf], [1, np.inf, np.inf]]


@pytest.mark.parametrize(
    ("given", "text"),
    [
        (Bounds([0, -np.inf, 2], [1, np.inf, 2]), "0 <= a <= 1, c = 2"),
        (Bounds(0, np.inf), "a >= 0, b >= 0, c >= 0"),
        (LinearConstraint([[1, 1, 0], [0, -2, 1]], [1, -np.inf], [1, 3]), "a + b = 1, c - 2*b <= 3"),
        (LinearConstraint(sparse.csr_array([[1.0, 1, 0]]), 1, 1), "a + b = 1"),
        (NonlinearConstraint(ball, 1, 4), "1 <= a**2 + b**2*c <= 4"),
        (NonlinearConstraint(ball, 1, 1, jac=ball_jacobian), "a**2 + b**2*c = 1"),
        (NonlinearConstraint(ball, 1, np.inf, jac=ball_jacobian, hess=ball_hessian), "a**2 + b**2*c >= 1"),
        (NonlinearConstraint(np.exp, -np.inf, 2), "exp(a) <= 2, exp(b) <= 2, exp(c) <= 2"),
    ],
)
@pytest.mark.parametrize("theta", [[0.3, -0.4, 1.2], [0.0, 0.0, 0.0], [1e-9, 1e-13, 0.5]])
def test_scipy_objects_agree_with_text_and_pickle(given, text, theta):
    ours = pickle.loads(pickle.dumps(parse_constraints(given).bind(TERMS, TRANSFORM)))
    exact = pickle.loads(pickle.dumps(parse_constraints(text).bind(TERMS, TRANSFORM)))
    theta, multipliers = np.array(theta), np.arange(1.0, len(exact.labels) + 1)
    assert ours.equality.tolist() == exact.equality.tolist()
    np.testing.assert_allclose(ours.value(theta), exact.value(theta), atol=1e-14)
    np.testing.assert_allclose(ours.jacobian(theta), exact.jacobian(theta), atol=1e-7)
    np.testing.assert_allclose(ours.hessian(theta, multipliers), exact.hessian(theta, multipliers), atol=1e-3)


def test_differences_follow_a_tiny_coefficient():
    bound = parse_constraints(NonlinearConstraint(lambda t: np.exp(1e9 * t[0]) + t[1], 0, 0)).bind(
        TERMS, np.eye(3)
    )
    np.testing.assert_allclose(bound.jacobian(np.array([2e-9, 5e6, 0]))[0], [1e9 * np.e**2, 1, 0], rtol=1e-4)


def test_a_call_is_a_term_if_there_is_one_and_a_function_otherwise():
    constraints = parse_constraints("log(a) <= 1")
    assert constraints.bind(("a", "log(a)"), np.eye(2)).matrix.tolist() == [[0, 1]]
    assert constraints.bind(("a",), np.eye(1)).value(np.array([np.e**3]))[0] == pytest.approx(2)


def test_a_constraint_waits_for_its_level():
    constraints = parse_constraints(["o[T.B] = o[T.C]", "a >= 0"])
    early, late = ("a", "o[T.B]"), ("a", "o[T.B]", "o[T.C]")
    constraints.check_names(early, ("o",))
    bound = constraints.bind(early, np.eye(2))
    assert bound.waiting.tolist() == [True, False]
    assert bound.value(np.ones(2)).tolist() == [0, -1]
    assert "'o[T.C]' has not appeared" in constraints.findings(early)[0].message
    assert not constraints.bind(late, np.eye(3)).waiting.any()
    assert not constraints.findings(late)


def test_the_reference_level_has_the_coefficient_zero():
    constraints = parse_constraints(["o[T.A] >= o[T.B] + 1", "o[T.A] = 2"])
    bound = constraints.bind(("o[T.B]",), np.eye(1), references=("o[T.A]",))
    assert bound.waiting.tolist() == [False, True]
    assert bound.limits[1].tolist() == [-1]
    (finding,) = constraints.findings(("o[T.B]",), references=("o[T.A]",))
    assert "is the reference level" in finding.message


@pytest.mark.parametrize(
    "name", ["distanse", "month[T.2]", "orign[T.JFK]", "origin[JFK]", "origin", "log(distanse)"]
)
def test_a_name_that_no_level_could_supply_is_refused(name):
    terms = ("distance", "C(month)[T.2]", "origin[T.JFK]")
    with pytest.raises(UnknownTermError, match="Did you mean"):
        parse_constraints(f"{name} >= 0").check_names(terms, ("C(month)", "origin"))


@pytest.mark.parametrize(
    "spec",
    ["a", "1 = 2", "a != 1", "2a = 1", "a = 1/0", "a => 1", {"type": "eq"}, 3, [None], Bounds(np.nan, 1),
     LinearConstraint([[np.inf]], 0, 1), NonlinearConstraint(ball, 2, 1), NonlinearConstraint("f", 0, 1)],
)  # fmt: skip
def test_what_is_no_constraint_is_refused_at_once(spec):
    with pytest.raises(ConstraintError):
        parse_constraints(spec)


@pytest.mark.parametrize("given", [LinearConstraint([[1, 1, 1]], 1, 1), NonlinearConstraint(ball, 1, 1)])
def test_a_scipy_object_waits_for_its_width(given):
    constraints = parse_constraints(given)
    assert constraints.bind(TERMS[:2], np.eye(2)).waiting.all()
    assert "has 2 (a, b)" in constraints.findings(TERMS[:2])[0].message
    with pytest.raises(ConstraintError, match="3 terms"):
        constraints.check_names(TERMS[:2], ())


def test_a_scipy_object_that_forgets_the_intercept_is_refused():
    with pytest.raises(ConstraintError, match=r"over 2 terms, but the model has 3 \(Intercept, a, b\)"):
        parse_constraints(Bounds([0, 0], [1, 1])).bind(("Intercept", "a", "b"), np.eye(3))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (NonlinearConstraint(lambda t: int("x"), 0, 0), "function of constraint 1 .* raised ValueError"),
        (NonlinearConstraint(lambda t: None, 0, 0), "returned None"),
        (NonlinearConstraint(ball, [0, 0], 1), "1 values for 2 limits"),
        (NonlinearConstraint(ball, 0, 0, jac=lambda t: [1, 2]), r"Jacobian .* shape \(1, 3\)"),
        (NonlinearConstraint(ball, 0, 0, hess=lambda t: np.eye(3)), "Hessian .* raised TypeError"),
    ],
)
def test_a_broken_function_is_named_when_bound(given, message):
    with pytest.raises(CallableError, match=message):
        parse_constraints(given).bind(TERMS, np.eye(3))
