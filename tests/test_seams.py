"""A family, a covariance and a role are each defined in one place, and then work everywhere."""

import json
import math
import pickle
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy.optimize import minimize

import streaminfer as si
from streaminfer._block import gram
from streaminfer._records import record
from streaminfer.cli import main
from streaminfer.covariance._base import Covariance, Sandwich
from streaminfer.covariance._registry import COVARIANCES
from streaminfer.errors import CheckpointError, MergeError
from streaminfer.families._base import Family, setting
from streaminfer.families._registry import FAMILIES, register
from streaminfer.features._roles import Role

FORMULA = "y ~ x + g"


@dataclass(frozen=True)
class Toy(Family):
    """Least squares, in which targets above the fit count `tilt` times."""

    tilt: float = setting(1.0, "How much more a target above the fit counts.", "T")

    name = "toy"

    def value(self, eta, y):
        return 0.5 * self.derivatives(eta, y)[1] * (eta - y) ** 2

    def derivatives(self, eta, y):
        second = np.where(y > eta, self.tilt, 1.0)
        return second * (eta - y), second

    @staticmethod
    def scalar(eta, y, shape, scale):
        second = shape if y > eta else 1.0
        return second * (eta - y), second

    @property
    def parameters(self):
        return self.tilt, 1.0

    @staticmethod
    def simulate(eta, generator):
        return eta + generator.normal(size=len(eta))


@record("toy-covariance")
class KnownNoise(Covariance):
    """Least squares in which each row's noise has a known variance: its role `variance`, or else 4."""

    filling: np.ndarray

    name = "toy"
    allows_forgetting = True

    @classmethod
    def start(cls, family, width):
        return cls(np.zeros((width, width)))

    def add(self, expansion):
        rows = expansion.rows
        return KnownNoise(
            self.filling + gram(rows.x, rows.weights**2 * (rows.others or {}).get("variance", 4))
        )

    def merge(self, other):
        return KnownNoise(self.filling + other.filling)

    def map(self, forward, backward):
        return KnownNoise(forward.T @ self.filling @ forward)

    def decay(self, factor):
        return KnownNoise(self.filling * factor**2)

    def result(self, solved):
        return Sandwich(solved.hessian, self.filling)


@pytest.fixture
def toy_family():
    register(Toy)
    yield
    del FAMILIES["toy"]


@pytest.fixture
def toy_covariance(monkeypatch):
    monkeypatch.setitem(COVARIANCES, "toy", f"{__name__}:KnownNoise")


@pytest.fixture
def rows():
    """The level "a" comes late, and the halves meet their levels in different orders."""
    rng, n = np.random.default_rng(0), 12_000
    g = np.r_[["b"], rng.choice(["b", "c"], 5_999), ["c"], rng.choice(["a", "b", "c"], 5_999)]
    x, v = rng.normal(50, 1, n), rng.uniform(1, 9, n)
    return pd.DataFrame({"x": x, "g": g, "v": v, "y": x + (g == "c") + rng.normal(size=n)})


def learned(model, rows):
    model.learn_many(rows)
    return model


def fitted_by_the_command(rows, folder, capsys, *flags):
    """Each half is fitted to a checkpoint, and the two are merged."""
    for name, half in (("first", rows[:6_000]), ("second", rows[6_000:])):
        half.to_csv(folder / f"{name}.csv", index=False)
        saving = ["--checkpoint", str(folder / name)]
        assert main(["fit", str(folder / f"{name}.csv"), "-f", FORMULA, *saving, *flags]) == 0
    capsys.readouterr()
    paths = [str(folder / name) for name in ("first", "second", "both")]
    assert main(["merge", *paths[:2], "--output", paths[2], "--format", "json"]) == 0
    return json.loads(capsys.readouterr().out), si.load(paths[2])


def known_noise_errors(rows, variances, weights=1.0):
    x = smf.ols(FORMULA, rows).exog[:, [0, 3, 1, 2]]
    bread = np.linalg.inv(x.T * weights @ x)
    return np.sqrt(np.diag(bread @ (x.T * weights**2 * variances @ x) @ bread))


