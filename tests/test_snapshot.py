import dataclasses
import doctest
import json
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer.covariance._robust import Robust
from streaminfer.errors import ConfigurationError, ConstraintError, UnknownTermError
from streaminfer.families._links import IDENTITY, LOG, LOGIT
from streaminfer.inference._fit import Alarm, ConstraintFit, Finding, Fit
from streaminfer.inference._naming import make_snapshot
from streaminfer.inference._rank import whiten
from tests.designs import design_of


def snapshot_of(fit, terms, transform=None, **changes):
    settings = {"n": 500, "skipped": 0, "level": 0.95, "anytime": False, "method": "prox-newton"}
    settings |= {"model": "linear", "link": IDENTITY, "covariance": Robust}
    transform = np.eye(len(terms)) if transform is None else transform
    return make_snapshot(fit, terms=tuple(terms), transform=transform, **settings | changes)


as_given = design_of(lambda row: np.array(list(row.values()), dtype=float))


def like(result, **changes):
    """A snapshot of a statsmodels result, held in other coordinates."""
    width = len(result.params)
    transform = np.eye(width) + np.triu(np.ones((width, width)), 1)
    inverse = np.linalg.inv(transform)
    fit = Fit(
        inverse @ result.params.to_numpy(),
        inverse @ result.cov_params().to_numpy() @ inverse.T,
        pivot="t" if result.use_t else "normal",
        degrees_of_freedom=result.df_resid,
        running_mean=True,
    )

    design = design_of(
        lambda row: np.array([1, row["g"] == "b", row["g"] == "c", row["x"]], float) @ transform
    )
    return snapshot_of(fit, result.params.index, transform, design=design, **changes)


@pytest.fixture(scope="module")
def table():
    generator = np.random.default_rng(0)
    x = generator.standard_normal(500)
    counts = generator.poisson(np.exp(0.1 * x))
    return pd.DataFrame({"x": x, "g": generator.choice([*"abc"], 500), "y": counts, "hit": 1 * (counts > 0)})


@pytest.mark.parametrize("kind", ["HC0", "nonrobust"])
def test_intervals_contrasts_and_tests_match_statsmodels(table, kind):
    result = smf.ols("y ~ g + x", table).fit(cov_type=kind)
    snap = like(result, level=0.9)
    expected = np.c_[result.params, result.bse, result.conf_int(0.1), result.pvalues]
    np.testing.assert_allclose(snap.to_pandas(), expected)
    np.testing.assert_allclose(snap.covariance, result.cov_params())
    assert snap.to_arrow().to_pylist() == snap.to_dict()["terms"] == [dataclasses.asdict(row) for row in snap]
    assert snap["x"] == snap[-1] == snap[" `x`"]

    theirs = result.t_test("g[T.b] - 2*g[T.c] = 0")
    expected = [theirs.effect[0], theirs.sd[0, 0], *theirs.conf_int(0.1)[0], theirs.pvalue]
    weights = {"g[T.c]": -2, "g[T.b]": 1}
    for spelling in ("g[T.b] - 2*g[T.c]", weights, pd.Series(weights), [0, 1, -2, 0]):
        label, *ours = dataclasses.astuple(snap.contrast(spelling))
        assert label == "g[T.b] - 2*g[T.c]"
        np.testing.assert_allclose(ours, expected)

    for ours, theirs in [
        (["g[T.b] = g[T.c]", "x = 0.1"], "g[T.b] = g[T.c], x = 0.1"),
        ("g[T.b] = g[T.c], x = 0.1, 2*x = 0.2", "g[T.b] = g[T.c], x = 0.1"),
        ("g", "g[T.b], g[T.c]"),
        (np.eye(4)[2:], "g[T.c], x"),
    ]:
        test, theirs = snap.wald_test(ours), result.wald_test(theirs, scalar=True)
        assert test.df == 2
        assert test.statistic == pytest.approx(theirs.statistic * (2 if result.use_t else 1))
        assert test.p_value == pytest.approx(theirs.pvalue)


