import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import streaminfer as si
from benchmarks._monitoring import KINDS, raw_stream
from streaminfer.errors import ConfigurationError
from streaminfer.methods._drift._alarms import budget

# A steady stream may alarm by chance. Tests of something else make that chance negligible.
RARE = 1e-4


def stream(rows, seed=0, features=3):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, features))
    return X, X.sum(axis=1) + rng.normal(size=rows)


def alarms_of(X, y=None, kind=si.LinearRegression, rate=RARE, formula=None, **arguments):
    model = kind(formula, alarms=si.DriftAlarms(rate))
    model.learn_many(X, y, **arguments)
    return model.snapshot().alarms


def test_a_small_jump_is_named_within_2500_rows_in_the_median():
    delays = []
    for seed in range(15):
        X, y = stream(15_000, seed)
        at = 10_000 + 33 * seed
        y[at:] += 0.2 * X[at:, 1]
        named = [a.row - at for a in alarms_of(X, y, rate=0.05) if a.row > at and a.terms == ("x1",)]
        delays.append(min(named, default=np.inf))
    assert np.median(delays) <= 2500


def test_a_million_quiet_rows_raise_nothing_and_neither_grow_the_state_nor_dull_it():
    model, sizes = si.LinearRegression(alarms=True), []
    for seed in range(4):
        model.learn_many(*stream(250_000, seed))
        sizes.append(len(pickle.dumps(model._core.state.watch)))
    assert not model.snapshot().alarms
    assert sizes[-1] < 1.05 * sizes[0]
    X, y = stream(2500, seed=4)
    model.learn_many(X, y + 0.2 * X[:, 2])
    assert [alarm.terms for alarm in model.snapshot().alarms] == [("x2",)]


def test_few_steady_streams_raise_any_alarm():
    alarmed = [bool(alarms_of(*stream(10_000, seed), rate=0.05)) for seed in range(50)]
    assert np.mean(alarmed) <= 0.05 + 3 * np.sqrt(0.05 * 0.95 / 50)


def test_the_budget_lasts_for_ever():
    spent = sum(budget(look) for look in range(1, 100_000))
    assert spent + np.log(20) / np.log(100_019) == pytest.approx(1)


@pytest.mark.parametrize("kind", KINDS)
def test_every_model_is_quiet_on_awkward_rows_and_then_names_the_jump(kind):
    model, rows = raw_stream(kind, np.random.default_rng(0), 35_000, jump=0.0)
    model.learn_many(rows)
    assert not model.snapshot().alarms
    jump = 10.0 if "spells" in kind else 1.0
    model.learn_many(raw_stream(kind, np.random.default_rng(1), 12_000, jump=jump)[1])
    alarm = model.snapshot().alarms[0]
    assert "x" in alarm.terms
    k = alarm.terms.index("x")
    assert abs(alarm.changes[k] - jump) < 4 * alarm.std_errors[k]


def test_a_large_change_in_a_curved_model_is_sized_as_statsmodels_sizes_it():
    rng = np.random.default_rng(0)
    X, at = rng.normal(size=(12_000, 2)), 5210
    after = np.arange(12_000) >= at
    y = rng.poisson(np.exp(1 + 0.3 * X[:, 0] + 1.5 * X[:, 1] * after))
    (alarm,) = alarms_of(X, y, si.PoissonRegression)
    assert alarm.terms == ("x1",)
    assert abs(alarm.start - at) <= 10
    design = np.column_stack([np.ones(12_000), X, X[:, 1] * after])[: alarm.row]
    batch = sm.GLM(y[: alarm.row], design, family=sm.families.Poisson()).fit(cov_type="HC0")
    assert alarm.changes[0] == pytest.approx(batch.params[-1], abs=batch.bse[-1])
    assert 0.8 < alarm.std_errors[0] / batch.bse[-1] < 2


def test_two_terms_that_move_together_are_both_named_in_their_own_units():
    X, y = stream(12_000, features=4)
    y[9000:] += 0.8 * X[9000:, 0] - 0.6 * X[9000:, 3]
    (alarm,) = alarms_of(X * [1e6, 1, 1, 1e-3], y)
    assert dict(zip(alarm.terms, alarm.changes, strict=True)) == pytest.approx(
        {"x0": 0.8e-6, "x3": -600}, rel=0.25
    )


def test_a_shift_of_the_level_is_found_beside_a_timestamp():
    X, y = stream(12_000)
    y[9000:] += 0.5
    X[:, 2] = 1.7e9 + np.arange(12_000)
    alarm = alarms_of(X, y)[0]
    assert alarm.terms[0] in ("Intercept", "x2")
    assert "Intercept" in alarm.terms
    assert abs(alarm.start - 9000) < 300


def test_terms_that_explain_a_change_equally_well_are_both_named():
    X, y = stream(12_000)
    X[:, 1] = X[:, 0] + 0.01 * X[:, 1]
    y[9000:] += 0.6 * X[9000:, 0]
    (alarm,) = alarms_of(X, y)
    assert set(alarm.terms) == {"x0", "x1"}
    assert min(alarm.std_errors) > 1


def test_it_rearms_and_calls_back_once_the_rows_are_learned():
    X, y = stream(20_000)
    y[5000:] += X[5000:, 0]
    y[12_000:] -= X[12_000:, 2]
    seen = []
    model = si.LinearRegression(
        alarms=si.DriftAlarms(RARE, on_alarm=lambda alarm: seen.append((alarm, model.n)))
    )
    model.learn_many(X, y)
    assert [(alarm.terms, alarm.row, n) for alarm, n in seen] == [
        (("x0",), 5500, 20_000),
        (("x2",), 12_500, 20_000),
    ]


