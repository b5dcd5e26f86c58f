from types import SimpleNamespace

import numpy as np
import pyarrow as pa
import pytest

import streaminfer as si
from tests.monitor.deployed import Deployed

SCRIPT = "<script>"
HOSTILE = '</script><img src=x onerror="document.title=1">$^$\\'


def _rows(seed, count, slope=1.0):
    rng = np.random.default_rng(seed)
    x, distance = rng.normal(size=count), rng.uniform(100, 3000, count)
    kind = rng.choice(["!", HOSTILE, "a_very_long_level_" * 5], count)
    y = 3 + slope * x - 0.002 * distance + rng.normal(size=count)
    return pa.table(
        {SCRIPT: x, "distance": distance, "kind": kind, "shop": rng.choice(["n", "<b>"], count), "y": y}
    )


class Story:
    """A model with awkward names, whose first slope doubles after 4,000 rows."""

    formula = f"y ~ `{SCRIPT}` + distance + kind"
    hostile = HOSTILE

    def __init__(self, grouped=False):
        self.model = si.LinearRegression(self.formula, alarms=True)
        self.model = si.Grouped(self.model, by="shop") if grouped else self.model
        self.history = si.History()

    def advance(self, steps=1):
        for _ in range(steps):
            self.model.learn_many(_rows(self.model.n, 1000, 1.0 if self.model.n < 4000 else 2.0))
            self.history.add(snapshot := self.model.snapshot())
        return snapshot


@pytest.fixture
def story():
    return Story()


@pytest.fixture
def grouped_story():
    return Story(grouped=True)


@pytest.fixture
def live():
    with si.monitor.serve(0) as page:
        yield page


@pytest.fixture
def clock(monkeypatch):
    """Lets a test move the clock by which the page tells that a source is quiet."""
    hand = SimpleNamespace(now=0.0)
    fake = SimpleNamespace(monotonic=lambda: hand.now, time=lambda: 1.7e9 + hand.now)
    monkeypatch.setattr("streaminfer.monitor._liveness.time", fake)
    return hand


@pytest.fixture(scope="session")
def deployed():
    """A monitor after 8,000 predictions, with its newest `snapshot`. Tests leave it as it is."""
    story = Deployed(alarms=True)
    story.snapshot = story.advance(8)
    return story


@pytest.fixture(scope="session")
def thousand_groups():
    """All are alike but g777, which has an alarm, and g500, which has a warning."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 6000))

    def fitted(rows, y):
        model = si.LinearRegression("y ~ x", alarms=True)
        model.learn_many({"x": x[:rows], "y": y[:rows]})
        return model.snapshot()

    groups = dict.fromkeys((f"g{k}" for k in range(1000)), fitted(500, x + noise))
    return groups | {"g500": fitted(1, x), "g777": fitted(6000, x * (1 + (np.arange(6000) > 4000)) + noise)}
