import contextlib
import pickle

import numpy as np
import patsy
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streaminfer.errors import FormulaError
from streaminfer.features._formula import parse_formula


def names(formula):
    return [":".join(factor.name for factor in term) for term in formula.terms]


@pytest.mark.parametrize(
    "text",
    [
        "y ~ a + b",
        "y~a*b*c - a:b:c",
        "y ~ a:b + b:a + a + a",
        "y ~ (a + b + c)**2",
        "y ~ (a + b + c + d)**3 - (a + b)",
        "y ~ (a + b):(c + d)",
        "y ~ (a + b)/c + d/(a + b)",
        "y ~ a - 1",
        "y ~ -1 + a",
        "y ~ 0 + a",
        "y ~ a + 0 + 1",
        "y ~ a - 0",
        "y ~ (a - 1) + b",
        "y ~ 1",
        "a + b",
        "~ a",
        "np.log( y ) ~ np.log(x+1) + I(x**2) + I(-x*2/(a-b)) + I(2**-x) + np.power(x,2)",
        "I(y>=15) ~ C(a,Treatment(reference = 'b')) + C(b,Treatment(\"c\")) + C(c, Treatment(-1))",
        "Q('a b') ~ Q(\"c-d\"):größe + C(Q('e f')) + 年齢",
    ],
)
def test_terms_and_names_are_patsys(text):
    ours, theirs = parse_formula(text), patsy.ModelDesc.from_formula(text)
    terms = sorted((term for term in theirs.rhs_termlist if term.factors), key=lambda term: len(term.factors))
    assert names(ours) == [term.name() for term in terms]
    assert ours.intercept == (patsy.INTERCEPT in theirs.rhs_termlist)
    assert ([ours.target.name] if ours.target else []) == [term.name() for term in theirs.lhs_termlist]
    assert parse_formula(ours.text) == ours


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("log(x)", lambda x, z: np.log(x)),
        ("np.log1p(abs(z)) ", lambda x, z: np.log1p(abs(z))),
        ("I(-x**2 + 2*z - 1 - x/z/2)", lambda x, z: -(x**2) + 2 * z - 1 - x / z / 2),
        ("I(2**-x**2)", lambda x, z: 2 ** -(x**2)),
        ("I(x^3 % 2 + x // .5)", lambda x, z: x**3 % 2 + x // 0.5),
        ("sin(2 * np.pi * `x` / 24)", lambda x, z: np.sin(2 * np.pi * x / 24)),
        ("I(x > 1 & z < 0 | x == 0.5)", lambda x, z: (x > 1) & (z < 0) | (x == 0.5)),
        ("np.where(z > 0, sqrt(x), maximum(z, -1))", lambda x, z: np.where(z > 0, x**0.5, np.maximum(z, -1))),
    ],
)
def test_computed_factors_match_numpy_and_pickle(text, expected):
    x, z = np.array([0.5, 2.0, 3.0]), np.array([1.0, -2.0, 4.0])
    factor = pickle.loads(pickle.dumps(parse_formula(f"y ~ {text}"))).terms[0][0]
    np.testing.assert_allclose(factor.compute({"x": x, "z": z}), expected(x, z))
    scalar = factor.compute({"x": x[1], "z": z[1]})
    assert isinstance(scalar, np.float64)
    assert scalar == pytest.approx(float(expected(x, z)[1]))


@pytest.mark.filterwarnings("error")
def test_missing_values_stay_missing_and_domains_are_quiet():
    formula = parse_formula("I(y > 15) ~ log(y) + I(y > 0) + I(y + 1/0)")
    y = {"y": np.array([0.0, np.nan, 16.0, -1.0])}
    np.testing.assert_array_equal(formula.target.compute(y), [0, np.nan, 1, 0])
    np.testing.assert_array_equal(formula.terms[0][0].compute(y), [-np.inf, np.nan, np.log(16), np.nan])
    assert np.isinf(formula.terms[2][0].compute(y)[0])
    assert (formula.target.name, names(formula)[1]) == ("I(y > 15)", "I(y > 0)[T.True]")


@pytest.mark.parametrize(
    ("coding", "reference"),
    [
        ("Treatment(reference='JFK')", "JFK"),
        ("Treatment('O\\'Hare')", "O'Hare"),
        ('reference="JFK"', "JFK"),
        ("ref=9007199254740993", 9007199254740993),
        ("ref=-2.5", -2.5),
        ("Treatment(True)", True),
        ("Treatment", None),
        ("Treatment()", None),
    ],
)
def test_reference_levels(coding, reference):
    ((factor,),) = parse_formula(f"y ~ C(`a b`, {coding})").terms
    assert (factor.columns, factor.categorical, factor.reference) == (("a b",), True, reference)


