import contextlib

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streaminfer.constraints._parse import parse_constraints
from streaminfer.errors import ConstraintError, StreamInferError, UnknownTermError
from streaminfer.expressions._expression import linear_form
from streaminfer.expressions._names import find_term

TERMS = (
    "Intercept",
    "origin[T.JFK]",
    "C(month)[T.2]",
    "a:b",
    "I(x ** 2)",
    "log(distance)",
    "my col",
    "city[T.New York]",
    "age[T.(0, 18]]",
    "age[T.[18, 65)]",
    "size[T.>= 5]",
    "flag[T.True]",
    "Sepal.Length",
    "C(day, Treatment(reference='a)'))[T.b]",
    "hour[T.12:30]:a",
    "höhe",
    "x[0]",
    "log(a + 1)",
    "a",
    "b",
)


@pytest.mark.parametrize("term", TERMS)
def test_every_kind_of_name_can_be_typed_as_printed(term):
    vector, constant = linear_form(f"2*{term} - Intercept/4 = 3", TERMS)
    expected = 2.0 * (np.array(TERMS) == term)
    expected[0] -= 0.25
    assert vector.tolist() == expected.tolist()
    assert constant == -3


@pytest.mark.parametrize(
    ("typed", "term"),
    [
        ("I(x**2)", "I(x ** 2)"),
        ("`my col`", "my col"),
        ("b:a", "a:b"),
        ("flag", "flag[T.True]"),
        ("`city`[T.New York]", "city[T.New York]"),
        ("`origin[T.JFK]`", "origin[T.JFK]"),
    ],
)
def test_other_spellings(typed, term):
    assert find_term(typed, TERMS) == TERMS.index(term)
    assert linear_form(f"{typed} + 0", TERMS)[0].argmax() == TERMS.index(term)


def test_an_exact_name_wins_over_a_loose_one():
    terms = ("c[T.NewYork]", "c[T.New York]", "a-b", "a", "b")
    assert find_term("c[T.New York]", terms) == 1
    assert linear_form("a-b", terms)[0].tolist() == [0, 0, 1, 0, 0]
    assert linear_form("a - b", terms)[0].tolist() == [0, 0, 0, 1, -1]


def test_precedence_is_pythons():
    vector, constant = linear_form("-2**2*a + 2**-1*(b - 3)/5/2 - -2^3^2 = 1e-1 + .5", ("a", "b"))
    assert vector == pytest.approx([-4, 0.05])
    assert constant == pytest.approx(-0.15 + 512 - 0.6)


def test_a_misspelt_name_suggests_the_near_one():
    with pytest.raises(UnknownTermError, match=r"Did you mean 'origin\[T.JFK\]'"):
        linear_form("orign[T.JFK] - a", TERMS)


@pytest.mark.parametrize("text", ["a * b", "a >= 0", "a = b = 1", "a - a", "a / 0", "exp(a)", "", "a +", 3])
def test_what_is_no_linear_form_is_refused(text):
    with pytest.raises(ConstraintError):
        linear_form(text, TERMS)


def test_derivatives_match_the_closed_form():
    text = "a**2*b/c + exp(a*b) - log(c) + sqrt(a + c) + sin(a)*cos(b) + log1p(b) + a**b = 0"
    bound = parse_constraints(text).bind(("a", "b", "c"), np.eye(3))

    def function(t):
        a, b, c = t
        return (
            a**2 * b / c
            + np.exp(a * b)
            - np.log(c)
            + (a + c) ** 0.5
            + np.sin(a) * np.cos(b)
            + np.log(1 + b)
            + a**b
        )

    def complex_step(t):
        return np.array([function(t + 1e-30j * unit).imag / 1e-30 for unit in np.eye(3)])

    point = np.array([0.7, 1.3, 2.1])
    hessian = [(complex_step(point + h) - complex_step(point - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    assert bound.value(point)[0] == pytest.approx(function(point), rel=1e-14)
    np.testing.assert_allclose(bound.jacobian(point)[0], complex_step(point), rtol=1e-13)
    np.testing.assert_allclose(bound.hessian(point, np.array([2.0])), 2 * np.array(hessian), rtol=1e-7)
    assert np.isnan(bound.value(-point)).all()


@pytest.mark.parametrize(
    "text",
    ["(" * 5000 + "a" + ")" * 5000, "-" * 5000 + "a", "a" + "**a" * 5000, "exp(" * 5000 + "a" + ")" * 5000],
)
def test_deep_nesting_is_refused(text):
    with pytest.raises(ConstraintError, match="nests"):
        parse_constraints(f"{text} = 1")


def test_long_sums_and_products_are_fine():
    terms = tuple(f"x{j}" for j in range(1200))
    bound = parse_constraints(" + ".join(f"{term}**2" for term in terms) + " <= 1").bind(terms, np.eye(1200))
    assert bound.value(np.ones(1200))[0] == 1199
    bound = parse_constraints("*".join(["a"] * 3000) + " = 1").bind(("a",), np.eye(1))
    assert bound.jacobian(np.ones(1))[0, 0] == 3000


PIECES = [*"ab()[]`:+-*/^=<>,. 0'", "**", "<=", "log(", "exp(", "sqrt(", "c[T.x]", "1e308", "2", "__import__"]
TREES = st.recursive(
    st.sampled_from(["a", "b", "c[T.x]", "c[T.w]", "0", "2", "0.5", "1e308"]),
    lambda inner: (
        st.builds("({}{}{})".format, inner, st.sampled_from(["+", "-", "*", "/", "**"]), inner)
        | st.builds("{}({})".format, st.sampled_from(["log", "exp", "sqrt", "sin", "-"]), inner)
    ),
    max_leaves=6,
)


@settings(max_examples=400)
@given(
    st.text(max_size=20)
    | st.lists(st.sampled_from(PIECES)).map("".join)
    | st.builds("{}<={}".format, TREES, TREES)
)
def test_any_text_ends_in_a_result_or_our_error(text):
    terms, point = ("a", "b", "c[T.x]"), np.array([0.0, -1.5, 1e200])
    with contextlib.suppress(StreamInferError):
        assert np.isfinite(linear_form(text, terms)[0]).all()
    with contextlib.suppress(StreamInferError), np.errstate(all="ignore"):
        constraints = parse_constraints(text)
        bound = constraints.bind(terms, np.eye(3), references=("c[T.w]",))
        assert bound.value(point).shape == (len(constraints),)
        assert bound.jacobian(point).shape == (len(constraints), 3)
        assert bound.hessian(point, np.ones(len(constraints))).shape == (3, 3)
        constraints.check_names(terms, ("c",))