def test_a_family_works_from_the_command_in_a_checkpoint_and_in_a_merge(toy_family, rows, tmp_path, capsys):
    printed, model = fitted_by_the_command(rows, tmp_path, capsys, "--model", "toy", "--tilt", "3")
    assert (printed["model"], type(model), model.tilt, model.n) == ("toy", si.ToyRegression, 3.0, 12_000)

    x = np.c_[np.ones(len(rows)), rows.x - 50, rows.g == "b", rows.g == "c"]
    y = rows.y.to_numpy()
    batch = minimize(lambda t: np.mean(np.where(y > x @ t, 3, 1) * (y - x @ t) ** 2), [50, 1, 0, 1]).x
    snapshot = pickle.loads(pickle.dumps(model)).snapshot()
    assert np.all(np.abs(snapshot.estimate - batch)[1:] < 0.1 * snapshot.std_error[1:])


def test_a_family_documents_its_setting(toy_family, capsys):
    assert main(["fit", "--help"]) == 0
    assert "--tilt" in capsys.readouterr().out
    assert "tilt\n    How much more" in si.ToyRegression.__doc__
    assert si.ToyRegression(tilt=2.0).clone().tilt == 2.0
    assert main(["fit", "rows.csv", "-f", FORMULA, "--tilt", "3"]) == 2
    assert "--tilt goes with --model toy" in capsys.readouterr().err


def test_models_that_differ_in_a_family_setting_neither_merge_nor_resume(toy_family, rows, tmp_path):
    one, other = (learned(si.ToyRegression(FORMULA, tilt=tilt), rows) for tilt in (2.0, 3.0))
    with pytest.raises(MergeError, match=r"differ in tilt: 2\.0 and 3\.0"):
        one.merge(other)
    one.save(tmp_path / "model")
    with pytest.raises(CheckpointError, match="another tilt setting"):
        list(si.run(rows, other, checkpoint=tmp_path / "model"))


def test_a_covariance_works_from_the_command_in_a_checkpoint_and_in_a_merge(
    toy_covariance, rows, tmp_path, capsys
):
    printed, model = fitted_by_the_command(rows, tmp_path, capsys, "--covariance", "toy")
    assert printed["covariance"] == "toy"
    np.testing.assert_allclose(model.snapshot().std_error, known_noise_errors(rows, 4.0), rtol=1e-6)
    with pytest.raises(MergeError, match="differ in covariance: 'toy' and 'robust'"):
        model.merge(si.LinearRegression(FORMULA))


def test_a_covariance_follows_late_levels_and_forgetting(toy_covariance, rows):
    snapshot = learned(si.LinearRegression(FORMULA, covariance="toy", half_life=3_000), rows).snapshot()
    weights = 0.5 ** (np.arange(len(rows))[::-1] / 3_000)
    np.testing.assert_allclose(snapshot.std_error, known_noise_errors(rows, 4.0, weights), rtol=1e-6)


class Variance(Role):
    def read_value(self, name, value):
        return float(value)

    def read_column(self, name, series, reader):
        return reader.numbers(name, series)


class WithVariances(si.LinearRegression):
    def _roles(self):
        return (*super()._roles(), Variance("variance", "v"))


def test_a_role_reaches_the_covariance_from_dicts_and_from_tables(toy_covariance, rows):
    rows.loc[[5, 7_000], "v"] = math.nan
    model = WithVariances(FORMULA, covariance="toy")
    for row in rows[:4_500].to_dict("records"):
        model.learn_one(row)
    *_, snapshot = si.run(rows[4_500:], model)
    kept = rows.dropna()
    assert (snapshot.n, snapshot.skipped) == (11_998, 2)
    np.testing.assert_allclose(snapshot.std_error, known_noise_errors(kept, kept.v.to_numpy()), rtol=1e-6)
