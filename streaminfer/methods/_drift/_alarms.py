"""The settings of drift alarms, and the checks that run after each block."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from numbers import Integral, Real
from statistics import NormalDist

import numpy as np
from river import base

from streaminfer._block import Array, Block
from streaminfer._records import record
from streaminfer.errors import ConfigurationError
from streaminfer.inference._fit import Alarm
from streaminfer.methods._base import BlockAlgorithm, Problem
from streaminfer.methods._drift._epoch import Epoch, Mark, advance, new_epoch
from streaminfer.methods._drift._explain import Change, explain, is_separation, unit_moves
from streaminfer.methods._drift._score_test import ScoreTest
from streaminfer.methods._drift._sums import DriftSums


@record("drift-watch")
class Watch:
    """The state of `DriftAlarms`. `change` is what the last block brought to light, if anything."""

    rows: int = 0
    epoch: Epoch | None = None
    change: Change | None = None


class DriftAlarms(base.Base):
    """Raise an alarm when coefficients change. Give it to a regression as `alarms`.

    Every `every` rows, recent windows of many lengths are each compared with all the rows before them, by
    robust score tests of each term. The tests share one budget of false alarms, which is spent slowly
    enough to last for ever. After an alarm the comparison starts afresh. Alarms never change the model's
    estimates.

    Parameters
    ----------
    false_alarm_rate
        The greatest chance that a stream with steady coefficients ever raises an alarm, however long it
        runs. Serially dependent rows need the model's `covariance="hac"` for this to hold.
    every
        The rows between checks, at least 100. A model of more than about 90 terms checks less often.
    on_alarm
        Called with each alarm, once the rows of the call that raised it are learned.

    Examples
    --------
    >>> import numpy as np
    >>> import streaminfer as si
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(20_000, 3))
    >>> y = X.sum(axis=1) + rng.normal(size=20_000)
    >>> y[15_200:] += 0.5 * X[15_200:, 1]
    >>> model = si.LinearRegression(alarms=si.DriftAlarms())
    >>> model.learn_many(X, y)
    >>> (alarm,) = model.snapshot().alarms
    >>> alarm.terms, round(alarm.changes[0], 1), round(alarm.start, -2), alarm.row
    (('x1',), 0.5, 15200, 15500)

    References
    ----------
    Andrews (1993), Tests for parameter instability and structural change with unknown change point,
    Econometrica 61. Chu, Stinchcombe and White (1996), Monitoring structural change, Econometrica 64.
    """

    def __init__(
        self,
        false_alarm_rate: float = 0.05,
        every: int = 500,
        on_alarm: Callable[[Alarm], object] | None = None,
    ) -> None:
        if not isinstance(false_alarm_rate, Real) or not 1e-12 <= false_alarm_rate < 1:
            raise ConfigurationError(
                f"false_alarm_rate must lie between 1e-12 and 1, such as 0.05, not {false_alarm_rate!r}."
            )
        if not isinstance(every, Integral) or not 100 <= every <= 100_000:
            raise ConfigurationError(
                f"every must be a whole number of rows from 100 to 100,000, not {every!r}."
            )
        if on_alarm is not None and not callable(on_alarm):
            raise ConfigurationError(f"on_alarm must be a function of one alarm, not {on_alarm!r}.")
        self.false_alarm_rate: float = false_alarm_rate
        self.every: int = every
        self.on_alarm: Callable[[Alarm], object] | None = on_alarm


def watcher_for(alarms: DriftAlarms | bool) -> DriftWatcher:
    """The algorithm behind a regression's `alarms`."""
    settings = DriftAlarms() if alarms is True else alarms
    if not isinstance(settings, DriftAlarms):
        raise ConfigurationError(f"alarms must be True or a streaminfer.DriftAlarms, not {alarms!r}.")
    return DriftWatcher(settings)


class DriftWatcher(BlockAlgorithm[Watch]):
    """Runs the checks of a `DriftAlarms`, one after each of its blocks."""

    keeps_time = False

    def __init__(self, settings: DriftAlarms) -> None:
        self.settings = settings

    def block_size(self, n: int, width: int, sparse: bool) -> int:
        # A check costs width**3, so a wide model spreads it over more rows.
        return max(int(self.settings.every), min(width * width // 16, 16_000))

    def init(self, problem: Problem) -> Watch:
        return Watch()

    def update(self, state: Watch, block: Block, problem: Problem) -> Watch:
        rows = state.rows + len(block)
        if not problem.width:
            return Watch(rows)
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            try:
                epoch, inverse = advance(state.epoch or new_epoch(block, problem), block, problem)
                if np.isfinite(epoch.now.sums.noise.trace() + epoch.now.sums.pull.sum() + epoch.theta.sum()):
                    found = self._strongest_rejection(epoch, inverse, problem)
                    if found is None or is_separation(epoch, problem, *found):
                        return Watch(rows, epoch)
                    return Watch(rows, None, explain(epoch, problem, *found))
            except np.linalg.LinAlgError:
                pass
        # Values so extreme that the sums overflow leave nothing to compare later rows with.
        return Watch(rows)

    def raised(self, before: Watch, after: Watch, terms: Sequence[str]) -> list[Alarm]:
        """The alarm, if any, of the update that led from `before` to `after`."""
        change = after.change
        if change is None or after.rows == before.rows:
            return []
        names = tuple(terms[index] for index in change.terms)
        return [Alarm(after.rows, after.rows - change.rows + 1, names, change.sizes, change.std_errors)]

    def _strongest_rejection(
        self, epoch: Epoch, inverse: Array, problem: Problem
    ) -> tuple[Mark, Array] | None:
        """The mark and the direction of the strongest test that rejects, if any does."""
        marks = epoch.due()
        if not marks:
            return None
        total = epoch.now.sums
        test = ScoreTest(
            total, DriftSums.stacked([m.sums for m in marks]), epoch.least_dispersion(problem), inverse
        )
        # Each term is tested twice: as if it alone moved, and with the others free to move too.
        directions = np.concatenate([unit_moves(problem), problem.transform @ inverse])
        tail = (
            self.settings.false_alarm_rate
            * _budget(epoch.now.blocks - 1)
            / (2 * len(marks) * len(directions))
        )
        critical = -NormalDist().inv_cdf(tail)
        if not test.may_exceed(directions, critical):
            return None
        statistics = test.statistics(directions)
        if not statistics.max() > critical:
            return None
        if epoch.batches is not None:
            from scipy.special import stdtr

            for z, mark in zip(statistics, marks, strict=True):
                factors, freedom = epoch.inflation(mark, directions)
                z /= np.sqrt(factors)
                z *= stdtr(freedom, -z) < tail
            if not statistics.any():
                return None
        window, index = np.unravel_index(statistics.argmax(), statistics.shape)
        return marks[window], directions[index]


def _budget(check: int) -> float:
    """The share of the false-alarm rate that an epoch spends on check number `check`. The shares sum to 1."""
    return math.log(20) * math.log1p(1 / (check + 19)) / (math.log(check + 19) * math.log(check + 20))
