"""`run` and `arun`."""

import asyncio
import datetime
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer._running._every import Every, parse_every
from streaminfer.connectors import Source
from streaminfer.errors import CheckpointError, ConfigurationError, DataError
from tests.checkpoints.make import columns

FORMULA = "y ~ a + kind"
DATA = pd.DataFrame(columns(0, 2_500))


@pytest.fixture
def table(tmp_path):
    DATA.to_csv(tmp_path / "rows.csv", index=False)
    return tmp_path / "rows.csv"


@pytest.fixture
def saved(tmp_path):
    return tmp_path / "run.ckpt"


def linear(**settings):
    return si.LinearRegression(FORMULA, **settings)


def assert_is_batch(snapshot, data=DATA):
    batch = smf.ols(FORMULA, data).fit()
    assert snapshot.n == batch.nobs
    np.testing.assert_allclose(snapshot.estimate, batch.params[list(snapshot.terms)], rtol=1e-8)


@pytest.mark.parametrize(
    ("every", "counts"), [(None, [2500]), (1000, [1000, 2000, 2500]), (1250, [1250, 2500]), (9999, [2500])]
)
def test_snapshots_fall_on_exact_counts_and_the_final_one_comes_once(table, every, counts):
    snapshots = list(si.run(table, linear(), every=every, level=0.9))
    assert [(snapshot.n, snapshot.level) for snapshot in snapshots] == [(n, 0.9) for n in counts]
    assert_is_batch(snapshots[0], DATA[: counts[0]])


def test_counts_are_of_rows_learned():
    data = DATA.assign(a=DATA["a"].mask((DATA.index % 3 == 0) | DATA.index.isin(range(700, 1500))))
    snapshots = list(si.run(pa.table(data), linear(), every=500))
    assert [snapshot.n for snapshot in snapshots] == [500, 1000, data["a"].count()]
    assert_is_batch(snapshots[1], data.dropna()[:1000])


def test_pairs_and_a_named_target_need_no_formula():
    pairs = [({"a": row["a"], "kind": row["kind"]}, row["y"]) for row in DATA.to_dict("records")]
    assert_is_batch(*si.run(pairs, si.LinearRegression()))
    assert_is_batch(*si.run(pairs, linear()))
    assert_is_batch(*si.run(DATA[["a", "kind", "y"]], si.LinearRegression(), y="y"))


def test_a_custom_loss_gets_rows_as_dicts():
    model = si.MEstimator(si.Loss(lambda theta, z: theta - z["y"]), start=[0.0])
    (snapshot,) = si.run(DATA[:100], model)
    assert snapshot.estimate[0] == pytest.approx(DATA["y"][:100].mean())


def test_timed_snapshots_show_rows_while_the_source_is_quiet():
    seen = []

    def trickle():
        yield from DATA[:30].to_dict("records")
        deadline = time.monotonic() + 20
        while 30 not in seen and time.monotonic() < deadline:
            time.sleep(0.01)
        yield from DATA[30:60].to_dict("records")

    seen.extend(snapshot.n for snapshot in si.run(trickle(), linear(), every="50ms"))
    assert 30 in seen and seen[-1] == 60


@pytest.mark.parametrize(
    ("text", "every"),
    [
        ("10s", Every(seconds=10)),
        ("1.5m", Every(seconds=90)),
        (datetime.timedelta(hours=1), Every(seconds=3600)),
        ("10,000", Every(10_000)),
        ("1e5", Every(100_000)),
        (np.int64(5), Every(5)),
    ],
)
def test_spellings_of_every(text, every):
    assert parse_every(text) == every


@pytest.mark.parametrize(
    "settings",
    [{"every": e} for e in (0, -5, 0.5, True, "0s", "soon", float("nan"))]
    + [{"passes": 0}, {"level": 95}, {"on_error": "ignore"}],
)
def test_bad_arguments_are_refused_at_the_call(table, settings):
    with pytest.raises(ConfigurationError):
        si.run(table, linear(), **settings)


def test_a_bad_row_stops_a_file_at_its_line_or_is_skipped(tmp_path, caplog):
    path = tmp_path / "counts.csv"
    path.write_text("y,x\n" + "".join(f"{-1 if i in (40, 70) else i % 4},{i % 5}\n" for i in range(100)))
    with pytest.raises(DataError, match=r"counts\.csv, line 42: The target 'y' must be"):
        list(si.run(path, si.PoissonRegression("y ~ x")))
    *_, snapshot = si.run(path, si.PoissonRegression("y ~ x"), on_error="skip", every=30)
    assert (snapshot.n, snapshot.skipped) == (98, 2)
    assert "malformed" in [warning.code for warning in snapshot.warnings]
    assert "line 72" in caplog.text


def test_a_live_source_skips_bad_rows_without_flooding_the_log(caplog):
    class Live(Source):
        live = True

        def __iter__(self):
            return (pa.record_batch({"x": [i, np.inf, 1.0], "y": [1.0, 2.0, i]}) for i in range(50))

    (snapshot,) = si.run(Live(), si.LinearRegression("y ~ x"))
    assert (snapshot.n, snapshot.skipped) == (100, 50)
    assert len(caplog.records) <= 15 and "not shown" in caplog.messages[-1]