def test_names_offsets_and_columns():
    formula = parse_formula("`net pay` ~ Sepal.Length + log(`a b`) + offset(log(t)) + offset(u) + z - z")
    assert names(formula) == ["Sepal.Length", "log(a b)"]
    assert [offset.name for offset in formula.offsets] == ["offset(log(t))", "offset(u)"]
    assert formula.columns == ("net pay", "Sepal.Length", "a b", "t", "u")
    assert formula.mentioned == (*formula.columns, "z")
    assert names(parse_formula("y ~ उम्र + .x + weight..kg.")) == ["उम्र", ".x", "weight..kg."]
    assert not parse_formula("y ~ a + -1").intercept


def test_dot_waits_for_its_columns():
    text = 'y ~ . - Q("row id") + log(a) - 1'
    waiting = parse_formula(text)
    assert (waiting.has_dot, waiting.terms, waiting.intercept) == (True, (), False)
    assert (waiting.columns, waiting.mentioned) == (("y", "a"), ("y", "a", "row id"))
    given_columns = parse_formula(text, ["a", "row id", "b c"])
    assert (given_columns.has_dot, names(given_columns)) == (False, ["a", "b c", "log(a)"])
    assert names(parse_formula("y ~ .^2", ["a", "b"])) == ["a", "b", "a:b"]


@pytest.mark.parametrize(
    ("text", "message", "marked"),
    [
        ("y ~ a +", "formula ends", ""),
        ("y ~ (a + b", "never closed", "(a"),
        ("y ~ `a b", "never closed", "`a"),
        ("y ~ unit price", "backticks", "price"),
        ("y ~ 2nd", "backticks", "nd"),
        ("y ~ a$b", "backticks", "$b"),
        ("y ~ x + x**2", r"I\(x \*\* 2\)", "**"),
        ("y ~ 2*x", "only numbers", "2"),
        ("y ~ a + lgo(x)", "Did you mean 'log'", "lgo"),
        ("y ~ standardize(x)", "whole column", "standardize"),
        ("y ~ C(x, Sum)", "treatment coding", "Sum"),
        ("y ~ I(x == 'a')", "numbers only", "'a'"),
        ("y ~ log(x, 2)", "1 argument", "log"),
        ("y ~ a:offset(t)", "offset", ":"),
        ("y / 2 ~ a", "left of ~", "/"),
        ("y ~ a ~ b", "Expected", "~ b"),
        ("y ~ a + y", "also a term", "y"),
        ("y ~ 0", "nothing to estimate", ""),
        ("y ~ log(x) + `log(x)`", "both be named", "`log"),
        ("y ~ __import__('os')", "Unknown function", "__import__"),
    ],
)
def test_errors_point_at_the_place(text, message, marked):
    with pytest.raises(FormulaError, match=message) as error:
        parse_formula(text)
    _, line, mark = str(error.value).split("\n")
    assert line[mark.index("^") :].startswith(marked)


@pytest.mark.parametrize(
    "text",
    [
        "y ~ " + "a + " * 30_000 + "a",
        "y ~ " + "(" * 5_000 + "a" + ")" * 5_000,
        "y ~ " + "log(" * 5_000 + "a" + ")" * 5_000,
        "y ~ I(" + "-" * 5_000 + "a)",
        "y ~ I(" + "a**" * 5_000 + "a)",
        "y ~ " + "*".join(f"x{k}" for k in range(60)),
        "y ~ (" + "+".join(f"x{k}" for k in range(60)) + ")**" + "9" * 5_000,
    ],
    ids=["length", "parentheses", "calls", "signs", "powers", "products", "crossing"],
)
def test_limits(text):
    with pytest.raises(FormulaError) as error:
        parse_formula(text)
    assert len(str(error.value)) < 400


def test_long_formulas_within_the_limits():
    columns = [f"x{k}" for k in range(3_000)]
    formula = pickle.loads(pickle.dumps(parse_formula(f"I({'+'.join(columns)}) ~ {'+'.join(columns)}")))
    assert names(formula) == columns
    assert formula.target.compute(dict.fromkeys(columns, np.float64(1))) == 3_000


PIECES = [
    *"ab.01~+-*/:^(),=<&`' ",
    "**",
    "y ~ ",
    "I(",
    "C(",
    "Q(",
    "log(",
    "offset(",
    "Treatment",
    "ref=",
    "'a'",
]
VALID = st.recursive(
    st.sampled_from(["a", "b", ".", "1", "0", "log(a)", "I(a > -b)", "C(b, ref=1)", "offset(a)", "`c d`"]),
    lambda inner: st.builds("({}{}{})".format, inner, st.sampled_from([*"+-*/:", "**2+"]), inner),
)


@settings(max_examples=400)
@given(st.text() | st.lists(st.sampled_from(PIECES)).map("".join) | VALID, st.none() | st.just(["a", "e"]))
def test_any_text_gives_a_formula_or_our_error(text, dot):
    with contextlib.suppress(FormulaError):
        formula = parse_formula(text, dot)
        try:
            again = parse_formula(formula.text, dot)
        except FormulaError as error:
            raise AssertionError(formula.text) from error
        assert again == formula == pickle.loads(pickle.dumps(formula))
