"""Marginal effects, predictions and the command, for the families and counts of this folder."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer.errors import ConfigurationError
from tests.families import test_counts, test_glm
from tests.families.tables import FORMULA, assert_matches, learned
from tests.families.test_joint import MODELS, batch, table

NUMBERS = "y ~ x + age"


@pytest.mark.parametrize(("n", "gap", "rtol"), [(1500, 1e-4, 1e-4), (20_000, 0.25, 0.03)])
@pytest.mark.parametrize("kind", [*MODELS, "probit"])
def test_marginal_effects_are_those_of_statsmodels(kind, n, gap, rtol):
    if kind == "probit":
        rows, model = test_glm.table(kind, n), si.LogisticRegression(NUMBERS, link="probit")
        fit = smf.probit(NUMBERS, rows).fit(disp=0, cov_type="HC0")
    else:
        rows, model = table(kind, n), MODELS[kind](NUMBERS)
        fit = batch(kind, rows, NUMBERS, cov_type="HC0")[2]
    labels = [f"{label}:" for label in sorted(set(rows.y))] if kind == "multinomial" else [""]
    names, found = [label + name for label in labels for name in ("x", "age")], fit.get_margeff()
    expected = (pd.Series(np.ravel(values, "F"), names) for values in (found.margeff, found.margeff_se))
    assert_matches(learned(model, rows).snapshot().marginal_effects(), *expected, gap, rtol)


def test_a_level_moves_each_label_by_the_difference_of_its_shares():
    """With one category the fit is the table of shares, whose variances are binomial."""
    rows = table("multinomial", 1500).query("not (y == 'vip' and group == 'r')")
    snap = learned(si.MultinomialRegression("y ~ group"), rows).snapshot()
    effects, shares = snap.marginal_effects(), pd.crosstab(rows.y, rows.group, normalize="columns")
    variances = shares * (1 - shares) / rows.group.value_counts()
    for label in ("free", "pro", "team"):
        found = effects[f"{label}:group[T.r]"]
        assert found.estimate == pytest.approx(shares.r[label] - shares.p[label], abs=1e-7)
        assert found.std_error**2 == pytest.approx(variances.r[label] + variances.p[label], rel=1e-5)
        found = snap.predict({"group": "r"})[label]
        assert (found.estimate, found.std_error**2) == pytest.approx(
            (shares.r[label], variances.r[label]), rel=1e-5
        )
    with pytest.warns(UserWarning, match="some labels have no interval': 1"):
        found = snap.predict(pd.DataFrame({"group": ["r", "p", "new", None]}))
    assert found["vip:estimate"][0] < 1e-8 and np.isnan(found["vip:lower"][0])
    assert found["vip:lower"][1] < shares.p["vip"] < found["vip:upper"][1]
    assert list(found.note[1:]) == ["", "unseen level of group", "missing group"]
    with pytest.raises(ConfigurationError, match="probabilities say all"):
        snap.predict({"group": "p"}, interval="single")


def test_a_dispersion_has_no_part_in_predictions_and_ratios():
    rows = table("negative-binomial", 1500)
    fit = batch("negative-binomial", rows, cov_type="HC0")[2]
    snap = learned(si.NegativeBinomialRegression(FORMULA, lift="group"), rows).snapshot()
    found, expected = snap.predict(rows), fit.get_prediction()
    np.testing.assert_allclose(
        [found.estimate, found.std_error], [expected.predicted, expected.se], rtol=1e-5
    )
    assert snap.predict(rows.iloc[0]).upper == pytest.approx(found.upper[0])
    assert snap.rate_ratios().terms == snap.terms[:-1]
    assert snap.lift("group")["r"].estimate == pytest.approx(np.expm1(snap["group[T.r]"].estimate))


@pytest.mark.parametrize("kind", ["negative-binomial", "tweedie"])
def test_intervals_for_a_single_target_cover(kind):
    rows = table(kind, 20_000) if kind in MODELS else test_glm.table(kind, 20_000)
    ends, y = (
        si.fit(FORMULA, rows[:10_000], model=kind).predict(rows[10_000:], interval="single"),
        rows.y[10_000:],
    )
    assert 0.93 < ((ends.lower <= y) & (y <= ends.upper)).mean() < 0.97


def test_marginal_effects_count_the_copies():
    rows = test_counts.table("logistic")
    snap = learned(si.LogisticRegression(FORMULA, frequency="count"), rows).snapshot()
    expected = learned(si.LogisticRegression(FORMULA), test_counts.repeated(rows)).snapshot()
    test_counts.assert_same(snap.marginal_effects(), expected.marginal_effects())


def command(*arguments):
    done = subprocess.run(
        [sys.executable, "-m", "streaminfer", *map(str, arguments)], capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_command_fits_counts_of_labels_and_scores_a_file(tmp_path):
    rows, path, saved = test_counts.table("multinomial"), tmp_path / "rows.csv", tmp_path / "model"
    rows.to_csv(path, index=False)
    flags = "--model", "multinomial", "--frequency", "count", "--format", "json", "--checkpoint", saved
    result = json.loads(command("fit", path, "--formula", FORMULA, *flags))
    model = learned(si.MultinomialRegression(FORMULA), test_counts.repeated(rows))
    assert (result["n"], result["effective_n"]) == (len(rows), model.n)
    assert result["statistics"]["aic"] == pytest.approx(model.snapshot().statistics["aic"])
    scored = pd.read_csv(io.StringIO(command("predict", saved, path)))
    np.testing.assert_allclose(scored["2:estimate"], model.snapshot().predict(rows)["2:estimate"], rtol=1e-4)


def test_the_command_takes_a_link_and_trials(tmp_path):
    (path := tmp_path / "ads.csv").write_text("ad,clicks,views\na,500,1000\nb,975,1000\n")
    flags = "--model", "logistic", "--link", "probit", "--trials", "views", "--format", "csv"
    result = pd.read_csv(io.StringIO(command("fit", path, "--formula", "clicks ~ ad", *flags)))
    np.testing.assert_allclose(result.estimate, [0, 1.959964], atol=1e-6)
