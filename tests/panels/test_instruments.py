import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS

from streaminfer.errors import ConfigurationError
from tests.panels.reference import assert_agrees, learned, panel
from tests.warned import warned


@pytest.fixture(scope="module")
def table():
    return panel(9000)


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize(
    ("options", "theirs"),
    [
        ({}, {"cov_type": "robust"}),
        ({"covariance": "hc1"}, {"cov_type": "robust", "debiased": True}),
        ({"covariance": "classical"}, {"cov_type": "unadjusted", "debiased": True}),
        ({"cluster": "region"}, {"cov_type": "clustered", "debiased": True}),
    ],
)
def test_it_is_two_stage_least_squares(table, options, theirs, weights):
    snapshot = learned("y ~ x + arm | price ~ cost + tax", table, weights=weights, **options).snapshot()
    model = IV2SLS.from_formula("y ~ 1 + x + arm + [price ~ cost + tax]", table, weights=weights and table.w)
    batch = model.fit(**theirs, **({"clusters": table.region} if "cluster" in options else {}))
    assert snapshot.terms == ("Intercept", "x", "arm[T.b]", "arm[T.c]", "price")
    assert_agrees(snapshot, batch.params, batch.std_errors)


@pytest.mark.parametrize(
    ("exogenous", "rest"),
    [
        ("1 + x", "price + x:price ~ cost + x:cost"),
        ("0 + x", "price ~ cost"),
        ("1 + C(user)", "price ~ cost + arm"),
    ],
)
def test_interactions_categories_and_no_intercept(table, exogenous, rest):
    table = table.assign(x=table.x + 50, price=table.price + 100, cost=table.cost + 30, y=table.y + 1e4)
    snapshot = learned(f"y ~ {exogenous} | {rest}", table).snapshot()
    coded = table.assign(b=1.0 * (table.arm == "b"), c=1.0 * (table.arm == "c"))
    batch = IV2SLS.from_formula(f"y ~ {exogenous} + [{rest.replace('arm', 'b + c')}]", coded).fit()
    assert_agrees(snapshot, batch.params, batch.std_errors, 1e-4)


def test_with_absorbed_effects_and_predictions_that_need_no_instrument(table):
    model = learned("y ~ x | day | price ~ cost + arm", table, cluster="region")
    coded = table.assign(b=1.0 * (table.arm == "b"), c=1.0 * (table.arm == "c"))
    batch = IV2SLS.from_formula("y ~ 1 + x + C(day) + [price ~ cost + b + c]", coded)
    batch = batch.fit(cov_type="clustered", clusters=table.region, debiased=True)
    assert_agrees(model.snapshot(), batch.params, batch.std_errors)
    fitted, needed = batch.fitted_values.fitted_values, table[["x", "day", "price"]]
    np.testing.assert_allclose(model.predict_many(needed), fitted, atol=1e-8)
    row = needed.to_dict("records")[0]
    assert [model.predict_one(row), model.snapshot().predict(row).estimate] == pytest.approx([fitted[0]] * 2)


def instruments_test(formula, table, instruments, clustered):
    options = (
        {"cov_type": "cluster", "cov_kwds": {"groups": table.region}} if clustered else {"cov_type": "HC0"}
    )
    fit = smf.ols(f"{formula} + {instruments}", table).fit(**options)
    return fit.wald_test(instruments.replace("+", ","), use_f=True, scalar=True)


@pytest.mark.parametrize("clustered", [False, True])
@pytest.mark.parametrize("instruments", ["cost", "cost + tax"])
def test_the_first_stage_and_the_ends_of_the_anderson_rubin_interval(table, instruments, clustered):
    formula = f"y ~ x | price ~ {instruments}"
    snapshot = learned(formula, table, cluster="region" if clustered else None).snapshot(level=0.9)
    stage, found = snapshot.first_stage["price"], snapshot.anderson_rubin()
    assert stage.f == pytest.approx(instruments_test("price ~ x", table, instruments, clustered).statistic)
    assert "weak-instruments" not in warned(snapshot) and len(found.intervals) == 1
    for end in (found.lower, found.upper):
        test = instruments_test(
            "rest ~ x", table.assign(rest=table.y - end * table.price), instruments, clustered
        )
        if clustered and instruments != "cost":
            # Hotelling's allowance for a covariance from few clusters.
            assert 0.1 > test.pvalue > 0.08
        else:
            assert test.pvalue == pytest.approx(0.1, rel=1e-2)


def test_weak_instruments_are_named_and_the_anderson_rubin_set_still_covers():
    hits, open_sets, warnings = [], 0, 0
    for seed in range(100):
        table = panel(400, seed=seed, strength=0.03)
        table = table.assign(y=-table.price + 3 * (table.price - 0.03 * (table.cost + table.tax / 2)))
        snapshot = learned("y ~ x | price ~ cost + tax", table.assign(y=table.y + table.w)).snapshot()
        found = snapshot.anderson_rubin()
        hits.append(any(low <= -1 <= high for low, high in found.intervals))
        open_sets += found.upper == np.inf
        warnings += warned(snapshot).get("weak-instruments") == {"price"}
    assert np.mean(hits) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100) and open_sets > 50 and warnings > 95


def test_two_terms_that_the_instruments_move_alike_are_weak(table):
    table = table.assign(twin=table.price + np.random.default_rng(0).normal(size=len(table)))
    snapshot = learned("y ~ x | price + twin ~ cost + tax", table).snapshot()
    assert min(stage.f for stage in snapshot.first_stage.values()) > 100
    assert warned(snapshot)["weak-instruments"] == {"price", "twin"}
    with pytest.raises(ConfigurationError, match="one endogenous term"):
        snapshot.anderson_rubin()


@pytest.mark.parametrize("rest", ["price + tax ~ cost", "user | price ~ age", "price ~ twice"])
def test_too_few_instruments_identify_nothing(table, rest):
    snapshot = learned(f"y ~ x | {rest}", table.assign(twice=2 * table.x)).snapshot()
    assert "price" in warned(snapshot)["unidentified"] and pd.isna(snapshot["price"].estimate)
    assert "NaN" in str(snapshot)


def with_instruments(count, rows, strength, **options):
    """The price's true effect is 0. Each instrument has a first stage F of about `1 + strength`."""
    rng = np.random.default_rng(0)
    z, (hidden, noise) = rng.normal(size=(count, rows)), rng.normal(size=(2, rows))
    columns = {f"z{k}": values for k, values in enumerate(z)}
    formula = f"y ~ 1 | price ~ {' + '.join(columns)}"
    columns |= {"y": hidden + 0.3 * noise, "price": np.sqrt(strength / rows) * z.sum(axis=0) + hidden}
    return learned(formula, columns | {"user": np.arange(rows) % 100}, **options).snapshot()


def test_many_instruments_bias_the_estimate_though_their_f_is_over_ten():
    snapshot = with_instruments(40, 10_000, 15, covariance="classical")
    assert snapshot.first_stage["price"].f > 10
    assert warned(snapshot) == {"many-instruments": {"price"}}
    assert not warned(with_instruments(40, 10_000, 2_000, covariance="classical"))
    assert not warned(with_instruments(3, 10_000, 30))


def test_many_instruments_need_many_clusters():
    assert warned(with_instruments(20, 4_000, 2_000, cluster="user")) == {"many-instruments": set()}
