"""Data that cannot give an interval gets a warning or an error, and leaves the model usable."""

import datetime
import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import streaminfer as si
from streaminfer._block import no_rows
from streaminfer.errors import ConfigurationError, DataError, FormulaError, LimitError
from streaminfer.families._registry import FAMILIES
from streaminfer.methods._newton._solver import Quadratic, minimise
from tests.engine.reference import (
    MODELS,
    assert_same,
    batch,
    codes,
    distance,
    error_ratios,
    fitted,
    named,
    simulate,
)
from tests.warned import warned

ALL = {**MODELS, "huber": si.HuberRegression, "quantile": si.QuantileRegression}


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("constant", [0.0, 0.1, 1.7e9])
def test_a_column_that_is_constant_and_then_varies(kind, constant):
    table = simulate(kind, 60_000).assign(c=0.0)
    table.loc[50_000:, "c"] = np.random.default_rng(1).normal(size=10_000).round(3)
    raw = table.assign(c=table.c + constant)
    model = fitted(kind, "y ~ a + c", raw[:50_000])
    snap = model.snapshot()
    assert np.isnan(snap["c"].estimate)
    assert "c" in named(snap, "unidentified")
    assert distance(snap, batch(kind, "y ~ a", table[:50_000]), ["a"]) < 0.1
    model.learn_many(raw[50_000:])
    assert distance(model.snapshot(), batch(kind, "y ~ a + c", table), ["a", "c"]) < 0.1


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("n", [500, 30_000])
def test_collinear_columns_lose_only_their_own_terms(kind, n):
    table = simulate(kind, n).assign(twin=lambda t: t.b * 0.3)
    snap = fitted(kind, "y ~ a + b + twin + g", table).snapshot()
    reference, rest = batch(kind, "y ~ a + b + g", table), ["Intercept", "a", "g[T.q]", "g[T.r]"]
    assert named(snap, "unidentified") == {"b", "twin"}
    assert np.isnan([snap["b"].lower, snap["twin"].estimate]).all()
    assert distance(snap, reference, rest) < 0.05
    np.testing.assert_allclose(error_ratios(snap, reference, rest), 1, atol=0.01)
    assert abs(snap.contrast("b + 0.3 * twin").estimate - reference.params["b"]) < 0.05 * reference.bse["b"]


@pytest.mark.parametrize("n", [30, 3000, 50_000])
def test_perfect_separation_gives_no_interval(n):
    table = simulate("logistic", n).assign(y=lambda t: t.a > 0.3)
    model = fitted("logistic", "y ~ a + b", table)
    snap = model.snapshot()
    assert "a" in named(snap, "separation")
    assert not np.isfinite(snap.upper).any()
    assert model.predict_one({"a": 2.0, "b": 1.0}) is True


@pytest.mark.parametrize("kind", ["logistic", "poisson"])
@pytest.mark.parametrize("n", [1000, 50_000])
@pytest.mark.parametrize("level", ["q", "r"])
def test_a_level_with_no_event_loses_only_its_own_term(kind, n, level):
    table = simulate(kind, n)
    table.loc[table.g == level, "y"] = 0
    snap = fitted(kind, "y ~ a + b + g", table).snapshot()
    assert named(snap, "separation") == {f"g[T.{level}]"}
    reference = batch(kind, "y ~ a + b + g", table[table.g != level])
    assert distance(snap, reference) < (1e-5 if n < 2000 else 0.1)
    np.testing.assert_allclose(error_ratios(snap, reference), 1, atol=0.02)


@pytest.mark.parametrize("kind", ["logistic", "poisson"])
@pytest.mark.parametrize("n", [10, 20_000])
def test_a_stream_with_no_event_at_all(kind, n):
    snap = fitted(kind, "y ~ a", simulate(kind, n).assign(y=0)).snapshot()
    assert "Intercept" in named(snap, "separation")
    assert not np.isfinite(snap.upper).any()


@pytest.mark.parametrize("kind", ALL)
@pytest.mark.parametrize("n", [1, 2, 3])
def test_too_few_rows_give_no_interval(kind, n):
    model = ALL[kind]("y ~ a + b")
    model.learn_many(simulate(kind, n))
    snap = model.snapshot()
    assert not np.isfinite(snap.upper).any()
    # Three rows identify three terms, and fit exactly. Among them is one with no event.
    code = "unidentified" if n < 3 else "separation" if kind in ("logistic", "poisson") else "sparse"
    assert {code: terms for code, terms in warned(snap).items() if terms} == {code: set(snap.terms)}


