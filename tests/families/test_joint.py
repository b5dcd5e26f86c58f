"""The multinomial, and the negative binomial with its dispersion estimated, against statsmodels."""

import functools

import numpy as np
import pandas as pd
import patsy
import pytest
import statsmodels.api as sm
from river import checks
from scipy import stats

import streaminfer as si
from streaminfer.errors import ConfigurationError, DataError, FormulaError, LimitError
from streaminfer.families._negative_binomial import NegativeBinomial
from tests.families.tables import FORMULA, assert_matches, covariates, learned
from tests.warned import warned

MODELS = {"multinomial": si.MultinomialRegression, "negative-binomial": si.NegativeBinomialRegression}
both = pytest.mark.parametrize("kind", MODELS)


@functools.cache
def table(kind, n):
    rows, eta, rng = covariates(n)
    if kind == "negative-binomial":
        return rows.assign(y=NegativeBinomial.simulate(eta + 1, rng))
    utilities = np.c_[0 * eta, eta, 0.5 - eta, rows.x - 2] + rng.gumbel(size=(n, 4))
    return rows.assign(y=np.array(["team", "free", "pro", "vip"])[utilities.argmax(axis=1)])


def batch(kind, rows, formula=FORMULA, **options):
    """statsmodels' estimates and standard errors by our names, and its fit."""
    x = patsy.dmatrix(formula.partition("~")[2], rows, return_type="dataframe")
    if kind == "negative-binomial":
        model = sm.NegativeBinomial(rows.y, x)
        fit = model.fit(model.fit(disp=0, maxiter=200).params, method="newton", disp=0, **options)
        return fit.params, fit.bse, fit
    labels = sorted(set(rows.y))
    fit = sm.MNLogit(rows.y.map(labels.index), x).fit(disp=0, **options)
    names = [f"{label}:{term}" for label in labels[1:] for term in x.columns]
    return *(pd.Series(np.ravel(values, "F"), names) for values in (fit.params, fit.bse)), fit


@both
@pytest.mark.parametrize(("n", "gap", "rtol"), [(1500, 1e-5, 1e-5), (20_000, 0.03, 0.01)])
@pytest.mark.parametrize(("covariance", "theirs"), [("robust", "HC0"), ("classical", "nonrobust")])
def test_the_fit_and_its_statistics_are_those_of_statsmodels(kind, n, gap, rtol, covariance, theirs):
    params, bse, fit = batch(kind, table(kind, n), cov_type=theirs)
    snap = learned(MODELS[kind](FORMULA, covariance=covariance), table(kind, n)).snapshot()
    few = len(table(kind, n).query("y == 'vip' and group == 'r'")) in range(1, 10)
    assert warned(snap) == ({"sparse": {"vip:group[T.r]"}} if few else {})
    assert_matches(snap, params, bse, gap, rtol)
    ours = [snap.statistics[name] for name in ("log_likelihood", "aic", "bic", "df_model")]
    np.testing.assert_allclose(ours, [fit.llf, fit.aic, fit.bic, fit.df_model], atol=10 * gap)
    assert snap.statistics["pseudo_r2"] == pytest.approx(fit.prsquared, abs=1e-4)
    assert snap.joint_tests["group"].df == (6 if kind == "multinomial" else 2)


@both
def test_merged_shards_with_clusters_give_the_batch_fit(kind):
    """The second shard meets the labels and levels in another order, and the third has few of them."""
    rows = table(kind, 12_000)
    params, bse, fit = batch(kind, rows, cov_type="cluster", cov_kwds={"groups": rows.user})
    start = next(i for i in range(6000, 7000) if rows.y[i] != rows.y[0] and rows.group[i] != rows.group[0])
    parts = rows[:start], rows[start:-2], rows[-2:]
    shards = [learned(MODELS[kind](FORMULA, cluster="user"), part) for part in parts]
    for order in (shards, shards[::-1]):
        snap = functools.reduce(lambda left, right: left.merge(right), order).snapshot()
        assert_matches(snap, params, bse, 0.05)
        assert snap.statistics["pseudo_r2"] == pytest.approx(fit.prsquared, abs=1e-4)


