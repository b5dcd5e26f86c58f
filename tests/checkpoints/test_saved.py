"""Every kind of model goes on from a checkpoint: one saved just now, and those of earlier releases."""

import json

import numpy as np
import pytest

import streaminfer as si
from streaminfer.methods._registry import METHODS
from tests.checkpoints import make

RELEASED = sorted(make.HERE.glob("version-*/*.ckpt"))


def assert_close(found, expected, tolerance):
    assert found.keys() == expected.keys()
    for group, wanted in expected.items():
        for key in ("n", "terms", "alarm_rows"):
            assert found[group][key] == wanted[key]
        slack = tolerance * np.array(wanted["std_error"]) + 1e-12
        for key in ("estimate", "std_error"):
            assert (np.abs(np.subtract(found[group][key], wanted[key])) <= slack).all(), key


def check(path, expected, tolerance):
    model = si.load(path, **make.arguments(path.stem))
    assert_close(make.summary(model), expected["saved"], tolerance)
    make.go_on(path.stem, model)
    assert_close(make.summary(model), expected["continued"], tolerance)


@pytest.mark.parametrize("name", make.MODELS)
def test_a_loaded_model_goes_on_as_the_saved_one_does(name, tmp_path):
    expected = make.make(name, tmp_path)
    check(tmp_path / f"{name}.ckpt", expected, 1e-9)


@pytest.mark.parametrize("path", RELEASED, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_released_checkpoints_still_open(path):
    # Loose enough for another BLAS, which can change the number of a solver's iterations.
    # Version 1 smoothed a quantile's loss, which moved its estimate: tests/kinked has the migration's tests.
    tolerance = 0.25 if (path.parent.name, path.stem) == ("version-1", "quantile") else 1e-3
    check(path, json.loads((path.parent / "expected.json").read_text())[path.stem], tolerance)


def test_every_method_has_a_checkpoint():
    assert set(METHODS) <= set(make.MODELS)