def test_a_change_in_the_columns_alone_raises_nothing():
    rng = np.random.default_rng(0)
    later = np.arange(20_000) >= 10_000
    x = rng.normal(size=20_000) * np.where(later, 30, 1) + 100 * later
    level = np.where(later, rng.choice(["a", "n"], 20_000), rng.choice(["m", "n"], 20_000))
    y = 2 * x + 500 * (level == "a") + rng.normal(size=20_000) * np.where(later, 5, 1)
    assert not alarms_of(pd.DataFrame({"x": x, "level": level}), y)


@pytest.mark.parametrize("kind", [si.LinearRegression, si.HuberRegression, si.QuantileRegression])
def test_exact_fits_constants_duplicates_and_an_outlier_raise_nothing(kind):
    X, y = stream(6000)
    X = np.column_stack([X, X[:, 0], np.ones(6000)])
    assert not alarms_of(X, 1000 + X.sum(axis=1), kind)
    assert not alarms_of(X, np.zeros(6000), kind)
    y[3000] = 1e12
    assert not alarms_of(X, y, kind)


@pytest.mark.parametrize("kind", [si.LogisticRegression, si.PoissonRegression])
def test_a_level_that_never_has_an_event_raises_nothing(kind):
    rng = np.random.default_rng(0)
    never = rng.random(20_000) < 0.3
    assert not alarms_of(never[:, None] * 1.0, (rng.random(20_000) < 0.4) * ~never * 1.0, kind)


def test_perfect_separation_raises_nothing_but_the_first_events_do():
    X, y = stream(12_000)
    assert not alarms_of(X, X[:, 0] > 0, si.LogisticRegression)
    assert alarms_of(X, (np.arange(12_000) >= 6000) & (y > 0), si.LogisticRegression)


@pytest.mark.parametrize("row", [10, 3000])
def test_a_wild_value_does_not_hide_a_later_change(row):
    X, y = stream(9000)
    y[6000:] += X[6000:, 0]
    y[row] = 999_999
    assert [alarm.terms for alarm in alarms_of(X, y)] == [("x0",)]


@pytest.mark.parametrize("kind", [si.HuberRegression, si.QuantileRegression])
@pytest.mark.parametrize(("noise_before", "jump"), [(0.0, 3.0), (1.0, 1000.0)])
def test_a_change_far_beyond_the_old_scale_is_sized_and_dated(kind, noise_before, jump):
    X, after = stream(4000)[0], np.arange(4000) >= 3100
    (alarm,) = alarms_of(X[:, :2], X[:, 2] * np.where(after, 1, noise_before) + jump * after * X[:, 0], kind)
    assert alarm.terms == ("x0",)
    assert alarm.changes[0] == pytest.approx(jump, abs=0.5)
    assert abs(alarm.start - 3100) <= 100


def test_weights_and_offsets_count():
    X, y = stream(12_000)
    shift = 3.0 * (np.arange(12_000) >= 6000)
    assert alarms_of(X, y + shift)
    assert not alarms_of(X, y + shift, offset=shift)
    ignored = np.arange(12_000) % 2
    assert not alarms_of(X, y + shift * ignored, w=1e6 * (1.0 - ignored))


@pytest.mark.parametrize("kind", [si.LinearRegression, si.PoissonRegression])
def test_a_level_of_a_wide_category_is_named(kind):
    rng = np.random.default_rng(0)
    shop = rng.integers(120, size=30_000)
    y = rng.poisson(1 + shop % 7 + 4 * ((shop == 77) & (np.arange(30_000) >= 15_000)))
    (alarm,) = alarms_of(pd.DataFrame({"shop": shop, "y": y}), kind=kind, formula="y ~ C(shop)")
    assert alarm.terms == ("C(shop)[T.77]",)


def test_alarms_change_no_estimate_and_survive_chunking_and_a_checkpoint(tmp_path):
    X, y = stream(7000)
    y[5100:] += 0.5 * X[5100:, 0]
    plain, whole, cut = (si.LinearRegression(covariance="hac", alarms=on) for on in (None, True, True))
    plain.learn_many(X, y)
    whole.learn_many(X, y)
    cut.learn_many(X[:5234], y[:5234])
    cut.save(tmp_path / "model")
    cut = si.load(tmp_path / "model")
    for x, target in zip(X[5234:], y[5234:], strict=True):
        cut.learn_one({f"x{k}": value for k, value in enumerate(x)}, target)
    np.testing.assert_array_equal(whole.snapshot().estimate, plain.snapshot().estimate)
    (one,), (other,) = whole.snapshot().alarms, cut.snapshot().alarms
    assert (one.row, one.start, one.terms) == (other.row, other.start, other.terms)
    assert one.changes == pytest.approx(other.changes)


@pytest.mark.parametrize(
    "settings",
    [
        {"false_alarm_rate": 5},
        {"false_alarm_rate": float("nan")},
        {"every": 10},
        {"every": "1s"},
        {"on_alarm": 1},
        {"min_change": -1},
        {"min_change": {"x": "large"}},
    ],
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ConfigurationError, match=next(iter(settings))):
        si.DriftAlarms(**settings)
