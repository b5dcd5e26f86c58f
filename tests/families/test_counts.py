"""`frequency` and `trials` give what the expanded rows would."""

import functools
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer.errors import ConfigurationError, DataError, LimitError
from streaminfer.families._registry import FAMILIES, estimator_name
from tests.families.tables import FORMULA, assert_matches, covariates, learned
from tests.warned import warned

COVARIANCES = [{"covariance": name} for name in ("robust", "hc1", "hc2", "hc3", "classical", "hac")] + [
    {"cluster": "user"},
    {"cluster": ["user", "day"]},
]


@functools.cache
def table(family, n=700, most=6):
    rows, eta, rng = covariates(n)
    counts = {"count": rng.integers(0, most, n), "day": rng.integers(0, 50, n)}
    return rows.assign(y=FAMILIES[family].simulate(eta, rng), **counts)


def repeated(rows):
    return rows.loc[rows.index.repeat(rows["count"])]


def assert_same(snap, expected, gap=1e-6):
    assert snap.terms == expected.terms
    assert (np.abs(snap.estimate - expected.estimate) <= gap * expected.std_error).all()
    np.testing.assert_allclose(snap.upper - snap.lower, expected.upper - expected.lower, rtol=gap)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("settings", COVARIANCES, ids=str)
def test_a_table_gives_the_fit_of_its_expanded_rows(family, settings):
    make, rows = (
        functools.partial(getattr(si, estimator_name(FAMILIES[family])), FORMULA, weights="w"),
        table(family),
    )
    try:
        expected = learned(make(**settings), repeated(rows)).snapshot()
    except ConfigurationError:
        with pytest.raises(ConfigurationError):
            make(frequency="count", **settings)
        return
    snap = learned(make(frequency="count", **settings), rows).snapshot()
    assert_same(snap, expected)
    assert (snap.n, snap.skipped, snap.effective_n) == (len(rows), 0, expected.n)
    assert dict(snap.statistics) == pytest.approx(dict(expected.statistics), rel=1e-6)


@pytest.mark.parametrize(
    ("formula", "settings"),
    [
        (FORMULA, {"half_life": 500}),
        (FORMULA, {"method": "proxpr", "covariance": "random-scaling"}),
        (FORMULA, {"constraints": "x = 0.5", "alarms": True}),
        (FORMULA, {"constraints": "x + age = 0.5"}),
        ("y ~ x + age | day", {}),
    ],
    ids=str,
)
def test_other_features_see_the_expanded_rows(formula, settings):
    rows = table("linear")
    snap = learned(si.LinearRegression(formula, frequency="count", **settings), rows).snapshot()
    assert_same(snap, learned(si.LinearRegression(formula, **settings), repeated(rows)).snapshot())


@pytest.mark.parametrize("cluster", [None, "user"])
def test_effects_and_anytime_intervals_count_the_copies(cluster):
    rows, settings = table("logistic"), {"cluster": cluster, "split": {"group": {"q": 6, "p": 3, "r": 1}}}
    model = learned(si.LogisticRegression(FORMULA, frequency="count", **settings), rows)
    other = learned(si.LogisticRegression(FORMULA, **settings), repeated(rows))
    snap, expected = model.snapshot(), other.snapshot()
    assert_same(snap.lift("group"), expected.lift("group"), 1e-3)
    assert snap.sample_ratio.counts == pytest.approx(expected.sample_ratio.counts)
    assert_same(model.snapshot(anytime=True), other.snapshot(anytime=True), 1e-3)


@pytest.mark.parametrize("settings", COVARIANCES, ids=str)
def test_trials_are_their_successes_and_failures(settings):
    rows = table("logistic")
    rows = rows.assign(y=np.random.default_rng(1).binomial(rows["count"], 0.2 + 0.5 * rows.y))
    long = repeated(rows)
    long = long.assign(y=1 * (long.groupby(level=0).cumcount() < long.y))
    snap = learned(si.LogisticRegression(FORMULA, trials="count", **settings), rows).snapshot()
    # Only hac sees the order of a row's trials, where the edge of a batch falls among them.
    gap = 0.1 if settings.get("covariance") == "hac" else 1e-6
    assert_same(snap, learned(si.LogisticRegression(FORMULA, **settings), long).snapshot(), gap)
    assert (snap.n, snap.effective_n) == (len(rows), len(long))


@pytest.mark.parametrize(
    "settings", [{"covariance": "hac"}, {"half_life": 20_000}, {"alarms": True}], ids=str
)
def test_the_successes_of_a_long_row_do_not_come_in_a_run(settings):
    rows = pd.DataFrame({"y": np.random.default_rng(0).binomial(20_001, 0.2, 4), "views": 20_001})
    model = si.LogisticRegression("y ~ 1", trials="views", **settings)
    snap, share = learned(model, rows).snapshot(), rows.y.sum() / rows.views.sum()
    error = (snap.effective_n * share * (1 - share)) ** -0.5
    assert not snap.warnings and not snap.alarms
    assert (
        abs(snap.estimate[0] - np.log(share / (1 - share))) < (2 if "half_life" in settings else 0.01) * error
    )
    assert snap.std_error[0] == pytest.approx(error, rel=0.35)
    assert_same(learned(learned(model.clone(), rows[:1]), rows[1:]).snapshot(), snap)


