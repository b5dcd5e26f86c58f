"""The probit and cloglog links, Tweedie, and the negative binomial of given alpha, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer.errors import ConfigurationError, DataError
from streaminfer.families._logistic import Logistic
from streaminfer.families._negative_binomial import NegativeBinomial
from streaminfer.families._tweedie import Tweedie, _log_peak
from tests.families.tables import FORMULA, assert_matches, covariates, learned
from tests.warned import warned

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning:statsmodels")
LINKS = sm.families.links
CASES = {
    "probit": (si.LogisticRegression, {"link": "probit"}, sm.families.Binomial(LINKS.Probit())),
    "cloglog": (si.LogisticRegression, {"link": "cloglog"}, sm.families.Binomial(LINKS.CLogLog())),
    "tweedie": (si.TweedieRegression, {"power": 1.7}, sm.families.Tweedie(var_power=1.7)),
    "quasi-poisson": (si.TweedieRegression, {"power": 1}, sm.families.Tweedie(var_power=1)),
    "negative-binomial": (
        si.NegativeBinomialRegression,
        {"alpha": 0.7},
        sm.families.NegativeBinomial(alpha=0.7),
    ),
}
LOSSES = [
    Logistic.of(link="probit"),
    Logistic.of(link="cloglog"),
    Logistic.of(link="cloglog").mirrored(),
    Tweedie(1.0),
    Tweedie(1.9),
    NegativeBinomial(0.0),
    NegativeBinomial(3.0),
]
every_case = pytest.mark.parametrize("case", CASES)


def table(case, n):
    rows, eta, rng = covariates(n)
    kind, settings, _ = CASES[case]
    y = kind(**settings)._loss.simulate(eta, rng)
    return rows.assign(y=y * 1000 if case == "tweedie" else y)


def ours(case, formula=FORMULA, **more):
    kind, settings, _ = CASES[case]
    return kind(formula, **settings, **more)


@every_case
@pytest.mark.parametrize(("n", "gap", "rtol"), [(900, 1e-5, 1e-5), (20_000, 0.02, 0.005)])
@pytest.mark.parametrize(("covariance", "theirs"), [("robust", "HC0"), ("classical", "nonrobust")])
def test_the_fit_is_that_of_statsmodels(case, n, gap, rtol, covariance, theirs):
    rows = table(case, n)
    fit = smf.glm(FORMULA, rows, family=CASES[case][2], var_weights=rows.w).fit(cov_type=theirs, tol=1e-12)
    snap = learned(ours(case, covariance=covariance, weights="w"), rows).snapshot()
    assert_matches(snap, fit.params, fit.bse, gap, rtol)
    assert not snap.warnings
    assert snap.predict(rows.iloc[0]).estimate == pytest.approx(fit.fittedvalues[0], rel=rtol)


@every_case
def test_merged_shards_with_clusters_give_the_batch_fit(case):
    rows = table(case, 12_000)
    fit = smf.glm(FORMULA, rows, family=CASES[case][2]).fit(
        cov_type="cluster", cov_kwds={"groups": rows.user}
    )
    left, right = (learned(ours(case, cluster="user"), part) for part in (rows[:5000], rows[5000:]))
    assert_matches(left.merge(right).snapshot(), fit.params, fit.bse)


@pytest.mark.parametrize("firsts", ["no no", "no yes", "yes no", "yes yes"])
def test_cloglog_does_not_depend_on_which_label_came_first(firsts):
    """The link is lopsided, so the model of "no" is not that of "yes" with its signs turned."""
    rows = table("cloglog", 12_000)
    rows.loc[[0, 6000], "y"] = [1.0 * (label == "yes") for label in firsts.split()]
    fit = smf.glm(FORMULA, rows, family=CASES["cloglog"][2], offset=rows.w / 5).fit(cov_type="HC0")
    rows = rows.assign(y=np.where(rows.y, "yes", "no"), shift=rows.w / 5)
    formula = FORMULA + " + offset(shift)"
    whole = learned(ours("cloglog", formula), rows)
    left, right = (learned(ours("cloglog", formula), part) for part in (rows[:6000], rows[6000:]))
    for model in (whole, left.merge(right)):
        assert_matches(model.snapshot(), fit.params, fit.bse)
        np.testing.assert_allclose(
            model.predict_proba_many(rows[:9])["yes"], fit.fittedvalues[:9], atol=0.003
        )


@every_case
def test_a_level_with_no_event_is_separated(case):
    rows = table(case, 9000)
    rows.loc[rows.group == "r", "y"] = 0.0
    snap = learned(ours(case), rows).snapshot()
    assert warned(snap) == {"separation": {"group[T.r]"}}
    fit = smf.glm(FORMULA, rows[rows.group != "r"], family=CASES[case][2]).fit(cov_type="HC0")
    assert snap["x"].estimate == pytest.approx(fit.params["x"], abs=0.05 * fit.bse["x"])


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_derivatives_hold_far_out(loss):
    eta = np.tile(np.r_[-45.0, -12.0, np.linspace(-5, 3, 9), 12.0, 45.0], 2)
    y, step = np.repeat([0.0, 1.0], len(eta) // 2), 1e-5
    first, second = loss.derivatives(eta, y)
    slopes = (loss.value(eta + step, y) - loss.value(eta - step, y)) / (2 * step)
    bends = (loss.derivatives(eta + step, y)[0] - loss.derivatives(eta - step, y)[0]) / (2 * step)
    np.testing.assert_allclose([first, second], [slopes, bends], rtol=1e-5, atol=1e-8)
    scalars = [loss.scalar(*pair, *loss.parameters) for pair in zip(eta, y, strict=True)]
    np.testing.assert_allclose(scalars, np.c_[first, second], rtol=1e-8, atol=1e-14)
    wild, y = np.array([-1e60, 1e60, -1e60, 1e60]), np.array([0.0, 0.0, 1.0, 1.0])
    assert np.isfinite([loss.value(wild, y), *loss.derivatives(wild, y)]).all()


def test_bad_settings_and_targets_are_refused_with_the_cause():
    with pytest.raises(ConfigurationError, match="Did you mean 'probit'"):
        si.LogisticRegression(link="probitt")
    with pytest.raises(ConfigurationError, match="2 the gamma model"):
        si.TweedieRegression(power=2)
    with pytest.raises(ConfigurationError, match="alpha must be zero or more"):
        si.NegativeBinomialRegression(alpha=-1)
    with pytest.raises(DataError, match="zero or more"):
        si.TweedieRegression().learn_one({"x": 1}, -1)
    with pytest.raises(ConfigurationError, match="logit link"):
        learned(ours("probit"), table("probit", 100)).snapshot().odds_ratios()
    with pytest.raises(si.errors.MergeError, match="differ in link"):
        ours("probit").merge(ours("cloglog"))


@pytest.mark.parametrize("case", ["probit", "cloglog", "tweedie", "negative-binomial"])
@pytest.mark.parametrize(("n", "gap"), [(900, 0.01), (20_000, 0.5)])
def test_the_statistics_are_those_of_statsmodels(case, n, gap):
    rows = table(case, n)
    fit = smf.glm(FORMULA, rows, family=CASES[case][2], var_weights=rows.w).fit(tol=1e-12)
    statistics = learned(ours(case, weights="w"), rows).snapshot().statistics
    assert statistics["log_likelihood"] == pytest.approx(fit.llf, abs=gap)
    assert statistics["aic"] == pytest.approx(fit.aic, abs=2 * gap)
    assert (statistics["deviance"], statistics["null_deviance"]) == pytest.approx(
        (fit.deviance, fit.null_deviance), rel=1e-5
    )


@pytest.mark.parametrize("power", [1.1, 1.5, 1.99])
def test_the_tweedie_density_has_all_the_probability(power):
    """At a mean of 1, the zeros and the density of the positive targets add up to 1."""
    loss, logs = Tweedie(power), np.linspace(-60, 4, 20_001)
    y = np.exp(logs)
    for dispersion in (0.005, 0.3, 1.5):
        peaks = _log_peak(y ** (2 - power) / dispersion, power)
        density = np.exp(peaks - loss.deviance(0 * y, y) / (2 * dispersion))
        assert np.trapezoid(density, logs) + np.exp(-1 / (dispersion * (2 - power))) == pytest.approx(
            1, abs=1e-5
        )
