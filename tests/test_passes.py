"""The `inexact` warning, and `passes="auto"`, which reads again until there is no cause for it."""

import asyncio
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import streaminfer as si
from streaminfer._running import _passes
from tests.engine.reference import MODELS, batch, codes, distance, fitted, named, simulate

FORMULA = "y ~ a + b + g"
AGAIN = "reading the rows again"


@pytest.fixture(scope="module")
def by_target():
    return simulate("poisson", 30_000).sort_values("y", kind="stable")


@pytest.fixture(scope="module")
def reference(by_target):
    return batch("poisson", FORMULA, by_target)


def poisson(**settings):
    return si.PoissonRegression(FORMULA, **settings)


@pytest.mark.parametrize("kind", MODELS)
def test_an_accurate_fit_has_no_warning_and_reads_once(kind, caplog):
    table = simulate(kind, 12_000)
    (snap,) = si.run(table, MODELS[kind](FORMULA), passes="auto")
    assert not snap.warnings
    assert not caplog.text


def test_least_squares_drifts_but_is_exact(by_target, caplog):
    (snap,) = si.run(by_target, si.LinearRegression(FORMULA), passes="auto")
    assert codes(snap) & {"drift", "inexact"} == {"drift"}
    assert not caplog.text


def test_one_pass_is_the_default_and_names_the_terms_that_miss(by_target, reference):
    (snap,) = si.run(by_target, poisson())
    missed = {term for term in snap.terms if distance(snap, reference, [term]) > 0.25}
    assert missed
    assert missed <= named(snap, "inexact")


def test_auto_ends_at_the_batch_fit_and_keeps_the_warning_of_drift(by_target, reference, caplog, tmp_path):
    saved = tmp_path / "model.ckpt"
    (snap,) = si.run(by_target, poisson(), passes="auto", checkpoint=saved)
    assert distance(snap, reference) < 0.1
    assert codes(snap) & {"drift", "inexact"} == {"drift"}
    assert "pass 2 of at most 10" in caplog.text
    caplog.clear()
    (resumed,) = si.run(by_target, poisson(), passes="auto", checkpoint=saved)
    assert resumed.warnings == snap.warnings
    assert AGAIN not in caplog.text


def test_auto_in_asyncio(by_target, reference):
    async def last():
        return [snap async for snap in si.arun(by_target, poisson(), passes="auto")][-1]

    assert distance(asyncio.run(last()), reference) < 0.1


def test_one_inexact_group_is_enough(by_target, reference):
    table = pd.concat([simulate("poisson", 3000).assign(k="steady"), by_target.assign(k="sorted")])
    (snaps,) = si.run(table, si.Grouped(poisson(), by="k"), passes="auto")
    assert distance(snaps["sorted"], reference) < 0.1
    assert ("drift" in codes(snaps["sorted"]), codes(snaps["steady"])) == (True, set())


def test_auto_reads_once_where_it_must(by_target, caplog):
    taught = poisson()
    taught.learn_many(by_target[:100])
    runs = [(iter([by_target]), poisson()), (by_target, poisson(half_life=1e5)), (by_target, taught)]
    for source, model in runs:
        (snap,) = si.run(source, model, passes="auto")
        assert "inexact" in codes(snap)
    assert not caplog.text


def test_auto_stops_at_its_limit(by_target, caplog, monkeypatch):
    monkeypatch.setattr(_passes, "MOST_PASSES", 3)
    monkeypatch.setattr(_passes, "_CLOSE", -1.0)
    list(si.run(by_target, poisson(), passes="auto"))
    assert caplog.text.count(AGAIN) == 2
    assert "limit of 3 passes" in caplog.text


def test_a_source_that_grows_between_passes_keeps_the_first(by_target, caplog):
    class Growing:
        reads = 0

        def __iter__(self):
            self.reads += 1
            return iter([by_target] * self.reads)

    (snap,) = si.run(Growing(), poisson(), passes="auto")
    assert "inexact" in codes(snap)
    assert "Pass 2 was given up" in caplog.text


@pytest.mark.parametrize(("flags", "again"), [("", True), ("--passes 1", False), ("--every 20000", False)])
def test_the_command_reads_again_unless_told_not_to_or_printing(by_target, tmp_path, flags, again):
    by_target.to_csv(path := tmp_path / "rows.csv", index=False)
    command = [sys.executable, "-m", "streaminfer", "fit", path, "-f", FORMULA, "--model", "poisson"]
    done = subprocess.run([*command, "--format", "json", *flags.split()], capture_output=True, text=True)
    warnings = {warning["code"] for warning in json.loads(done.stdout.splitlines()[-1])["warnings"]}
    assert (AGAIN in done.stderr, "inexact" not in warnings) == (again, again)


@pytest.mark.parametrize("moves", [False, True])
def test_separation_neither_hides_drift_nor_brings_it(moves):
    rng = np.random.default_rng(0)
    x, g = rng.normal(size=20_000), rng.choice(["a", "b"], 20_000, p=[0.9, 0.1])
    slope = 1.0 - moves * (np.arange(20_000) >= 10_000)
    table = pd.DataFrame({"x": x, "g": g, "y": (rng.logistic(size=20_000) < slope * x) & (g == "a")})
    snap = fitted("logistic", "y ~ x + g", table).snapshot()
    assert named(snap, "separation") == {"g[T.b]"}
    assert ("drift" in codes(snap)) == moves
