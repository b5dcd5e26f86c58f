"""What the metrics of `streaminfer.metrics` share: their rows, from which `interval` is worked out."""

from __future__ import annotations

import math
from collections import Counter
from typing import Any, ClassVar

import numpy as np

from streaminfer._watching._plan import CLASSIFICATION, REGRESSION, Plan
from streaminfer._watching._results import Results
from streaminfer._watching._scored import Scored
from streaminfer._watching._seen import Seen
from streaminfer.errors import DataError
from streaminfer.families._linear import Linear
from streaminfer.features._rows import LARGEST_VALUE, LARGEST_WEIGHT, Rows
from streaminfer.features._schema import Schema
from streaminfer.inference._pivots import Anytime, Normal, check_look
from streaminfer.methods._base import Setup

KEPT_ROWS = 50_000
_PLAN = Plan("y_true", ("y_pred",), Setup(Linear()), Schema())


class WithInterval:
    """Comes before a river metric among a class's bases. Rows are kept as they came, so that `revert` can
    take them back, and join the sums whenever there are `KEPT_ROWS`."""

    _term: ClassVar[str]
    _classifies: ClassVar[bool] = True
    _scored = Scored()
    _rows: Counter[tuple[float, float, float]] | None = None
    _count = 0
    _results: Results | None = None

    def update(self, y_true: Any, y_pred: Any, w: float = 1.0) -> None:
        """Count one more prediction. One with a NaN or None is passed over.

        Parameters
        ----------
        y_true, y_pred
            What happened, and what the model said, as for river's metrics.
        w
            The row's weight.
        """
        if (row := self._checked(y_true, y_pred, w)) is None:
            return
        if self._count >= KEPT_ROWS:
            self._scored, self._rows, self._count = self._all(), None, 0
        self._in_river("update", y_true, y_pred, w)
        self._rows = Counter() if self._rows is None else self._rows
        self._rows[row] += 1
        self._count, self._results = self._count + 1, None

    def revert(self, y_true: Any, y_pred: Any, w: float = 1.0) -> None:
        """Take back an update, as `river.utils.Rolling` does. The window must be under 50,000 rows.

        Parameters
        ----------
        y_true, y_pred, w
            As they were given to `update`.
        """
        if (row := self._checked(y_true, y_pred, w)) is None:
            return
        if not self._rows or row not in self._rows:
            raise DataError(
                f"This row cannot be taken back: it was never counted, or the metric has held {KEPT_ROWS:,} "
                "rows since. For a longer memory, use a ModelMonitor with half_life"
            )
        self._in_river("revert", y_true, y_pred, w)
        self._rows[row] -= 1
        if not self._rows[row]:
            del self._rows[row]
        self._count, self._results = self._count - 1, None

    def interval(self, level: float = 0.95, anytime: bool | int = False) -> tuple[float, float]:
        """Compute the metric's confidence interval, for independent rows.

        Parameters
        ----------
        level, anytime
            As for a model's `snapshot`.

        Returns
        -------
        lower, upper
            Both are NaN while the metric has no value.
        """
        level, tuned_for = check_look(level, anytime)
        if (results := self._now()) is None:
            return math.nan, math.nan
        pivot = Anytime(results.scored.sums.count, tuned_for, 1) if tuned_for else Normal()
        columns = results.measured(bool(tuned_for)).columns(pivot, level, bool(tuned_for))
        k = results.terms.index(self._term)
        return self._ends(float(columns["lower"][k]), float(columns["upper"][k]))

    def _ends(self, lower: float, upper: float) -> tuple[float, float]:
        """The metric's interval, from that of `_term`."""
        return lower, upper

    def _numbers(self, y_true: Any, y_pred: Any) -> tuple[float, float]:
        """The label and the prediction as a monitor would have them."""
        return float(y_true), float(y_pred)

    def _in_river(self, method: str, *row: Any) -> None:
        getattr(super(), method)(*row)

    def _checked(self, y_true: Any, y_pred: Any, w: float) -> tuple[float, float, float] | None:
        if y_true is None or y_pred is None or y_true != y_true or y_pred != y_pred:
            return None
        y, p = self._numbers(y_true, y_pred)
        if p != p:
            return None
        if self._classifies and not 0 <= p <= 1:
            raise DataError(f"{type(self).__name__} takes probabilities, from 0 to 1, not {p!r}")
        if not (abs(y) <= LARGEST_VALUE and abs(p) <= LARGEST_VALUE and 0 <= w <= LARGEST_WEIGHT):
            raise DataError(f"Values must be finite and weights 0 or more, not {y!r}, {p!r} and {w!r}")
        return (y, p, w) if w else None

    def _all(self) -> Scored:
        if not self._rows:
            return self._scored
        y, p, w = np.repeat(np.array(list(self._rows), dtype=float), list(self._rows.values()), axis=0).T
        seen = Seen(CLASSIFICATION if self._classifies else REGRESSION, labels=(0, 1))
        return self._scored.add(Rows((p,), (), y, w), _PLAN, seen)

    def _now(self) -> Results | None:
        if self._results is None and (scored := self._all()).sums.worth:
            self._results = Results(scored, _PLAN)
        return self._results


class OnSums(WithInterval):
    """A metric that river lacks, or only approximates. `get` takes a few milliseconds."""

    _before_any: ClassVar[float] = 0.0

    def get(self) -> float:
        """Compute the metric.

        Returns
        -------
        float
            As in river, it is a number even while the rows do not define it.
        """
        results = self._now()
        value = math.nan if results is None else float(results.estimate[results.terms.index(self._term)])
        return self._before_any if math.isnan(value) else value

    def _in_river(self, method: str, *row: Any) -> None:
        pass
