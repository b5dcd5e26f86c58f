"""Version 1 checkpoints of quantile and Huber models open, and go on learning."""

import json
import tarfile

import numpy as np
import pytest

import streaminfer as si
from tests.kinked import make


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    target = tmp_path_factory.mktemp("version-1")
    with tarfile.open(make.FOLDER.with_suffix(".tar.xz")) as archive:
        for member in filter(tarfile.TarInfo.isfile, archive):
            (target / member.name).write_bytes(archive.extractfile(member).read())
    return target


@pytest.mark.parametrize("kind", make.MODELS)
@pytest.mark.parametrize("name", make.OPTIONS)
def test_it_opens_near_its_saved_result_and_ends_near_a_fresh_model(folder, tmp_path, kind, name):
    estimate, std_error = np.array(json.loads((folder / "saved.json").read_text())[f"{kind}-{name}"])
    model = si.load(folder / f"{kind}-{name}.ckpt")
    snap = model.snapshot()
    # The saved quantile was smoothed, which moved it by a part of a standard error.
    slack = 0.3 if kind == "quantile" else 0.05
    assert snap.n == make.SAVED
    assert np.abs((snap.estimate - estimate) / std_error).max() < slack
    assert snap.std_error == pytest.approx(std_error, rel=0.1)

    model.learn_many(make.table(make.SAVED, 15_000))
    model.save(tmp_path / "again.ckpt")
    model = si.load(tmp_path / "again.ckpt")
    model.learn_many(make.table(15_000, make.ALL))
    fresh = make.MODELS[kind]("y ~ a + b", **make.OPTIONS[name])
    fresh.learn_many(make.table(0, make.ALL))
    snap, wanted = model.snapshot(), fresh.snapshot()
    assert np.abs((snap.estimate - wanted.estimate) / wanted.std_error).max() < 2 * slack
    assert snap.std_error == pytest.approx(wanted.std_error, rel=0.15)


@pytest.mark.parametrize("kind", make.MODELS)
def test_it_merges_and_predicts(folder, kind):
    model, other = si.load(folder / f"{kind}-prox-newton.ckpt"), make.MODELS[kind]("y ~ a + b")
    assert model.predict_one({"a": 1.0, "b": 1.0}) == pytest.approx(3, abs=0.1)
    other.learn_many(make.table(make.SAVED, make.ALL))
    snap = model.merge(other).snapshot()
    assert snap.n == make.ALL
    assert (np.abs(snap.estimate - 1) < 4 * snap.std_error).all()