def test_a_long_table_of_large_counts_is_the_batch_fit():
    rows, _, rng = covariates(40_000)
    rows["views"] = rng.integers(1, 100_000, len(rows))
    rows["y"] = rng.binomial(rows.views, 1 / (1 + np.exp(4 - 0.5 * rows.x)))
    fit = smf.glm("y + I(views - y) ~ x + age + group", rows, family=sm.families.Binomial()).fit()
    make = functools.partial(si.LogisticRegression, FORMULA, trials="views")
    for model in (learned(make(), rows), learned(make(), rows[:9000]).merge(learned(make(), rows[9000:]))):
        assert_matches(model.snapshot(), fit.params, fit.bse)
        assert model.n == len(rows) and not model.snapshot().warnings


@pytest.mark.parametrize("n", [600, 40_000])
def test_trials_that_share_their_chance_are_warned_of(n):
    """Beta-binomial successes of 101 trials with a correlation of 0.02 have thrice the binomial variance."""
    rows, _, rng = covariates(n)
    rows = rows.assign(views=101, y=rng.binomial(101, rng.beta(0.2 * 49, 0.8 * 49, n)), row=range(n))
    make = functools.partial(si.LogisticRegression, "y ~ x", trials="views")
    snap, clustered = learned(make(), rows).snapshot(), learned(make(cluster="row"), rows).snapshot()
    (warning,) = snap.warnings
    assert warning.code == "overdispersed" and not clustered.warnings
    assert float(re.search(r"vary (\S+) times", warning.message)[1]) == pytest.approx(3, rel=0.2)
    assert clustered.std_error[0] / snap.std_error[0] == pytest.approx(3**0.5, rel=0.1)


def test_rare_events_in_billions_of_trials_are_not_taken_for_separation():
    rows = {"ad": list("abc"), "clicks": [40, 100, 0], "views": [4e10, 5e10, 1e9]}
    snap = learned(si.LogisticRegression("clicks ~ ad", trials="views"), rows).snapshot()
    assert warned(snap) == {"separation": {"ad[T.c]"}}
    assert (snap["ad[T.b]"].estimate, snap["ad[T.b]"].std_error) == pytest.approx(
        (np.log(2), 0.035**0.5), rel=1e-4
    )


def test_single_rows_a_checkpoint_and_a_further_pass_change_nothing(tmp_path):
    rows = table("poisson")
    model = si.PoissonRegression(FORMULA, frequency="count")
    for row in rows[:100].to_dict("records"):
        model.learn_one(row)
    model.save(tmp_path / "model")
    model, whole = learned(si.load(tmp_path / "model"), rows[100:]), learned(model.clone(), rows)
    assert model.predict_one(row) == pytest.approx(whole.predict_one(row))
    assert_same(model.snapshot(), whole.snapshot())
    model.refine([rows])
    assert_same(model.snapshot(), whole.snapshot(), 1e-5)
    assert (model.n, model.snapshot().effective_n) == (len(rows), rows["count"].sum())


def test_a_level_whose_counts_are_all_zero_has_no_term():
    rows = pd.DataFrame({"g": list("abbcc"), "y": [9, 1, 2, 3, 5], "count": [0, 2, 3, 1, 4]})
    one_by_one = si.LinearRegression("y ~ g", frequency="count")
    for row in rows.to_dict("records"):
        one_by_one.learn_one(row)
    for model in (one_by_one, learned(one_by_one.clone(), rows)):
        assert (model.snapshot().terms, model.n) == (("Intercept", "g[T.c]"), 5)


@pytest.mark.parametrize(
    ("clicks", "views", "words"),
    [
        (1, 2.5, "whole number from 0 to 1e15, not 2.5"),
        (0, -1, "not -1"),
        (4, 3, "3 trials, not 4"),
        (0.5, 3, "not 0.5"),
    ],
)
def test_bad_counts_are_refused(clicks, views, words):
    model = si.LogisticRegression("clicks ~ 1", trials="views")
    with pytest.raises(DataError, match=words):
        model.learn_one({"clicks": clicks, "views": views})
    with pytest.raises(DataError, match=words) as caught:
        model.learn_many({"clicks": [1, clicks], "views": [2, views]})
    assert list(caught.value.rows) == [1] and model.n == 0


def test_bad_settings_are_refused():
    with pytest.raises(ConfigurationError, match="trials needs a logistic model"):
        si.PoissonRegression("y ~ x", trials="n")
    with pytest.raises(ConfigurationError, match="a column of its own"):
        si.LinearRegression("y ~ x", weights="n", frequency="n")
    with pytest.raises(LimitError, match="each copy in turn"):
        si.QuantileRegression("y ~ 1", frequency="n").learn_one({"y": 1, "n": 1e12})


def test_whole_weights_bring_a_hint():
    rows = table("linear")
    make = functools.partial(si.LinearRegression, FORMULA, weights="count")
    model = make()
    for row in rows[:200].to_dict("records"):
        model.learn_one(row)
    assert "frequency='count'" in str(model.snapshot().warnings)
    assert "whole-weights" in warned(model.merge(make()).snapshot())
    for others in (rows["count"] > 0, rows["count"] + (rows.index == 600) / 2):
        assert "whole-weights" not in warned(learned(make(), rows.assign(count=others)).snapshot())
