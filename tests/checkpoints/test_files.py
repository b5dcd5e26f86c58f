"""Saving and loading: arguments that hold functions, locks, and failed writes."""

import errno
import os
import subprocess
import sys

import numpy as np
import pytest
from scipy import optimize

import streaminfer as si
from streaminfer._storage._file import CheckpointFile
from streaminfer.errors import CheckpointError
from tests.checkpoints import make


def fitted(rows=300, **settings):
    model = si.LinearRegression("y ~ a + b", **settings)
    model.learn_many(make.columns(0, rows))
    return model


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.ckpt"


def test_a_model_with_no_rows_and_one_in_mid_block(path):
    si.PoissonRegression(reference={"kind": "q"}, missing="raise").save(path)
    empty = si.load(path)
    assert (type(empty), empty.n, empty.reference, empty.missing) == (
        si.PoissonRegression,
        0,
        {"kind": "q"},
        "raise",
    )

    model = si.LinearRegression()
    for i in range(50):
        model.learn_one({"x": i, "kind": "ab"[i % 2]}, i % 7)
    model.save(str(path))
    assert si.load(str(path)).snapshot().to_dict() == model.snapshot().to_dict()


def test_linear_scipy_constraints_are_stored(path):
    model = fitted(
        constraints=[
            optimize.Bounds([-9, 0, 0], [9, 0.5, np.inf]),
            optimize.LinearConstraint([0, 1, 1], 1, 1),
        ]
    )
    model.save(path)
    assert si.load(path).snapshot().to_dict() == model.snapshot().to_dict()


def test_functions_are_asked_for_by_name(path):
    circle = optimize.NonlinearConstraint(lambda theta: theta[1] ** 2 + theta[2] ** 2, 1, 1)
    model = fitted(constraints=["Intercept = 1", circle], alarms=si.DriftAlarms(on_alarm=print))
    model.save(path)
    with pytest.raises(CheckpointError, match=r"load\(path, constraints=\.\.\., on_alarm=\.\.\.\)"):
        si.load(path)
    with pytest.raises(CheckpointError, match="another constraints"):
        si.load(path, constraints=["Intercept = 2", circle], on_alarm=None)
    with pytest.raises(CheckpointError, match="Did you mean 'constraints'"):
        si.load(path, constraint=circle)
    loaded = si.load(path, constraints=["Intercept = 1", circle], on_alarm=print)
    assert loaded.alarms.on_alarm is print
    assert loaded.snapshot().to_dict() == model.snapshot().to_dict()


def test_a_limit_can_be_raised_but_the_model_cannot_be_changed(path):
    fitted().save(path)
    assert si.load(path, max_levels=5_000).max_levels == 5_000
    with pytest.raises(CheckpointError, match=r"another formula \('y ~ a \+ b', not 'y ~ a'\)"):
        si.load(path, formula="y ~ a")


def test_what_cannot_be_stored_is_named(path):
    model = si.MEstimator(si.Loss(lambda theta, z: theta - len(z)), start=[0.0])
    model.learn_one({1, 2})
    with pytest.raises(CheckpointError, match="type set"):
        model.save(path)
    assert not path.exists()


def test_a_full_disk_leaves_the_last_good_file(path, monkeypatch):
    fitted(100).save(path)
    before = path.read_bytes()

    def full(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(CheckpointError, match=r"no space left on device\. The last good one"):
        fitted(200).save(path)
    assert path.read_bytes() == before
    assert not list(path.parent.glob("*.tmp"))


def test_bad_paths(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    for name, cause in (
        ("", "is a folder"),
        ("pipe", "not a regular file"),
        ("no/where", "folder does not exist"),
    ):
        with pytest.raises(CheckpointError, match=cause):
            fitted().save(tmp_path / name)
    with pytest.raises(CheckpointError, match="does not exist"):
        si.load(tmp_path / "absent")


def test_a_link_and_a_private_mode_outlive_a_save(path, tmp_path):
    fitted(100).save(path)
    path.chmod(0o600)
    (tmp_path / "link").symlink_to(path)
    fitted(200).save(tmp_path / "link")
    assert (si.load(path).n, path.stat().st_mode & 0o777) == (200, 0o600)


def test_the_lock_keeps_writers_out_until_its_holder_is_killed(path, monkeypatch):
    monkeypatch.setattr("streaminfer._storage._file._LOCK_WAIT_SECONDS", 0.05)
    fitted(100).save(path)
    holder = (
        "import sys; from streaminfer._storage._file import CheckpointFile\n"
        "with CheckpointFile(sys.argv[1]).locked(): print(flush=True); sys.stdin.read()"
    )
    with subprocess.Popen([sys.executable, "-c", holder, path], stdin=-1, stdout=-1) as process:
        process.stdout.readline()
        with pytest.raises(CheckpointError, match="in use by another process"):
            fitted(200).save(path)
        assert si.load(path).n == 100
        process.kill()
    with CheckpointFile(path).locked():
        pass
    fitted(200).save(path)
    assert si.load(path).n == 200
