"""The settings of drift alarms, and the critical values that follow from them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Integral, Real
from statistics import NormalDist

import numpy as np
from river import base

from streaminfer._block import Array
from streaminfer.errors import ConfigurationError
from streaminfer.inference._fit import Alarm

# The lenient critical value shares the false-alarm rate among this many looks, and the strict one among all.
_LOOKS = 20.0


class DriftAlarms(base.Base):
    """Raise an alarm when coefficients change. Give it to a regression or a monitor as `alarms`.

    Every `every` rows, recent windows of many lengths are each compared with all the rows before them, by
    robust score tests of each term. The tests share one budget of false alarms, which is spent slowly
    enough to last for ever. If nearby rows move together, a change must also last, and stand out from how
    far the stream has wandered before. After an alarm the comparison starts afresh. Alarms never change the
    model's estimates.

    Parameters
    ----------
    false_alarm_rate
        The greatest chance that a stream with steady coefficients ever raises an alarm, however long it
        runs. It holds if any dependence between rows fades within about a hundred of them.
    every
        The rows between checks, at least 100. A model of more than about 90 terms checks less often.
    on_alarm
        Called with each alarm, once the rows of the call that raised it are learned.
    min_change
        The least change that matters. A dict gives it for terms or categories by name, in the coefficients'
        units. One number serves all terms: it is the change in the linear predictor, for a level or for one
        standard deviation of a numeric column. For a `ModelMonitor`, it is the change in any metric.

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
        min_change: float | Mapping[str, float] = 0.0,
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
        named = min_change if isinstance(min_change, Mapping) else {"": min_change}
        if not all(
            isinstance(name, str) and isinstance(size, Real) and float(size) >= 0
            for name, size in named.items()
        ):
            raise ConfigurationError(
                f"min_change must be a number, 0 or more, or a dict of them by term, not {min_change!r}."
            )
        self.min_change: float | Mapping[str, float] = min_change
        self.false_alarm_rate: float = false_alarm_rate
        self.every: int = every
        self.on_alarm: Callable[[Alarm], object] | None = on_alarm


def settings_of(alarms: DriftAlarms | bool) -> DriftAlarms:
    """The settings that a model's `alarms` stand for."""
    settings = DriftAlarms() if alarms is True else alarms
    if not isinstance(settings, DriftAlarms):
        raise ConfigurationError(f"alarms must be True or a streaminfer.DriftAlarms, not {alarms!r}.")
    return settings


def critical_values(settings: DriftAlarms, check: int, windows: int, tests: int) -> tuple[float, float]:
    """The strict and the lenient critical value at an epoch's check number `check`: see `_wander`."""
    tail = settings.false_alarm_rate / (2 * tests)
    quantile = NormalDist().inv_cdf
    return -quantile(tail * budget(check) / windows), -quantile(tail / _LOOKS)


def budget(check: int) -> float:
    """The share of the false-alarm rate that an epoch spends on check number `check`. The shares sum to 1."""
    return math.log(20) * math.log1p(1 / (check + 19)) / (math.log(check + 19) * math.log(check + 20))


def least_changes(settings: DriftAlarms, names: Sequence[str], spreads: Callable[[], Array]) -> Array:
    """The least change that matters in each of `names`, whose columns have the given `spreads`."""
    least = settings.min_change
    if isinstance(least, Mapping):
        return np.array([least.get(name, least.get(name.partition("[")[0], 0.0)) for name in names], float)
    return least / spreads() if least else np.zeros(len(names))


def matters(sizes: Array, std_errors: Array, least: Array) -> Array:
    """Which changes are clearly no smaller than the `least` that matter."""
    return (least == 0) | (np.abs(sizes) - std_errors >= least)
