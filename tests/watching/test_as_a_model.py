"""A monitor wherever a model goes: cuts, checkpoints, merges, groups, sources and the command."""

import json
import pickle

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import streaminfer as si
from benchmarks._watching_cost import FLAGS, killed_and_resumed
from streaminfer.cli import main
from streaminfer.errors import MergeError
from tests.watching.reference import (
    assert_agrees,
    classified,
    of_classifier,
    of_regressor,
    paired,
    regressed,
    watched,
    with_late_labels,
)

SETTINGS = [{}, {"cluster": "user"}, {"covariance": "hac"}, {"time": "ts", "half_life": "1h"}]


def log(count, simulate=classified):
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(simulate(rng, count))
    levels = np.where(rows.index % 5 == 0, np.where(rows.index < count // 2, "b", "a"), "c")
    return rows.assign(x=rng.normal(1e6, 1, count), g=levels, user=rows.index % 400, ts=1.7e9 + rows.index)


def assert_same(snap, other, within=1e-6, errors=1e-6):
    for mine, theirs in ((snap, other), (snap.features, other.features)):
        assert mine.terms == theirs.terms
        assert (np.abs(mine.estimate - theirs.estimate) <= within * theirs.std_error + 1e-12).all()
        np.testing.assert_allclose(mine.std_error, theirs.std_error, rtol=errors, atol=1e-12)


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_cuts_looks_and_checkpoints_change_nothing(settings, tmp_path):
    rows, settings = log(20_000), settings | {"features": ["x", "g"]}
    watch = si.ModelMonitor("y", "p", challenger="q", **settings)
    for row in rows[:300].to_dict("records"):
        watch.learn_one(row)
    for start, kind in zip(range(300, 20_000, 7000), (pl.from_pandas, pa.table, pd.DataFrame), strict=True):
        watch.snapshot()
        watch.save(tmp_path / "watch")
        watch = pickle.loads(pickle.dumps(si.load(tmp_path / "watch")))
        watch.learn_many(kind(rows[start : start + 7000]))
    assert_same(watch.snapshot(), watched(rows, **settings).snapshot())


@pytest.mark.parametrize("simulate", [classified, regressed])
@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_merged_shards_give_the_whole(settings, simulate):
    rows, settings = log(36_000, simulate), settings | {"features": ["x", "g"]}
    merged = watched(rows[:17_000], **settings).merge(watched(rows[17_000:], **settings))
    errors = 0.3 if "covariance" in settings else 0.05
    assert_same(merged.snapshot(), watched(rows, **settings).snapshot(), within=0.05, errors=errors)


def test_monitors_of_different_things_do_not_merge():
    with pytest.raises(MergeError, match="threshold"):
        watched(log(300)).merge(watched(log(300), threshold=0.2))
    with pytest.raises(MergeError, match="task"):
        watched(log(300)).merge(watched(log(300, regressed)))


def test_each_group_has_its_own_metrics(tmp_path):
    rows = log(6000)
    watch = si.Grouped(si.ModelMonitor("y", "p", challenger="q"), by="g")
    watch.learn_many(rows)
    watch.save(tmp_path / "watch")
    snaps = si.load(tmp_path / "watch").snapshot()
    for name, own in rows.groupby("g"):
        assert_agrees(snaps[name], paired(of_classifier, {key: own[key].to_numpy() for key in "ypq"}))


def write(rows, path):
    if path.suffix == ".jsonl":
        records = [{k: v for k, v in row.items() if v == v} for row in rows.to_dict("records")]
        path.write_text("".join(json.dumps(row) + "\n" for row in records))
    else:
        getattr(rows, f"to_{path.suffixes[0][1:]}")(
            path, **{} if "feather" in path.name else {"index": False}
        )
    return path


@pytest.mark.parametrize("name", ["log.csv", "log.csv.gz", "log.jsonl", "log.parquet", "log.feather"])
def test_late_labels_from_each_kind_of_file(name, tmp_path, capsys):
    rng = np.random.default_rng(0)
    rows = classified(rng, 3000)
    path = write(pd.DataFrame(with_late_labels(rng, rows, delay=500)), tmp_path / name)
    *_, snap = si.run(path, si.ModelMonitor("y", "p", challenger="q", id="id"))
    assert_agrees(snap, paired(of_classifier, rows))
    assert main(["watch", str(path), *FLAGS, "--id", "id"]) == 0
    assert json.loads(capsys.readouterr().out)["terms"] == snap.to_dict()["terms"]


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
@pytest.mark.parametrize("order", [1, -1])
def test_predictions_and_labels_in_files_of_their_own(suffix, order, tmp_path, capsys):
    rows = log(2000, regressed).reset_index(names="id")
    parts = {"asked": rows[["id", "p", "q", "g"]], "told": rows[["id", "y"]][::-1]}
    paths = [str(write(part, tmp_path / f"{name}.{suffix}")) for name, part in parts.items()]
    assert main(["watch", *paths[::order], *FLAGS, "--id", "id", "--feature", "g"]) == 0, capsys.readouterr()
    found = {term["term"]: term["estimate"] for term in json.loads(capsys.readouterr().out)["terms"]}
    assert found == pytest.approx(paired(of_regressor, rows))


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_files_of_predictions_and_of_labels_lack_nothing_and_can_be_filtered(suffix, tmp_path, capsys):
    rows = log(1000, regressed).assign(id=range(1000))
    halves = {"predictions": rows.drop(columns="y"), "labels": rows[["id", "y"]]}
    files = [str(write(half, tmp_path / f"{name}.{suffix}")) for name, half in halves.items()]
    command = ["watch", *files, *FLAGS, "--id", "id", "--where", "user < 100 & g == 'c'", "--by", "g"]
    assert main(command) == 0
    result = json.loads(capsys.readouterr().out)
    chosen = rows[(rows.user < 100) & (rows.g == "c")]
    assert {t["term"]: t["estimate"] for t in result["terms"]} == pytest.approx(paired(of_regressor, chosen))
    assert "absent-column" not in [warning["code"] for warning in result["warnings"]]
    assert main([*command, "--feature", "misspelt"]) == 2
    assert "No column 'misspelt'" in capsys.readouterr().err


def test_a_killed_command_resumes_with_its_waiting_rows(tmp_path):
    rng = np.random.default_rng(0)
    rows = regressed(rng, 100_000)
    path = write(pd.DataFrame(with_late_labels(rng, rows, delay=5000)), tmp_path / "log.parquet")
    result = killed_and_resumed(path, tmp_path / "run.ckpt", kills=1, every=5003)
    assert result["n"] == 100_000 and result["labels"]["repeated"] == 0
    assert {t["term"]: t["estimate"] for t in result["terms"]} == pytest.approx(paired(of_regressor, rows))


@pytest.mark.parametrize(
    "command",
    [["watch", "--label", "y", "--prediction", "p"], ["fit", "--formula", "y ~ p"]],
    ids=["watch", "fit"],
)
def test_the_command_exits_on_an_alarm_that_matters(command, tmp_path, capsys):
    rows = log(8000, regressed)
    rows.loc[5000:, "y"] += 1.0
    command = [*command, str(write(rows, tmp_path / "log.parquet")), "--exit-on-alarm", "--time", "ts"]
    assert main(command) == 3
    assert "alarm at 2023-11-14T23:" in capsys.readouterr().err
    sizes = ["2"] if "fit" in command else ["bias=2", "--min-change", "mae=2"]
    assert main([*command, "--min-change", *sizes]) == 0
    assert main([*command, "--min-change", "2", "--min-change", "bias=2"]) == 2


def test_nested_rows_and_numpy_scalars():
    watch = si.ModelMonitor("y", "model.p", features=["user.age"], id="id")
    for k in range(10):
        watch.learn_one({"id": k, "model": {"p": np.float32(k)}, "user": {"age": 2 * k}, "y": np.nan})
        watch.learn_one({"id": k, "y": np.int32(k + 3)})
    assert [watch.snapshot()[term].estimate for term in ("bias", "mean[user.age]")] == pytest.approx([-3, 9])
