"""The log of a deployed classifier, for the tests of its page."""

import numpy as np
import pyarrow as pa

import streaminfer as si

START = 1_709_251_200  # 2024-03-01


class Deployed:
    """A row a minute. Labels come a step late, a tenth never, and `age` rises by one SD after 4,000 rows."""

    def __init__(self, by=None, **settings):
        self.model = si.ModelMonitor(
            "y", "p", challenger="p2", features=["age", "shop"], id="id", time="ts", max_wait=3500, **settings
        )
        self.model = si.Grouped(self.model, by=by) if by else self.model
        self.history, self._read, self._labels = si.History(), 0, None

    def advance(self, steps=1):
        for _ in range(steps):
            rng, ids = np.random.default_rng(self._read), self._read + np.arange(1000)
            signal = rng.normal(size=1000)
            truth, noisy = (1 / (1 + np.exp(-x)) for x in (signal, signal + rng.normal(size=1000)))
            rows = {"id": ids, "ts": START + 60 * ids, "p": noisy, "p2": truth}
            rows |= {"age": rng.normal(40 + 10 * (ids >= 4000), 10), "shop": rng.choice(["n", "<b>"], 1000)}
            self.model.learn_many(pa.table(rows))
            if self._labels:
                self.model.learn_many(self._labels)
            self._labels = pa.table({"id": ids, "y": rng.binomial(1, truth)}).take([0, *range(900)])
            self._read += 1000
            self.history.add(snapshot := self.model.snapshot())
        return snapshot