def test_a_level_seen_once_has_an_estimate_but_no_interval():
    table = simulate("linear", 20_000)
    table.loc[7777, "g"] = "z"
    snap = fitted("linear", "y ~ a + g", table).snapshot()
    assert distance(snap, batch("linear", "y ~ a + g", table)) < 1e-4
    assert snap["g[T.z]"].upper == np.inf
    assert named(snap, "sparse") == {"g[T.z]"}


# A row with no event and a hugely negative predictor is fitted perfectly, and so says nothing.
HARMLESS = [("logistic", 0, -1e30), ("logistic", 9000, -1e30), ("poisson", 9000, -1e30)]
WILD = [case for case in itertools.product(MODELS, [0, 9000], [1e6, 1e12, -1e30]) if case not in HARMLESS]


def with_a_wild_value(kind, at, size):
    """The snapshot when row `at` has `size` for `b`, and the other rows."""
    table = simulate(kind, 20_000)
    table.loc[at, "b"] = size
    return fitted(kind, "y ~ a + b + g", table).snapshot(), table.drop(index=at)


@pytest.mark.parametrize(("kind", "at", "size"), WILD)
def test_one_wild_value_spoils_no_other_term(kind, at, size):
    snap, rest = with_a_wild_value(kind, at, size)
    # The wild row holds its term at zero, so the batch fit of the others is the fit without that term.
    reference = batch(kind, "y ~ a + g", rest)
    assert distance(snap, reference) < 0.25
    np.testing.assert_allclose(error_ratios(snap, reference), 1, atol=0.1)
    # A late one makes the estimate jump.
    assert warned(snap) == {"sparse": {"b"}} | ({"drift": set()} if at else {})
    # The gamma loss grows only linearly with the predictor, so other rows still inform the term at 1e6.
    assert np.isfinite(snap["b"].upper) == ((kind, size) == ("gamma", 1e6))


@pytest.mark.parametrize(("kind", "at", "size"), HARMLESS)
def test_a_wild_value_that_agrees_with_the_fit_changes_nothing(kind, at, size):
    snap, rest = with_a_wild_value(kind, at, size)
    reference = batch(kind, "y ~ a + b + g", rest)
    np.testing.assert_allclose(error_ratios(snap, reference), 1, atol=0.01)
    assert distance(snap, reference) < 0.05
    assert warned(snap) == {}


@pytest.mark.filterwarnings("error")
def test_a_step_that_overflows_ends_the_solve_quietly():
    flat = Quadratic(np.zeros(1), np.array([[1e-150]]), np.array([1e100]))
    assert not minimise(FAMILIES["poisson"](), no_rows(1), flat, np.zeros(1)).converged


def messages(snap):
    return " ".join(warning.message for warning in snap.warnings)


@pytest.mark.parametrize("n", [300, 20_000])
@pytest.mark.parametrize(("count", "words"), [(1, "only 1 row:"), (4, "only 4 rows")])
def test_a_rare_reference_level_is_named(n, count, words):
    table = simulate("linear", n)
    table.loc[100 : 99 + count, "g"] = "a"
    assert f"reference level 'a', which has {words}" in messages(
        fitted("linear", "y ~ b + g", table).snapshot()
    )
    other = fitted("linear", "y ~ b + g", table, reference={"g": "q"}).snapshot()
    assert warned(other) == {"sparse": {"g[T.a]"}}
    assert "reference" not in messages(other)


@pytest.mark.parametrize("kind", ["logistic", "poisson"])
@pytest.mark.parametrize(("events", "words"), [(0, "the same outcome"), (2, "few events")])
def test_a_reference_level_that_lacks_events_is_named(kind, events, words):
    table = simulate(kind, 3000)
    table.loc[table.g == "p", "y"] = 1 * (np.arange((table.g == "p").sum()) < events)
    assert f"reference level 'p', which has {words}" in messages(fitted(kind, "y ~ a + g", table).snapshot())


def test_a_steep_logistic_fit_is_not_held_back_by_the_ridge():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.uniform(-1, 1, 20_000), "z": rng.normal(size=20_000)})
    table["y"] = 1 * (rng.logistic(size=20_000) < 150 * (table.x - 0.6))
    snap = fitted("logistic", "y ~ x + z", table).snapshot()
    # Rows far from the boundary add nothing to the likelihood, but overflow in statsmodels.
    assert distance(snap, batch("logistic", "y ~ x + z", table[abs(table.x - 0.6) < 0.15])) < 0.1
    assert not codes(snap) & {"drift", "inexact"}