@pytest.mark.parametrize(("model", "link"), [("logit", LOGIT), ("poisson", LOG)])
def test_ratios_and_predictions_match_statsmodels(table, model, link):
    result = getattr(smf, model)("hit ~ g + x", table).fit(cov_type="HC0", disp=False)
    snap = like(result, link=link)
    right, wrong = (snap.odds_ratios, snap.rate_ratios)[:: 1 if link == LOGIT else -1]
    np.testing.assert_allclose(np.c_[right().lower, right().upper], np.exp(result.conf_int()))
    assert right()["x"].upper == pytest.approx(snap.contrast("x").exp().upper)
    assert "ratios" in str(right())
    with pytest.raises(ConfigurationError, match="need a"):
        wrong()
    row = {"g": "c", "x": 1.5}
    theirs = result.get_prediction(pd.DataFrame([row])).summary_frame().iloc[0]
    np.testing.assert_allclose(dataclasses.astuple(snap.predict(row))[1:5], theirs)


def test_a_timestamp_loses_no_digits():
    shift = 1.7e9
    fit = Fit(np.array([5.0, 0.25]), np.array([[1e-4, 2e-6], [2e-6, 1e-6]]))
    snap = snapshot_of(fit, ["Intercept", "t"], np.array([[1, -shift], [0, 1]]), design=as_given)
    for estimate in (snap.contrast(f"Intercept + {shift}*t"), snap.predict({"one": 1, "t": 0})):
        assert (estimate.estimate, estimate.std_error) == pytest.approx((5.0, 0.01), rel=1e-12)
    test = snap.wald_test(["Intercept", "t"])
    assert test.df == 2
    assert test.statistic == pytest.approx(
        fit.estimate @ np.linalg.solve(fit.covariance, fit.estimate), rel=1e-5
    )


def test_wide_fits_have_the_same_standard_errors():
    generator = np.random.default_rng(0)
    root, transform = generator.standard_normal((320, 320)), np.eye(320)
    transform[0], transform[5:, 4] = generator.standard_normal(320), -1
    snap = snapshot_of(Fit(root[0], root @ root.T), [f"x{k}" for k in range(320)], transform)
    np.testing.assert_allclose(snap.std_error, np.linalg.norm(transform @ root, axis=1))


def test_a_contrast_can_be_estimable_where_its_terms_are_not(table):
    result = smf.ols("y ~ x", table).fit()
    x = np.c_[np.ones(500), table.x, 2 * table.x]
    split = whiten(x.T @ x)
    fit = Fit(split.inverse @ x.T @ table.y, split.inverse * result.scale, split.null, split.scale)
    snap = snapshot_of(fit, ["Intercept", "a", "b"], design=as_given)
    assert np.isnan(snap.to_pandas().loc[["a", "b"]]).all(axis=None)
    np.testing.assert_allclose(snap.covariance[0], [result.bse["Intercept"] ** 2, np.nan, np.nan])
    both = snap.contrast("a + 2*b")
    assert (both.estimate, both.std_error) == pytest.approx((result.params["x"], result.bse["x"]))
    assert snap.wald_test("a + 2*b").statistic == pytest.approx(result.fvalue)
    assert np.isfinite(snap.predict({"one": 1, "a": 1, "b": 2}).lower)
    unknown = snap.contrast("a + b").estimate, snap.predict({"one": 1, "a": 1, "b": 0}).estimate
    assert np.isnan([*unknown, snap.wald_test("a").p_value]).all()


@pytest.mark.filterwarnings("error")
def test_unbounded_terms_make_all_that_rests_on_them_unbounded():
    finding = Finding("separation", "no finite estimate.", (1,))
    fit = Fit(np.array([0.0, 30.0]), np.eye(2) / 100, unbounded=(1,), findings=(finding,))
    snap = snapshot_of(fit, "ab", link=LOGIT, design=as_given)
    assert (snap["b"].lower, snap["b"].upper, snap.contrast("a + b").upper) == (-np.inf, np.inf, np.inf)
    assert (snap.odds_ratios()["b"].lower, snap.predict({"a": 1, "b": 1}).lower) == (0, 0)
    assert snap.predict({"a": 1, "b": 0}).lower == pytest.approx(0.45116, abs=1e-4)
    assert np.isnan(snap.wald_test(["a", "b"]).p_value)
    written = json.loads(json.dumps(snap.to_dict(), allow_nan=False))
    assert written["terms"][1]["upper"] is None
    assert written["warnings"] == [
        {"code": "separation", "message": "b: no finite estimate.", "terms": ["b"]}
    ]


