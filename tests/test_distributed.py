import os
import signal
import time

import dask.dataframe as dd
import numpy as np
import psutil
import pytest
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer._sharding._cluster import local_client
from streaminfer.errors import ConfigurationError, DataError, FormulaError, MergeError
from streaminfer_connectors import SourceError
from tests.panels import reference as panels
from tests.test_merge import LOGISTIC, assert_matches, codes, gaps

LINEAR = "arr_delay ~ dep_delay + distance + origin"


@pytest.fixture(scope="module")
def client():
    with local_client(2) as client:
        yield client


@pytest.fixture(autouse=True)
def small_pilot(monkeypatch):
    """As on a large table, the shared start comes from a small part of the rows."""
    monkeypatch.setattr("streaminfer._sharding._graph._PILOT_ROWS", 4_000)


@pytest.fixture(scope="module")
def table(flights):
    rows = flights.sample(40_000, random_state=0).reset_index(drop=True)
    rows = rows[["month", "hour", "origin", "distance", "dep_delay", "arr_delay"]]
    return rows.assign(late=(rows.arr_delay > 15).astype(float).mask(rows.arr_delay.isna()))


@pytest.fixture(scope="module")
def ols(table):
    return smf.ols(LINEAR, table).fit(cov_type="HC0")


@pytest.fixture(scope="module")
def logit(table):
    return smf.logit(LOGISTIC, table).fit(cov_type="HC0", disp=False)


def test_a_data_frame(client, table, ols):
    model, steps = si.LinearRegression(LINEAR), []
    frame = dd.from_pandas(table, npartitions=5)
    fitted = si.distributed.fit(model, frame, client=client, progress=lambda *step: steps.append(step))
    assert_matches(fitted, ols, 1e-4)
    assert (model.n, fitted.skipped) == (0, len(table) - ols.nobs)
    assert steps == [(done, 5) for done in range(6)]


def test_a_target_column_an_address_and_earlier_rows(client, table, ols):
    rows = table[["arr_delay", "dep_delay", "distance", "origin"]]
    model = si.LinearRegression()
    model.learn_many(rows[:1_000], "arr_delay")
    frame = dd.from_pandas(rows[1_000:], npartitions=3)
    assert_matches(
        si.distributed.fit(model, frame, y="arr_delay", client=client.scheduler.address), ols, 1e-4
    )


def test_small_random_shards_share_a_start(client, table, logit):
    fitted = si.distributed.fit(si.LogisticRegression(LOGISTIC), dd.from_pandas(table, 24), client=client)
    assert_matches(fitted, logit, 0.25)
    assert not codes(fitted)


def test_files_that_differ_warn_until_a_further_pass(client, table, logit, tmp_path):
    for month, rows in table.groupby("month"):
        rows.to_csv(tmp_path / f"{month:02}.csv", index=False)
    model, files = si.LogisticRegression(LOGISTIC), sorted(tmp_path.iterdir())
    assert "drift" in codes(si.distributed.fit(model, files, client=client))
    refined = si.distributed.fit(model, tmp_path / "*.csv", client=client, passes=2)
    assert_matches(refined, logit, 0.01)
    assert "drift" not in codes(refined)
    assert refined.skipped == len(table) - logit.nobs


def test_shards_are_read_again_while_the_fit_is_inexact(client, table, logit):
    model, notices = si.LogisticRegression(LOGISTIC), []
    frame = dd.from_pandas(table.sort_values("late", ignore_index=True), 3)
    fitted = si.distributed.fit(model, frame, client=client, passes="auto", on_notice=notices.append)
    assert_matches(fitted, logit, 0.1)
    assert "inexact" not in codes(fitted)
    assert "reading the rows again" in notices[-1]


@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_one_file_is_cut_into_shards(client, table, ols, tmp_path, suffix):
    path, totals = tmp_path / f"rows.{suffix}", set()
    if suffix == "csv":
        table.to_csv(path, index=False, sep=";", decimal=",")
    else:
        table.to_parquet(path, row_group_size=7_000)
    fitted = si.distributed.fit(
        si.LinearRegression(LINEAR),
        path,
        client=client,
        shards=3,
        progress=lambda _, total: totals.add(total),
    )
    assert_matches(fitted, ols, 1e-4)
    assert min(totals) > 1


def test_groups(client, table):
    model = si.Grouped(si.LogisticRegression("late ~ hour"), by="origin")
    fitted = si.distributed.fit(model, dd.from_pandas(table, 3), client=client, passes=2)
    batch = smf.logit("late ~ hour", table[table.origin == "LGA"]).fit(cov_type="HC0", disp=False)
    assert gaps(fitted["LGA"], batch)[0] < 0.01