@pytest.mark.parametrize("kind", ALL)
def test_a_snapshot_before_any_row(kind):
    snap = ALL[kind]().snapshot()
    assert (snap.n, snap.terms, codes(snap)) == (0, (), {"no-data"})


@pytest.mark.parametrize(
    ("kind", "column", "value", "words"),
    [
        ("linear", "a", 1e300, r"'a' has 1e\+300"),
        ("linear", "a", -np.inf, "'a' has -inf"),
        ("linear", "y", np.inf, "'y' has inf"),
        ("linear", "a", "oops", "'a' must hold numbers, but has 'oops'"),
        ("linear", "g", 3.5, "'g' mixes numbers and text"),
        ("linear", "b", -1.0, r"log\(b\) has no finite value.* b is -1.0"),
        ("linear", "w", -1.0, "weight 'w'"),
        ("poisson", "y", -1, "must be a count"),
        ("gamma", "y", 0.0, "greater than zero"),
        ("logistic", "y", 2, "two labels"),
    ],
)
def test_a_bad_value_is_named_and_changes_nothing(kind, column, value, words):
    table = simulate(kind, 9000).assign(w=1.0)
    model = fitted(kind, "y ~ a + log(b) + g", table[:100], weights="w")
    before = pickle.dumps(model)
    bad = table.astype({column: object}).assign(g=lambda t: t.g.replace("q", "new"))
    bad.loc[8500, column] = value
    with pytest.raises(DataError, match=words) as caught:
        model.learn_many(bad)
    assert list(caught.value.rows) == [8500]
    with pytest.raises(DataError, match=words):
        model.learn_one(bad.loc[8500].to_dict())
    assert pickle.dumps(model) == before


def test_missing_values_are_skipped_or_refused():
    rows = [{"a": 1.0}, {"a": None}, {"a": float("nan")}, {"a": pd.NA}, {"a": np.float32("nan")}, {}]
    plain, under_formula = si.LinearRegression(), si.LinearRegression("y ~ a")
    for row in rows:
        plain.learn_one(row, 1.0)
        under_formula.learn_one(row, 1.0)
    plain.learn_one({"a": 1.0}, None)
    assert (plain.n, plain.skipped, under_formula.n, under_formula.skipped) == (2, 5, 1, 5)
    with pytest.raises(DataError, match="'a' has a missing value"):
        si.LinearRegression(missing="raise").learn_one({"a": None}, 1.0)
    with pytest.raises(DataError, match=r"'a' has a missing value.*index 1"):
        si.LinearRegression("y ~ a", missing="raise").learn_many({"a": [1, None], "y": [1, 2]})


def test_a_misspelt_column_gets_its_near_name():
    model, row = si.LinearRegression("y ~ distnace"), {"y": 1.0, "distance": 2.0}
    for learn in (lambda: model.learn_one(row), lambda: model.learn_many([row])):
        with pytest.raises(FormulaError, match=r"no column 'distnace'\. Did you mean 'distance'"):
            learn()


def test_an_id_column_is_named_as_such():
    table = simulate("linear", 5000).assign(user=lambda t: "u" + t.index.astype(str))
    model = si.LinearRegression("y ~ a + user")
    with pytest.raises(LimitError, match=r"'user'.*ID column"):
        model.learn_many(table)
    model.learn_many(table[:50])
    assert "id-column" in codes(model.snapshot())
    with pytest.raises(LimitError, match="ID column"):
        for row in table.to_dict("records"):
            model.learn_one(row)
    with pytest.raises(LimitError, match="max_terms"):
        fitted("linear", "y ~ a + g", table, max_terms=3)


def test_suspicious_levels_are_pointed_out():
    table = simulate("linear", 300)
    assert "letter-case" in codes(fitted("linear", "y ~ g", table.replace({"g": {"r": "Q"}})).snapshot())
    assert "reference" in codes(fitted("linear", "y ~ g", table, reference={"g": "z"}).snapshot())
    as_text = table.assign(g=(table.index % 5).astype(str))
    assert "numbers-as-text" in codes(fitted("linear", "y ~ g", as_text).snapshot())


