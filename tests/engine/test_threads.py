"""Several threads on one model lose no row, and see only whole states."""

import copy
import importlib
import pickle
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import streaminfer as si
from streaminfer._loops import _lock, _twins
from streaminfer.errors import ConfigurationError
from streaminfer.estimators import _core


@pytest.fixture(params=["_plain", "_compiled"])
def loops(request, monkeypatch):
    """Either kind of inner loop, with threads that switch as often as they can."""
    try:
        module = importlib.import_module(f"streaminfer._loops.{request.param}")
    except ImportError:
        pytest.skip("installed without a C compiler")
    monkeypatch.setattr(_lock, "Latch", module.Latch)
    monkeypatch.setattr(_core, "Lane", module.Lane)
    monkeypatch.setattr(_twins, "_MODULE", module if request.param == "_compiled" else None)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def table(count):
    """Levels keep arriving, so the shape of a packed row changes while threads pack them."""
    rng = np.random.default_rng(0)
    level = rng.integers(0, 2 + np.arange(count) * 6 // count)
    x = rng.normal(size=count)
    shop = rng.choice(["p", "q"], count)
    return pd.DataFrame({"x": x, "g": [f"g{k}" for k in level], "shop": shop, "y": x + rng.normal(level)})


def together(learners, readers):
    """Run each learner once, and each reader again and again until the learners are done."""
    done = threading.Event()

    def repeat(reader):
        while not done.wait(0.002):
            reader()

    with ThreadPoolExecutor(len(learners) + len(readers)) as pool:
        reading = [pool.submit(repeat, reader) for reader in readers]
        try:
            for future in [pool.submit(learner) for learner in learners]:
                future.result()
        finally:
            done.set()
        for future in reading:
            future.result()


@pytest.mark.parametrize("grouped", [False, True])
def test_no_row_is_lost(loops, grouped, tmp_path):
    rows = table(12_000)
    model = si.LinearRegression("y ~ x + g")
    model = si.Grouped(model, "shop") if grouped else model
    singly = [rows.iloc[k::4].to_dict("records") for k in range(3)]

    def in_tables():
        for start in range(0, 3000, 250):
            model.learn_many(rows.iloc[3::4].iloc[start : start + 250])

    def look():
        before = model.n
        model.snapshot()
        model.save(tmp_path / "model.ckpt")
        copies = si.load(tmp_path / "model.ckpt"), pickle.loads(pickle.dumps(model)), copy.deepcopy(model)
        assert all(before <= other.n <= model.n for other in copies)
        assert 2 * before <= model.merge(model).n <= 2 * model.n

    def predict():
        assert np.isfinite(model.predict_one(singly[0][0]))

    learners = [lambda part=part: [model.learn_one(row) for row in part] for part in singly]
    together([*learners, in_tables], [look, predict, predict])
    assert model.n == len(rows)
    snap, own = (model.snapshot()["p"], rows[rows.shop == "p"]) if grouped else (model.snapshot(), rows)
    right = smf.ols("y ~ x + g", own).fit().params
    np.testing.assert_allclose(snap.estimate, right[list(snap.terms)], atol=1e-8)


def test_a_row_packed_before_a_new_column_is_read_again(loops):
    model = si.LinearRegression()
    model.learn_one({"a": 1.0}, 2.0)

    class Slow:
        """A number that lets another thread in, the first time that it is read."""

        other = threading.Thread(target=model.learn_one, args=({"a": 0.0, "b": 1.0}, 3.0))

        def __float__(self):
            if self.other.ident is None:
                self.other.start()
                self.other.join()
            return 2.0

    model.learn_one({"a": Slow()}, 4.0)
    model.learn_one({"a": 3.0}, 6.0)
    assert model.n == 4
    np.testing.assert_allclose(model.snapshot().estimate, [0, 2, 3], atol=1e-6)


def test_samples_from_several_threads(loops):
    model = si.MEstimator(si.Loss(lambda theta, z: theta - z, lambda theta, z: np.eye(1)), [0.0])
    parts = np.random.default_rng(0).normal(size=(3, 300))
    together([lambda part=part: [model.learn_one(z) for z in part] for part in parts], [model.snapshot])
    assert model.n == 900
    assert model.snapshot().estimate[0] == pytest.approx(parts.mean(), abs=1e-6)


def test_a_loop_of_tables_does_not_shut_out_other_threads(loops):
    model, rows, stop = si.LinearRegression("y ~ x"), table(2000), threading.Event()

    def teach():
        while not stop.is_set():
            model.learn_many(rows)

    with ThreadPoolExecutor(2) as pool:
        pool.submit(teach)
        try:
            counts = pool.submit(lambda: [model.snapshot().n for _ in range(5)]).result(timeout=60)
        finally:
            stop.set()
    assert all(count % 2000 == 0 for count in counts)


@pytest.mark.parametrize("grouped", [False, True])
def test_a_clone_keeps_what_was_learned_only_under_the_same_settings(grouped):
    def changed(settings):
        return {"model": (si.LinearRegression, settings)} if grouped else settings

    rows, model = table(400), si.LinearRegression("y ~ g", max_levels=3)
    model = si.Grouped(model, "shop") if grouped else model
    forgetful = model.clone(changed({"half_life": 10}), include_attributes=True)
    model.learn_many(rows[:100])
    with pytest.raises(ConfigurationError, match="learned with half_life=None"):
        model.clone(changed({"half_life": 10}), include_attributes=True)

    roomy = model.clone(changed({"max_levels": 10}), include_attributes=True)
    roomy.learn_many(rows[100:])
    assert (model.n, roomy.n, model.clone(include_attributes=True).n, model.clone().n) == (100, 400, 100, 0)

    forgetful.learn_many({"y": [0.0] * 500 + [1.0] * 500, "g": ["a"] * 1000, "shop": ["p"] * 1000})
    snap = forgetful.snapshot()["p"] if grouped else forgetful.snapshot()
    assert snap["Intercept"].estimate == pytest.approx(1.0)


def test_a_setting_cannot_be_assigned():
    model = si.LinearRegression("y ~ x")
    with pytest.raises(ConfigurationError, match="half_life is fixed"):
        model.half_life = 10
    assert model.half_life is None