@both
def test_sorted_rows_are_named_inexact_and_further_passes_mend_them(kind):
    rows = table(kind, 20_000).sort_values("y", kind="stable")
    params, bse, _ = batch(kind, rows, cov_type="HC0")
    snap = learned(MODELS[kind](FORMULA), rows).snapshot()
    far = {term.term for term in snap if abs(term.estimate - params[term.term]) > 0.25 * bse[term.term]}
    assert far and far <= warned(snap)["inexact"]
    assert_matches(si.fit(FORMULA, rows, model=kind), params, bse, 0.1, 0.05)


def test_clusters_count_the_rows_that_came_before_a_second_label():
    rows = table("multinomial", 20_000).sort_values("y", kind="stable")[:9000]
    model = learned(si.MultinomialRegression("y ~ x", cluster="user"), rows)
    assert rows.y[:4000].nunique() == 1 and model.snapshot().clusters == {"user": 300}
    model.refine([rows])
    params, bse, _ = batch("multinomial", rows, "y ~ x", cov_type="cluster", cov_kwds={"groups": rows.user})
    assert_matches(model.snapshot(), params, bse)


def test_a_late_label_may_become_the_reference():
    rows = table("multinomial", 12_000).copy()
    rows.loc[(rows.index > 4500) & (rows.index % 150 == 0), "y"] = "basic"
    model = learned(si.MultinomialRegression(FORMULA), rows[:4500])
    assert model.snapshot().terms[0] == "pro:Intercept"
    snap = learned(model, rows[4500:]).snapshot()
    params, bse, fit = batch("multinomial", rows, cov_type="HC0")
    assert_matches(snap, params, bse, 0.25, 0.05)
    shares = model.predict_proba_many(rows[:20])
    assert list(shares) == ["basic", "free", "pro", "team", "vip"]
    np.testing.assert_allclose(shares, fit.predict()[:20], atol=0.02)
    assert model.predict_proba_one(rows.iloc[0].to_dict()) == pytest.approx(shares.iloc[0].to_dict())
    assert list(model.predict_many(rows[:20])) == list(shares.idxmax(axis=1))


def test_the_reference_label_can_be_chosen():
    rows = table("multinomial", 1500)
    usual = learned(si.MultinomialRegression(FORMULA), rows).snapshot()
    other = learned(si.MultinomialRegression(FORMULA, reference={"y": "team"}), rows).snapshot()
    expected = usual.contrast("pro:x - team:x")
    assert (other["pro:x"].estimate, other["pro:x"].std_error) == pytest.approx(
        (expected.estimate, expected.std_error)
    )


def test_a_reference_label_that_never_comes_is_told():
    model = si.MultinomialRegression("y ~ x", reference={"y": "teams"})
    (warning,) = learned(model, table("multinomial", 1500)).snapshot().warnings
    assert warning.code == "reference" and "'team'" in warning.message


@pytest.mark.parametrize("label", ["a", "z"])
def test_every_term_that_rests_on_one_row_of_a_label_is_sparse(label):
    """The fit passes through that row, so the robust errors of its slopes are small."""
    rows = table("multinomial", 1500)
    rows = rows.assign(y=rows.y.mask(rows.index == 700, label))
    snap = learned(si.MultinomialRegression("y ~ x"), rows).snapshot()
    assert warned(snap) == {"sparse": set(snap.terms) if label == "a" else {"z:Intercept", "z:x"}}
    assert ("--reference y=free" in snap.warnings[0].message) == (label == "a")


@pytest.mark.parametrize("size", [1e9, 1e15])
def test_huge_counts_have_the_fit_of_a_gamma_law(size):
    rows, eta, rng = covariates(6000)
    rows["y"] = np.round(size * np.exp(eta) * rng.gamma(2.0, 0.5, len(rows)))
    snap, gamma = (learned(kind(FORMULA), rows) for kind in (MODELS["negative-binomial"], si.GammaRegression))
    shape = stats.gamma.fit(rows.y / gamma.predict_many(rows), floc=0)[0]
    snap, gamma = snap.snapshot(), gamma.snapshot()
    assert not snap.warnings and snap["alpha"].estimate == pytest.approx(1 / shape, rel=1e-3)
    assert (np.abs(snap.estimate[:-1] - gamma.estimate) < 0.02 * gamma.std_error).all()