def test_dates_are_days_since_1970():
    days = np.arange(19_000, 19_200)
    table = pd.DataFrame({"y": np.sin(days) + 0.01 * days, "t": pd.to_datetime(days, unit="D")})
    by_row = si.LinearRegression("y ~ t")
    for day, y in zip(days.tolist(), table.y, strict=True):
        by_row.learn_one({"y": y, "t": datetime.date(1970, 1, 1) + datetime.timedelta(day)})
    snap = fitted("linear", "y ~ t", table).snapshot()
    assert snap["t"].estimate == pytest.approx(np.polyfit(days, table.y, 1)[0])
    assert "dates" in codes(snap)
    assert_same(snap, by_row.snapshot())


@pytest.mark.parametrize(
    ("labels", "event", "reported"),
    [
        ((False, True), None, True),
        (("no", "yes"), None, "yes"),
        ((1, 2), None, 2),
        ((-1, 1), None, 1),
        (("stay", "leave"), "leave", "leave"),
        ((1, 0), 0, 0),
    ],
)
@pytest.mark.parametrize("first", [0, 1])
def test_any_two_labels(labels, event, reported, first):
    table = simulate("logistic", 1500).assign(o=lambda t: t.b / 900)
    table.loc[0, "y"] = first
    reference = batch("logistic", "y ~ a", table, offset=table.o)
    model = fitted("logistic", "y ~ a + offset(o)", table.assign(y=[labels[y] for y in table.y]), event=event)
    assert model.snapshot().event == reported
    assert distance(model.snapshot(), reference) < 1e-5
    chances = model.predict_proba_one(table.iloc[3].to_dict())
    assert set(chances) == set(labels)
    assert chances[reported] == pytest.approx(reference.fittedvalues[3], abs=0.005)


@pytest.mark.parametrize(
    "settings",
    [
        {"covariance": "hc4"},
        {"method": "newton"},
        {"missing": "drop"},
        {"half_life": 0},
        {"half_life": 100, "covariance": "classical"},
        {"covariance": "random-scaling"},
        {"max_terms": 0},
        {"weights": [1.0]},
    ],
)
def test_bad_settings_are_refused_at_construction(settings):
    with pytest.raises(ConfigurationError):
        si.LinearRegression(**settings)


def without_a_reason(snap):
    """The terms that have no interval, though no warning that can take an interval away concerns them."""
    explained = set()
    for warning in snap.warnings:
        if warning.code in ("unidentified", "separation", "sparse", "not-converged"):
            explained |= set(warning.terms or snap.terms)
    return {row.term for row in snap if not np.isfinite(row.upper)} - explained


VALUES = st.floats() | st.sampled_from([0.0, 1.0, 1e49, -1e49, 1e-300, None, "p"])


@settings(max_examples=40)
@given(
    kind=st.sampled_from(list(ALL)),
    before=st.sampled_from([0, 3995, 23_995]),
    rows=st.lists(st.tuples(VALUES, VALUES, VALUES, st.sampled_from([1.0, 0.0, 1e20, 1e-30])), max_size=8),
)
@pytest.mark.filterwarnings("error")
def test_no_input_makes_the_state_non_finite(kind, before, rows):
    table, model = simulate(kind, before + 10), ALL[kind]()
    model.learn_many(table[["a", "b"]][:before], table.y[:before])
    for a, b, y, w in rows:
        n = model.n
        try:
            model.learn_one({"a": a, "b": b}, y, w)
        except si.StreamInferError:
            assert model.n == n
    for row, y in zip(table[["a", "b"]][before:].to_dict("records"), table.y[before:], strict=True):
        try:
            model.learn_one(row, y)
        except DataError:
            assert before == 0
    state = model._core.export().track.state
    if state is not None:
        parts = [state, state.total] if kind in ("huber", "quantile") else [state.sums]
        arrays = [value for part in parts for value in vars(part).values() if isinstance(value, np.ndarray)]
        assert all(np.isfinite(value).all() for value in arrays)
    snap = model.snapshot()
    assert without_a_reason(snap) == set()


def test_a_term_tied_by_a_constraint_to_one_wild_row_has_no_interval():
    table = simulate("linear", 9000)
    table.loc[500, "a"] = 1e9
    snap = fitted("linear", "y ~ a + b", table, constraints="a + b = 1").snapshot()
    assert snap["a"].upper == snap["b"].upper == np.inf


@pytest.mark.parametrize("kind", ["linear", "poisson", "gamma", "huber", "quantile"])
def test_a_perfect_fit_says_so(kind):
    model = ALL[kind]("y ~ a + g")
    model.learn_many(simulate(kind, 9000).assign(y=3.0))
    assert codes(model.snapshot()) == {"perfect-fit"}
