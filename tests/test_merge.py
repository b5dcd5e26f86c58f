import functools
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer._model import adopt, pinned
from streaminfer.errors import MergeError
from tests.warned import warned

LINEAR = "arr_delay ~ dep_delay + distance + origin + seconds"
LOGISTIC = "late ~ hour + distance + origin"
POISSON = "mdvis ~ lncoins + idp + physlm + disea + hlthf"


@pytest.fixture(scope="module")
def table(flights):
    rows = flights.dropna(subset="arr_delay").sample(60_000, random_state=0)
    return rows.assign(
        late=1 * (rows.arr_delay > 15), seconds=1.357e9 + 2.6e6 * rows.month + 86_400 * rows.day
    )


def learned(model, rows):
    model.learn_many(rows)
    return model


def merged(estimator, formula, shards):
    return functools.reduce(estimator.merge, [learned(estimator(formula), shard) for shard in shards])


def gaps(model, batch):
    """The largest distance from the batch fit in standard errors, and the relative gap in each of those."""
    ours = model.snapshot().to_pandas()
    assert sorted(ours.index) == sorted(batch.params.index)
    distance = np.abs((ours.estimate - batch.params) / batch.bse).to_numpy().max()
    return distance, np.abs(ours.std_error / batch.bse - 1).to_numpy()


def assert_matches(model, batch, within):
    distance, errors = gaps(model, batch)
    assert model.n == batch.nobs
    assert distance < within
    assert np.median(errors) < 0.03
    assert errors.max() < 0.1


def codes(model):
    return {warning.code for warning in model.snapshot().warnings}


@pytest.mark.parametrize(
    ("estimator", "batch", "formula", "within"),
    [
        (si.LinearRegression, smf.ols, LINEAR, 1e-4),
        (si.LogisticRegression, smf.logit, LOGISTIC, 0.25),
        (si.PoissonRegression, smf.poisson, POISSON, 0.25),
    ],
)
def test_random_shards_give_the_batch_fit(estimator, batch, formula, within, table, randhie):
    rows = randhie.sample(frac=1, random_state=0) if formula == POISSON else table
    model = merged(estimator, formula, [rows.iloc[k::7] for k in range(7)])
    options = {"method": "qr"} if formula == LINEAR else {"disp": False}
    assert_matches(model, batch(formula, rows).fit(cov_type="HC0", **options), within)
    assert not codes(model)


@pytest.mark.parametrize("order", [("EWR", "JFK", "LGA"), ("LGA", "EWR", "JFK")])
def test_linear_shards_that_each_saw_one_level(table, order):
    model = merged(si.LinearRegression, LINEAR, [table[table.origin == origin] for origin in order])
    batch = smf.ols(LINEAR, table).fit(cov_type="HC0", method="qr")
    assert_matches(model, batch, 1e-4)
    assert not codes(model)
    model.refine([table])
    assert_matches(model, batch, 1e-4)


@pytest.mark.parametrize("column", ["month", "hour", "late"])
def test_shards_that_differ_warn_until_they_are_refined(table, column):
    shards = [shard for _, shard in table.groupby(column)]
    model = merged(si.LogisticRegression, LOGISTIC, shards)
    batch = smf.logit(LOGISTIC, table).fit(cov_type="HC0", disp=False)
    assert codes(model) - {"inexact"} == {"drift"}
    assert "inexact" in codes(model) or column != "late"
    if column != "late":  # Shards of one label each have no fit of their own, and merge far from the batch's.
        assert_matches(model, batch, 0.25)
    for tolerance in (0.25, 0.01):
        refiners = [learned(pinned(model), shard) for shard in shards]
        adopt(model, functools.reduce(si.LogisticRegression.merge, refiners))
        assert_matches(model, batch, tolerance)
    # The rows of a shard share what the formula leaves out, unless the column that cuts them is in it.
    assert codes(model) == (set() if column == "hour" else {"dependence"})
    assert column == "hour" or "Intercept" in warned(model.snapshot())["dependence"]


def test_logistic_shards_that_each_saw_one_level(table):
    model = merged(si.LogisticRegression, LOGISTIC, [shard for _, shard in table.groupby("origin")])
    assert_matches(model, smf.logit(LOGISTIC, table).fit(cov_type="HC0", disp=False), 0.25)