def test_constraints_are_reported():
    solved = ConstraintFit(
        ("a + b = 1", "c = 2", "d >= 0"),
        multipliers=np.array([0.5, -1.0, 0.0]),
        std_errors=np.array([0.1, 0.2, 0.0]),
        active=np.array([True, True, False]),
        feasibility=0.0,
        stationarity=1e-12,
        fixed=np.array([False, False, True, False]),
        limits=(np.array([-np.inf, -np.inf, -np.inf, 0]), np.full(4, np.inf)),
    )
    covariance = 0.01 * np.array([[1, -1, 0, 0], [-1, 1, 0, 0], [0, 0, 0, 0], [0, 0, 0, 1]])
    snap = snapshot_of(Fit(np.array([0.3, 0.7, 2, 0.1]), covariance, constraints=solved), "abcd")
    assert snap.constraints[0].lower == pytest.approx(0.5 - 0.1959964)
    assert [constraint.active for constraint in snap.constraints] == [True, True, False]
    assert (snap["c"].lower, snap["c"].upper, snap["d"].lower, snap.contrast("-d").upper) == (2, 2, 0, 0)
    assert snap.contrast("a + b").std_error == 0
    assert next(line for line in str(snap).splitlines() if line.startswith("c ")).endswith("fixed")
    assert json.loads(json.dumps(snap.to_dict(), allow_nan=False))["terms"][2]["fixed"] is True
    test = snap.wald_test(["a = 0.5", "b = 0.5"])
    assert (test.statistic, test.df) == pytest.approx((4, 1))
    with pytest.raises(ConstraintError, match="contradict the constraints"):
        snap.wald_test(["a = 0", "b = 0"])


def test_anytime_widens_everything_or_is_refused():
    fit = Fit(np.array([0.3, 0.1]), np.eye(2) / 100, running_mean=True)
    plain, always = snapshot_of(fit, "ab"), snapshot_of(fit, "ab", anytime=500)
    assert (always.anytime, always.anytime_rows, plain.anytime) == (True, 500, False)
    assert (always.lower < plain.lower).all()
    assert always.contrast("a + b").upper > plain.contrast("a + b").upper
    assert always.wald_test(["a", "b"]).p_value > plain.wald_test(["a", "b"]).p_value
    with pytest.raises(ConfigurationError, match="running mean"):
        snapshot_of(dataclasses.replace(fit, running_mean=False), "ab", anytime=True)


def test_it_is_immutable_also_after_pickling():
    snap = snapshot_of(Fit(np.ones(2), np.eye(2)), "ab", alarms=[Alarm(9, 5, ("a",), (0.5,), (0.1,))])
    assert snap.covariance[0, 0] == 1
    for copy in (snap, pickle.loads(pickle.dumps(snap))):
        assert copy.to_dict() == snap.to_dict()
        assert "moved a by +0.5" in str(copy)
        with pytest.raises(AttributeError):
            copy.n = 0
        for array in (copy.estimate, copy.std_error, copy.lower, copy.upper, copy.p_value, copy.covariance):
            with pytest.raises(ValueError, match="read-only"):
                array[0] = 0


@pytest.mark.parametrize("terms", [(), ("Intercept", "x")])
def test_before_any_row(terms):
    snap = snapshot_of(None, terms, n=0, anytime=True)
    assert [warning.code for warning in snap.warnings] == ["no-data"]
    assert np.isnan(snap.covariance).all()
    assert snap.to_arrow().num_rows == len(snap.to_pandas()) == len(terms)
    assert "n = 0" in str(snap)
    assert all(term["estimate"] is None for term in snap.to_dict()["terms"])


def test_names_from_the_data_are_harmless():
    name = "<script>\x1b[2J\n\u202e年"
    fit = Fit(np.ones(2), np.eye(2), findings=(Finding("sparse", "few rows.", (0,)),))
    snap = snapshot_of(fit, [name, "b"], event=name, formula=name)
    assert all(line.isprintable() for line in str(snap).split("\n"))
    assert "<script>" not in snap._repr_html_()
    assert "&lt;script&gt;" in snap._repr_html_()
    assert snap.terms[0] == snap.to_dict()["event"] == name


