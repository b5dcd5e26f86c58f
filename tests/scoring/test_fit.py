"""`si.fit`: one call, from any source, with the command's options."""

import json
import logging

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer.cli import main
from streaminfer.errors import ConfigurationError, DataError

FLIGHTS = "examples/data/flights.csv"


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=3000), rng.choice(list("abc"), 3000)
    return pd.DataFrame({"x": x, "g": g, "y": rng.poisson(np.exp(0.5 * x + (g == "b")))})


@pytest.mark.parametrize(
    "form",
    [
        lambda t: t,
        pa.Table.from_pandas,
        lambda t: pl.DataFrame(t.to_dict("list")),
        lambda t: pl.DataFrame(t.to_dict("list")).lazy(),
        lambda t: t.to_dict("list"),
        lambda t: t.to_dict("records"),
        lambda t: iter(t.to_dict("records")),
    ],
)
def test_every_kind_of_table_gives_the_batch_fit(table, form):
    snap = si.fit("y ~ x + g", form(table), model="poisson")
    batch = smf.poisson("y ~ x + g", table).fit(disp=False, cov_type="HC0")
    np.testing.assert_allclose(snap.estimate, batch.params[list(snap.terms)], atol=1e-6)
    np.testing.assert_allclose(snap.std_error, batch.bse[list(snap.terms)], rtol=1e-3)


def test_it_gives_what_the_command_prints(capsys):
    options = {"quantile": 0.9, "where": "hour > 8", "level": 0.9, "by": "origin"}
    flags = [f"--{name}={value}" for name, value in options.items()]
    assert main(["fit", FLIGHTS, "-f", "arr_delay ~ hour", "-m", "quantile", "--format=json", *flags]) == 0
    printed = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    groups = si.fit("arr_delay ~ hour", FLIGHTS, "quantile", **options)
    assert {line["group"]: line["terms"] for line in printed} == {
        name: snap.to_dict()["terms"] for name, snap in groups.items()
    }


def test_a_sorted_frame_is_read_again_until_it_is_the_batch_fit(caplog):
    rng = np.random.default_rng(1)
    x = rng.normal(size=60_000)
    rows = pd.DataFrame({"x": x, "y": 1 * (rng.logistic(size=len(x)) < 2 * x)}).sort_values(["y", "x"])
    with caplog.at_level(logging.WARNING, "streaminfer"):
        snap = si.fit("y ~ x", rows, model="logistic")
    batch = smf.logit("y ~ x", rows).fit(disp=False)
    assert "reading the rows again" in caplog.text
    assert (np.abs(snap.estimate - batch.params) < 0.1 * batch.bse).all()


def test_a_checkpoint_holds_the_model(table, tmp_path):
    snap = si.fit("y ~ x", table, checkpoint=tmp_path / "model", weights="y")
    np.testing.assert_array_equal(si.load(tmp_path / "model").snapshot().estimate, snap.estimate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"model": "logistc"}, "Did you mean 'logistic'"),
        ({"quantile": 0.9}, "quantile goes with model quantile"),
        ({"wieghts": "y"}, "Did you mean 'weights'"),
        ({"every": 10}, "use streaminfer.run"),
        ({"max_groups": 3}, "max_groups goes with by"),
        ({"passes": 0}, "passes must be"),
    ],
)
def test_a_wrong_option_is_named(table, options, message):
    with pytest.raises(ConfigurationError, match=message):
        si.fit("y ~ x", table, **options)


def test_no_usable_row_is_an_error(table):
    with pytest.raises(DataError, match="no value in 'x'"):
        si.fit("y ~ x", table.assign(x=np.nan))
    with pytest.raises(ConfigurationError, match="formula comes first"):
        si.fit(table, "y ~ x")