def test_passes_undo_a_sorted_order_and_are_not_repeated_on_resuming(saved, monkeypatch):
    data = pd.DataFrame(columns(0, 15_000)).sort_values("y").assign(y=lambda d: (d["y"] > 1).astype(int))
    (snapshot,) = si.run(data, si.LogisticRegression(FORMULA), passes=5, checkpoint=saved)
    batch = smf.logit(FORMULA, data).fit(cov_type="HC0", disp=False)
    terms = list(snapshot.terms)
    assert (np.abs(snapshot.estimate - batch.params[terms]) < 0.01 * batch.bse[terms]).all()
    monkeypatch.delattr("streaminfer._running._job.Job._refine")
    (again,) = si.run(data, si.LogisticRegression(FORMULA), passes=5, checkpoint=saved)
    assert again.to_dict() == snapshot.to_dict()
    with pytest.raises(ConfigurationError, match="can be read again"):
        list(si.run(iter([{"a": 1}]), linear(), passes=2))


def test_each_snapshot_is_saved_before_it_is_seen_and_a_run_resumes_from_it(table, saved):
    for expected in (700, 1400, 2100):
        for snapshot in si.run(table, linear(), every=700, checkpoint=saved):
            assert snapshot.n == si.load(saved).n == expected
            break
    for _ in range(2):
        assert_is_batch(*si.run(table, si.LinearRegression("y~a+kind"), checkpoint=saved))


def test_a_run_without_snapshots_saves_by_the_clock(saved, monkeypatch):
    monkeypatch.setattr("streaminfer._running._job.SAVE_SECONDS", 0.0)
    counts = []

    class Watched(Source):
        def __iter__(self):
            for start in range(0, 300, 100):
                yield pa.record_batch(DATA[start : start + 100])
                counts.append(si.load(saved).n)

    list(si.run(Watched(), linear(), checkpoint=saved))
    assert counts == [100, 200, 300]


def test_a_checkpoint_of_something_else_is_refused_and_left(table, saved):
    list(si.run(table, linear(), checkpoint=saved))
    before = saved.read_bytes()
    others = {
        "another formula": si.LinearRegression("y ~ a"),
        r"another model \(LinearRegression, not Grouped": si.Grouped(linear(), by="label"),
        "another half_life": linear(half_life=100),
    }
    for cause, model in others.items():
        with pytest.raises(CheckpointError, match=cause):
            list(si.run(table, model, checkpoint=saved))
    DATA[::-1].to_csv(table, index=False)
    model = linear()
    with pytest.raises(CheckpointError, match=r"run\.ckpt.*rows\.csv"):
        list(si.run(table, model, checkpoint=saved))
    assert model.n == 0 and saved.read_bytes() == before


def test_ctrl_c_just_after_learning_does_not_part_the_model_from_its_position(table, saved, monkeypatch):
    model = linear()
    learn = model.learn_many
    monkeypatch.setattr(
        model, "learn_many", lambda *rows: (learn(*rows), signal.raise_signal(signal.SIGINT)), False
    )
    with pytest.raises(KeyboardInterrupt):
        list(si.run(table, model, every=600, checkpoint=saved))
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert si.load(saved).n == 600
    assert_is_batch(*si.run(table, linear(), checkpoint=saved))


def test_a_callback_that_raises_does_not_either(saved):
    def stop(alarm):
        raise RuntimeError

    data = pa.table(columns(0, 9_000))
    with pytest.raises(RuntimeError):
        model = si.LinearRegression("jumpy ~ a", alarms=si.DriftAlarms(on_alarm=stop))
        list(si.run(data, model, every=3_000, checkpoint=saved))
    (snapshot,) = si.run(data, si.LinearRegression("jumpy ~ a", alarms=True), checkpoint=saved)
    assert (snapshot.n, len(snapshot.alarms)) == (9_000, 1)


@pytest.mark.skipif(os.name != "posix", reason="SIGTERM")
def test_sigterm_saves_a_python_run(saved):
    script = """
import signal, sys, pyarrow as pa, streaminfer as si
class Rows(si.connectors.Source):
    def __iter__(self):
        yield pa.record_batch({"x": [1, 2, 3], "y": [1, 0, 2]})
        signal.raise_signal(signal.SIGTERM)
list(si.run(Rows(), si.LinearRegression("y ~ x"), checkpoint=sys.argv[1]))
"""
    assert subprocess.run([sys.executable, "-c", script, saved]).returncode == 143
    assert si.load(saved).n == 3


def test_arun_reads_on_the_callers_loop_and_saves_when_cancelled(saved):
    async def main():
        queue, model, seen = asyncio.Queue(), linear(), []

        async def rows():
            while True:
                yield await queue.get()

        async def watch():
            async for snapshot in si.arun(rows(), model, every=100, checkpoint=saved):
                seen.append(snapshot)

        task = asyncio.create_task(watch())
        for row in DATA[:250].to_dict("records"):
            await queue.put(row)
        async with asyncio.timeout(20):
            while model.n < 250 and not task.done():
                await asyncio.sleep(0.01)
        task.cancel()
        with pytest.raises(asyncio.CancelledError):
            await task
        return seen

    assert [snapshot.n for snapshot in asyncio.run(main())] == [100, 200]
    assert_is_batch(si.load(saved).snapshot(), DATA[:250])


def test_arun_takes_files_and_passes_on_an_iterators_error(table):
    async def broken():
        yield DATA[:10]
        yield DATA[10:20]
        yield DATA[20:30]
        raise ConnectionError("gone")

    async def collect(source, model):
        return [snapshot async for snapshot in si.arun(source, model)]

    assert_is_batch(*asyncio.run(collect(table, linear())))
    model = linear()
    with pytest.raises(ConnectionError, match="gone"):
        asyncio.run(collect(broken(), model))
    assert model.n == 30
