import numpy as np
import pyarrow as pa
import pytest

import streaminfer as si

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