def test_faults_in_a_shard_come_back_with_their_place(client, table, tmp_path):
    model = si.LinearRegression("y ~ x")
    (tmp_path / "a.csv").write_text("x,y\n1,2\n2,3\n3,5\n")
    (tmp_path / "b.csv").write_text("x,y\n4,2\n5,inf\n6,5\n")
    with pytest.raises((DataError, SourceError), match=r"b\.csv, line 3"):
        si.distributed.fit(model, tmp_path, client=client)
    with pytest.warns(UserWarning, match=r"b\.csv, line 3"):
        fitted = si.distributed.fit(model, tmp_path, client=client, on_error="skip")
    assert (fitted.n, fitted.skipped) == (5, 1)
    frame = dd.from_pandas(table.assign(y=np.where(table.index == 30_000, np.inf, 1.0)), 2)
    with pytest.raises(DataError, match="Partition 1"):
        si.distributed.fit(si.LinearRegression("y ~ hour"), frame, client=client)
    with pytest.raises((FormulaError, SourceError), match="distance"):
        si.distributed.fit(si.LinearRegression("y ~ distanec"), frame, client=client)


@pytest.mark.parametrize(
    ("model", "options", "error", "reason"),
    [
        (si.LinearRegression("y ~ x", half_life=10), {}, MergeError, "half_life"),
        (si.LinearRegression("y ~ x", alarms=True), {}, ConfigurationError, "alarms"),
        (si.LinearRegression(), {}, ConfigurationError, "y="),
        (si.LinearRegression, {}, ConfigurationError, "regression"),
        (si.LinearRegression("y ~ x"), {"workers": 0}, ConfigurationError, "workers"),
        (si.LinearRegression("y ~ x"), {"workers": 1, "client": "a"}, ConfigurationError, "one of the two"),
        (si.LinearRegression("y ~ x"), {"data": [{"x": 1}]}, ConfigurationError, "Dask data frame"),
        (si.LinearRegression("y ~ x"), {"data": "-"}, SourceError, "(?i)file"),
        (si.LinearRegression("y ~ x"), {}, SourceError, "absent.csv"),
    ],
)
def test_refusals_come_before_any_cluster(model, options, error, reason):
    with pytest.raises(error, match=reason):
        si.distributed.fit(model, **{"data": "absent.csv"} | options)


def test_an_interrupted_fit_leaves_nothing_on_the_cluster(client, table):
    def interrupt(done, total):
        if done:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        si.distributed.fit(
            si.LinearRegression(LINEAR), dd.from_pandas(table, 20), client=client, progress=interrupt
        )
    deadline = time.monotonic() + 30
    while client.cluster.scheduler.tasks and time.monotonic() < deadline:
        time.sleep(0.05)
    assert not client.cluster.scheduler.tasks


def test_the_local_cluster_listens_on_loopback_only(client):
    processes = [psutil.Process(pid) for pid in (os.getpid(), *client.run(os.getpid).values())]
    sockets = [socket for process in processes for socket in process.net_connections()]
    assert {socket.laddr.ip for socket in sockets if socket.status == "LISTEN"} == {"127.0.0.1"}


def test_killing_a_worker_changes_nothing(client, table):
    model, frame = si.LogisticRegression(LOGISTIC), dd.from_pandas(table, 12)
    calm = si.distributed.fit(model, frame, client=client)
    before = set(client.run(os.getpid).values())
    victim = min(before)

    def kill(done, total):
        if done == 4:
            os.kill(victim, signal.SIGKILL)

    slow = frame.map_partitions(lambda rows: time.sleep(0.05) or rows, meta=frame._meta)
    shaken = si.distributed.fit(model, slow, client=client, progress=kill)
    assert victim not in client.run(os.getpid).values()
    assert shaken.snapshot().to_dict() == calm.snapshot().to_dict()


@pytest.mark.parametrize("formula", ["y ~ x + arm | user + day | price ~ cost", "y ~ arm | price ~ cost"])
def test_absorbed_effects_and_instruments_on_shards_that_split_users(client, formula):
    rows = panels.panel(14_000)
    fitted = si.distributed.fit(
        si.LinearRegression(formula), dd.from_pandas(rows, npartitions=3), client=client
    )
    panels.assert_same(fitted.snapshot(), panels.learned(formula, rows).snapshot(), 1e-6)