@pytest.mark.parametrize("n", [1500, 12_000])
def test_a_label_that_a_level_never_has_is_separated(n):
    rows = table("multinomial", n).query("not (y == 'vip' and group == 'r')")
    snap = learned(si.MultinomialRegression(FORMULA), rows).snapshot()
    assert warned(snap) == {"separation": {"vip:group[T.r]"}}
    params, bse, _ = batch("multinomial", rows, cov_type="HC0", maxiter=20, warn_convergence=False)
    for term in set(snap.terms) - {"vip:group[T.r]"}:
        assert snap[term].estimate == pytest.approx(params[term], abs=0.05 * bse[term])
        assert snap[term].std_error == pytest.approx(bse[term], rel=0.02)


@pytest.mark.parametrize("n", [1500, 12_000])
def test_counts_with_no_overdispersion_give_the_poisson_fit(n):
    rows, eta, rng = covariates(n)
    rows["y"] = rng.binomial(6, 1 / (1 + np.exp(-eta)))
    snap, poisson = (
        learned(kind(FORMULA), rows).snapshot()
        for kind in (si.NegativeBinomialRegression, si.PoissonRegression)
    )
    assert snap["alpha"].estimate == 0 and warned(snap) == {"boundary": {"alpha"}}
    assert (np.abs(snap.estimate[:-1] - poisson.estimate) < 0.02 * poisson.std_error).all()
    np.testing.assert_allclose(snap.std_error[:-1], poisson.std_error, rtol=0.01)


@pytest.mark.parametrize("alpha", [1e-4, 0.0199, 0.0201, 2.0])
def test_the_loss_in_alpha_is_the_likelihood(alpha):
    loss, y = NegativeBinomial.of().joint, np.array([0.0, 1.0, 2.0, 7.0, 300.0])
    eta = np.c_[[0.5, -2.0, 1.0, 2.0, 5.0], np.full(5, alpha)]
    local, size = loss.local(eta, y), 1 / alpha
    expected = stats.nbinom.logpmf(y, size, size / (size + np.exp(eta[:, 0])))
    np.testing.assert_allclose(NegativeBinomial.of().least(y) - local.value, expected, rtol=1e-8)
    for step in np.diag([1e-5, 1e-6]):
        above, below = loss.local(eta + step, y), loss.local(eta - step, y)
        np.testing.assert_allclose((above.value - below.value) / 2, local.first @ step, rtol=1e-4)
        np.testing.assert_allclose(
            (above.first - below.first) / 2, local.bent(0 * eta + step), rtol=1e-4, atol=1e-12
        )


@both
def test_predictions_do_not_depend_on_when_they_were_asked_for(kind):
    rows = table(kind, 1500)[:300].drop(columns=["user", "w"]).to_dict("records")
    asked, quiet = MODELS[kind](FORMULA), MODELS[kind](FORMULA)
    predict = "predict_proba_one" if kind == "multinomial" else "predict_one"
    for row in rows:
        getattr(asked, predict)(row)
        asked.learn_one(row)
    quiet.learn_many(rows)
    assert getattr(asked, predict)(rows[0]) == pytest.approx(getattr(quiet, predict)(rows[0]), rel=1e-6)


def test_the_multinomial_passes_the_checks_of_river():
    model = si.MultinomialRegression()
    for check in checks.yield_checks(model):
        if "dataset" not in getattr(check, "keywords", {}):
            check(model.clone())
    assert model._multiclass and model.predict_one({"x": 1}) is None
    model.learn_one({"x": 1}, "a")
    assert model.predict_proba_one({"x": 2}) == {"a": 1.0}
    assert "the label 'a'" in model.snapshot().warnings[0].message


@both
@pytest.mark.parametrize(
    ("settings", "named"),
    [
        ({"method": "proxpr"}, "proxpr"),
        ({"alarms": True}, "alarms"),
        ({"covariance": "hc3"}, "hc1"),
        ({"constraints": "x = 0"}, "constraints"),
    ],
)
def test_what_needs_one_predictor_is_refused(kind, settings, named):
    with pytest.raises(ConfigurationError, match=named):
        MODELS[kind](FORMULA, **settings)


def test_offsets_and_a_target_of_measurements_are_refused():
    with pytest.raises(FormulaError, match="no offset"):
        si.MultinomialRegression("y ~ offset(x)")
    with pytest.raises(DataError, match="no offset"):
        si.MultinomialRegression().learn_one({"x": 1}, "a", offset=1.0)
    with pytest.raises(LimitError, match="1,500 labels"):
        si.MultinomialRegression("age ~ x").learn_many(table("multinomial", 1500))