def test_shards_with_other_columns_and_levels_in_another_order():
    generator = np.random.default_rng(0)
    shards = []
    for columns, levels in [("ab", "zy"), ("cb", "x"), ("cba", "ywx")]:
        shard = pd.DataFrame({name: 100 + generator.standard_normal(3_000) for name in columns})
        shard["g"] = np.resize([*levels], 3_000)
        shards.append(shard.assign(y=shard.b + (shard.g == "x") + generator.standard_normal(3_000)))
    models = [si.LinearRegression() for _ in shards]
    for model, shard in zip(models, shards, strict=True):
        model.learn_many(shard, "y")
    batch = smf.ols("y ~ a + b + c + g", pd.concat(shards, ignore_index=True).fillna(0)).fit(cov_type="HC0")
    for order in (models, models[::-1]):
        assert_matches(functools.reduce(si.LinearRegression.merge, order), batch, 1e-4)


@pytest.mark.parametrize(
    ("estimator", "formula"), [(si.LinearRegression, LINEAR), (si.LogisticRegression, LOGISTIC)]
)
def test_merging_is_associative_and_changes_neither_input(table, estimator, formula):
    shards = table.iloc[:21_000], table.iloc[21_000:21_050].query("origin == 'LGA'"), table.iloc[30_000:]
    a, b, c = models = [learned(estimator(formula), shard) for shard in shards]
    before = [model.snapshot().to_dict() for model in models]
    left, right = a.merge(b).merge(c), a.merge(b.merge(c))
    one, other = left.snapshot(), right.snapshot()
    assert (one.n, one.terms) == (sum(map(len, shards)), other.terms)
    assert np.abs((one.estimate - other.estimate) / one.std_error).max() < 1e-6
    np.testing.assert_allclose(one.std_error, other.std_error, rtol=1e-6)
    left.learn_many(table.iloc[:9_000])
    assert left.n == one.n + 9_000
    assert [model.snapshot().to_dict() for model in models] == before


def test_empty_shards_and_skipped_rows(table):
    full = pickle.loads(pickle.dumps(learned(si.LinearRegression(LINEAR), table.iloc[:1_000])))
    gappy = learned(si.LinearRegression(LINEAR), table.iloc[:5].assign(distance=np.nan))
    both = si.LinearRegression(LINEAR).merge(full).merge(gappy)
    assert (both.n, both.skipped) == (1_000, 5)
    np.testing.assert_allclose(both.snapshot().to_pandas(), full.snapshot().to_pandas(), rtol=1e-6)


@pytest.mark.parametrize(
    ("left", "right", "reason"),
    [
        ({}, {"formula": "y ~ x + z"}, "formula"),
        ({}, {"covariance": "classical"}, "covariance"),
        ({}, {"constraints": "x >= 0"}, "constraints"),
        ({}, {"weights": "w"}, "weights"),
        ({"half_life": 100}, {"half_life": 100}, "half_life"),
    ],
)
def test_models_with_other_settings_are_refused(left, right, reason):
    with pytest.raises(MergeError, match=reason):
        si.LinearRegression("y ~ x", **left).merge(si.LinearRegression(**{"formula": "y ~ x"} | right))


def test_models_of_other_things_are_refused():
    def model(estimator, x, y):
        return learned(estimator("y ~ x"), pd.DataFrame({"x": x, "y": y}))

    numbers = model(si.LinearRegression, [1, 2], [0, 1])
    with pytest.raises(MergeError, match="PoissonRegression"):
        numbers.merge(model(si.PoissonRegression, [1, 2], [0, 1]))
    with pytest.raises(MergeError, match="number in one model and a category"):
        numbers.merge(model(si.LinearRegression, ["a", "b"], [0, 1]))
    with pytest.raises(MergeError, match="maybe"):
        model(si.LogisticRegression, [1, 2], ["no", "yes"]).merge(
            model(si.LogisticRegression, [1], ["maybe"])
        )
    with pytest.raises(MergeError, match="quantile"):
        si.QuantileRegression(quantile=0.5).merge(si.QuantileRegression(quantile=0.9))
    assert numbers.n == 2