def test_bad_requests_are_named():
    fit = Fit(np.ones(2), np.eye(2))
    snap = snapshot_of(fit, ["distance", "delay"])
    assert "distance" in snap
    assert "distanec" not in snap
    with pytest.raises(UnknownTermError, match="Did you mean 'distance'"):
        snap["distanec"]
    for bad in ([1], [0, 0], [1, np.nan], None, {}, {"delay": "x"}):
        with pytest.raises(ConstraintError):
            snap.contrast(bad)
    for bad in ([], ["delay = 0", "delay = 1"], "delay > 0"):
        with pytest.raises(ConstraintError):
            snap.wald_test(bad)
    for bad in ({"level": 95}, {"level": np.nan}, {"level": "0.9"}, {"anytime": -5}, {"anytime": "yes"}):
        with pytest.raises(ConfigurationError, match=f"{next(iter(bad))} must"):
            snapshot_of(fit, "ab", **bad)


def test_normal_intervals_need_no_scipy():
    code = (
        "import sys, numpy as np; from streaminfer.inference._naming import Fit, make_snapshot;"
        "from streaminfer.covariance._robust import Robust; from streaminfer.families._links import IDENTITY;"
        "print(make_snapshot(Fit(np.ones(1), np.eye(1)), terms=('a',), transform=np.eye(1), n=9, skipped=0,"
        "level=0.9, anytime=False, method='', model='', link=IDENTITY, covariance=Robust));"
        "sys.exit('scipy' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 0


def test_a_models_snapshot_predicts_with_offsets_and_timestamps(table):
    rows = table.assign(t=1.7e9 + np.arange(500), days=1 + table.x**2)
    model = si.PoissonRegression("y ~ g + t + offset(log(days))")
    model.learn_many(rows)
    snap = pickle.loads(pickle.dumps(model.snapshot()))
    model.learn_many(rows)
    result = smf.poisson("y ~ g + I(t / 100 - 1.7e7)", rows, exposure=rows.days).fit(
        cov_type="HC0", disp=False
    )
    row = {"g": "b", "t": 1.7e9 + 100, "days": 3.0}
    theirs = result.get_prediction(pd.DataFrame([row]), exposure=np.array([6.0])).summary_frame().iloc[0]
    np.testing.assert_allclose(dataclasses.astuple(snap.predict(row, np.log(2)))[1:5], theirs, rtol=1e-5)


class NearlyTheSame(doctest.OutputChecker):
    """The last digits of a streamed standard error depend on how the method cuts its blocks."""

    def check_output(self, want, got, flags):
        want, got = (re.split(r"(\d+\.\d+)", text.replace("<BLANKLINE>", "")) for text in (want, got))
        return want[::2] == got[::2] and np.allclose(
            *np.array([want[1::2], got[1::2]], dtype=float), rtol=0.02, atol=0
        )


def test_the_manual_shows_what_is_printed(monkeypatch):
    monkeypatch.chdir(Path(__file__).parent.parent)
    text = Path("docs/results.md").read_text(encoding="utf-8").replace("\n\nterm ", "\n<BLANKLINE>\nterm ")
    examples = doctest.DocTestParser().get_doctest(text.replace("```", ""), {}, "results.md", None, 0)
    failed, attempted = doctest.DocTestRunner(NearlyTheSame()).run(examples)
    assert attempted
    assert not failed


def test_contrasts_over_a_constant_and_a_duplicate_column(table):
    model = si.LinearRegression("y ~ x + twin + constant")
    model.learn_many(table.assign(twin=table.x, constant=0.7))
    result, snap = smf.ols("y ~ x", table).fit(cov_type="HC0"), model.snapshot()
    assert np.isnan(snap.estimate).all()
    assert snap.contrast("x + twin").std_error == pytest.approx(result.bse["x"])
    assert snap.contrast("3*Intercept + 2.1*constant").estimate == pytest.approx(
        3 * result.params["Intercept"]
    )
