"""A family's settings and the counts, as flags."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

from tests.checkpoints import make

FAMILIES = sm.families


@pytest.fixture
def rows(cli):
    rows = pd.DataFrame(make.with_counts(make.columns(4_000, 5_500)))
    rows.to_csv("rows.csv", index=False)
    return rows


def estimates(cli, *flags):
    (result,) = cli("fit", "rows.csv", "--format", "json", *flags).lines
    return {term["term"]: term["estimate"] for term in result["terms"]}, result.get("variant")


@pytest.mark.parametrize(
    ("flags", "target", "family", "variant"),
    [
        ("-m tweedie --power 1.2", "visits", FAMILIES.Tweedie(var_power=1.2), "power 1.2"),
        ("-m negative-binomial --alpha 2", "visits", FAMILIES.NegativeBinomial(alpha=2), "alpha 2"),
        (
            "-m logistic --link probit --trials views",
            "visits + I(views - visits)",
            FAMILIES.Binomial(FAMILIES.links.Probit()),
            "probit link",
        ),
    ],
)
def test_a_setting_is_used_and_shown(cli, rows, flags, target, family, variant):
    expected = (
        smf.glm(f"{target} ~ a", rows[rows.views > 0] if "views" in target else rows, family=family)
        .fit(tol=1e-12)
        .params.to_dict()
    )
    assert estimates(cli, "-f", "visits ~ a", *flags.split()) == (pytest.approx(expected, abs=1e-5), variant)


def test_a_multinomial_of_counted_rows_with_its_reference(cli, rows):
    flags = "-f", "plan ~ 1", "-m", "multinomial", "--frequency", "views", "--reference", "plan=team"
    counts = rows.groupby("plan").views.sum()
    expected = {f"{plan}:Intercept": np.log(counts[plan] / counts["team"]) for plan in ("basic", "pro")}
    assert estimates(cli, *flags) == (pytest.approx(expected), None)
    assert "one level for a column" in cli("fit", "rows.csv", *flags[:-1], "team").err
