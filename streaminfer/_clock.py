"""The stream's own clock: the newest event time that can be believed, and how rows fade by it.

Times are seconds since 1970. A *wild* time is one that the rows around it do not bear out, such as the year
9999. Believing it would age every other row to nothing.
"""

from __future__ import annotations

import math
import re
from dataclasses import replace

import numpy as np

from streaminfer._block import Array, Block
from streaminfer._records import record

TIME, TICK = "time", "tick"
"""The roles that hold a row's time, and how many half-lives that is after the clock before its block."""

_DAY = 86_400.0
_YEAR = 365.25 * _DAY
# A leap is believed once most of this many newest rows have made it.
_WITNESSES = 15
# A row needs no witnesses up to this many half-lives after another, or this many short steps between rows.
_TRUSTED_LIVES, _TRUSTED_STEPS = 3.0, 50.0
# No stream pauses for 20 years and for 100 half-lives. Times across such a gap belong to another era.
_ERA, _ERA_LIVES = 20 * 365 * _DAY, 100.0
# Another era needs this many rows to take over, unless the present one had fewer.
_TAKEOVER = 1000
_FADED_LIVES = 20.0
_OLDEST_TICK = -300.0


@record("clock", since=2)
class Clock:
    now: float | None = None
    backing: int = 0
    """The rows that have borne the clock out since it last leapt."""
    weight: float = 0.0
    squared_weight: float = 0.0
    """The sum of what is left of each row's weight, as a share, and that of the squares."""
    wild: int = 0
    example: float = 0.0
    """The first of the `wild` rows' times."""
    resets: int = 0

    @property
    def worth(self) -> float:
        """The number of equal rows that would say as much as the fading ones."""
        return self.weight**2 / self.squared_weight if self.squared_weight else 0.0

    def read(self, times: Array, half_life: float | None) -> tuple[Clock, Array]:
        """The clock after a block of rows, and each row's tick: NaN if its time is wild.

        Without a `half_life`, in seconds, the ticks are in days.
        """
        if not len(times):
            return self, np.zeros(0)
        unit = half_life or _DAY
        era = max(_ERA, _ERA_LIVES * unit)
        steps = np.abs(np.diff(times))
        step = np.partition(steps, len(steps) // 4)[len(steps) // 4] if len(steps) else 0.0
        trusted = min(max(_TRUSTED_LIVES * unit, _TRUSTED_STEPS * float(step)), era)
        ordered = np.sort(times)
        voters = ordered[~_is_placeholder(ordered)] if _has_real_times(times) else ordered
        middle = float(voters[(len(voters) - 1) // 2])

        clock = self._outvoted(times, middle, max(trusted, _FADED_LIVES * unit), era)
        before = middle if clock.now is None else clock.now
        first, last = _reach(ordered, before, era)
        sane = times[(times >= first) & (times <= last)]
        newest = np.concatenate([np.full(_WITNESSES * (clock.now is not None), before), sane[-_WITNESSES:]])
        now = _reach(ordered, max(before, typical(newest[-_WITNESSES:])), trusted)[1]
        wild = (times < first) | (times > now)
        ticks = np.where(wild, np.nan, (times - before) / unit)

        settled = _reach(ordered, now, trusted)[0]
        factor, shares = fading(ticks)
        return Clock(
            now,
            int(((times >= settled) & ~wild).sum()) + (clock.backing if settled <= before + trusted else 0),
            clock.weight * factor + float(shares.sum()),
            clock.squared_weight * factor**2 + float(shares @ shares),
            clock.wild + int(wild.sum()),
            clock.example if clock.wild or not wild.any() else float(times[wild.argmax()]),
            clock.resets,
        ), ticks

    def _outvoted(self, times: Array, middle: float, faded: float, era: float) -> Clock:
        """The clock, or one set anew if more rows speak against it than for it. That ages no row."""
        if self.now is None or -faded <= middle - self.now <= era:
            return self
        near = (times >= self.now - faded) & (times <= self.now + era)
        other_era = abs(middle - self.now) > era
        outnumbered = len(times) > (min(self.backing, _TAKEOVER) if other_era else self.backing)
        outvoted = outnumbered and near.sum() <= 0.01 * len(times)
        if other_era and _is_placeholder(middle) != _is_placeholder(self.now):
            # A few real times beat any number of placeholders.
            if _is_placeholder(middle):
                outvoted = outvoted and self.backing < _WITNESSES
            else:
                outvoted = outvoted or _has_real_times(times)
        if not outvoted:
            return self
        start = typical(times[~near][:_WITNESSES])
        start = start if abs(start - middle) < abs(self.now - middle) / 2 else middle
        return replace(self, now=start, backing=0, resets=self.resets + 1)

    def joined(self, other: Clock, half_life: float | None) -> tuple[Clock, tuple[float, float]]:
        """The clock of both streams, and the factor by which each one's rows fade until then."""
        times = [clock.now for clock in (self, other) if clock.now is not None]
        if not times:
            return self, (1.0, 1.0)
        now, era = max(times), max(_ERA, _ERA_LIVES * (half_life or _DAY))
        apart = now - min(times) > era
        if apart:
            now = times[other.backing > self.backing]
        left, right = (
            1.0
            if clock.now is None or half_life is None or apart
            else 2.0 ** max((clock.now - now) / half_life, _OLDEST_TICK)
            for clock in (self, other)
        )
        return Clock(
            now,
            self.backing + other.backing,
            self.weight * left + other.weight * right,
            self.squared_weight * left**2 + other.squared_weight * right**2,
            self.wild + other.wild,
            self.example if self.wild else other.example,
            self.resets + other.resets + apart,
        ), (left, right)

    @property
    def findings(self) -> list[tuple[str, str]]:
        """The code and message of each warning for a model that forgets by this clock."""
        found = []
        if self.wild:
            found.append(
                f"Rows given no weight, as the rows around them do not bear out their time: {self.wild:,}. "
                f"The first was dated {iso(self.example)}. After a real pause, the new time is believed "
                f"once {_WITNESSES // 2 + 1} rows have it."
            )
        if self.resets:
            found.append(
                f"The clock was set anew {self.resets:,} time{'s' * (self.resets > 1)}, as most rows were "
                "dated far from it. Rows learned before that were not aged by the jump."
            )
        if self.now is not None and (digits := _as_digits(self.now)):
            found.append(
                f"The time {digits} looks like a date, but a number counts from 1970, so it was read as "
                f"{iso(self.now)}. Write dates as 2024-03-01."
            )
        return [("wild-time", " ".join(found))] if found else []


def typical(times: Array) -> float:
    """The middle one of a few neighbouring rows' times, which a wild one among them does not move."""
    return float(np.sort(times)[(len(times) - 1) // 2])


def time_at(times: Array, row: int) -> float:
    """The time of a row, or that of its neighbours if its own lies far from theirs."""
    near = times[max(row - _WITNESSES // 2, 0) : row + _WITNESSES // 2 + 1]
    middle = typical(near)
    spread = typical(np.abs(near - middle))
    return float(times[row]) if abs(times[row] - middle) <= max(10 * spread, _DAY) else middle


def without_strays(times: Array, lead: float) -> Array:
    """`times`, with NaN for each that is more than `lead` ahead of most of the next few."""
    dated, times, count = np.flatnonzero(~np.isnan(times)), times.copy(), _WITNESSES // 2
    own = times[dated]
    later = np.append(own, own[-1:].repeat(count))
    behind = sum(later[k : k + len(own)] < own - lead for k in range(1, count + 1))
    times[dated[behind > count // 2]] = np.nan
    return times


def _is_placeholder(time: Array | float) -> Array:
    """Whether a time is of those that stand for "unknown": in 1970, up to 1900, or centuries ahead."""
    years = np.asarray(time) / _YEAR
    return (np.abs(years) < 1) | (years < -69) | (years > 230)


def _has_real_times(times: Array) -> bool:
    """Whether a few times are real and any others stand still, as seconds counted from 0 would not."""
    doubtful = times[_is_placeholder(times)]
    return len(times) - len(doubtful) >= _WITNESSES and len(np.unique(doubtful)) <= 3


def _as_digits(time: float) -> str | None:
    """The number that `time` was read from, if that spells a date, as 20240301 and 20240301120000 do."""
    for digits in (f"{time:.15g}", f"{time * 1000:.15g}"):
        if re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([0-2]\d([0-5]\d){1,2})?", digits):
            return digits if _is_placeholder(time) and time > 1e7 else None
    return None


def _reach(ordered: Array, start: float, gap: float) -> tuple[float, float]:
    """The earliest and latest of the `ordered` times that steps of at most `gap` from `start` lead to."""
    place = int(np.searchsorted(ordered, start))
    both = np.concatenate([ordered[:place], [start], ordered[place:]])
    breaks = np.flatnonzero(np.diff(both) > gap)
    below, above = breaks[breaks < place], breaks[breaks >= place]
    return float(both[below[-1] + 1 if len(below) else 0]), float(both[above[0] if len(above) else -1])


def fading(ticks: Array) -> tuple[float, Array]:
    """What is left, at the end of a block, of the weight of earlier rows and of each of its own."""
    end = float(np.fmax.reduce(ticks, initial=0.0))
    shares = np.exp2(np.maximum(ticks - end, _OLDEST_TICK))
    return 2.0 ** max(-end, _OLDEST_TICK), np.where(np.isnan(ticks), 0.0, shares)


def ticks_of(block: Block, half_life: float) -> Array:
    """How many half-lives after the start of `block` each row came: by the clock, or else by counting."""
    ticks = (block.others or {}).get(TICK)
    return np.arange(1, len(block) + 1) / half_life if ticks is None else ticks


def stamped(block: Block, ticks: Array) -> Block:
    """`block` with its rows' `ticks`, and with no weight where a time is wild."""
    if (wild := np.isnan(ticks)).any():
        block, ticks = replace(block, weight=np.where(wild, 0.0, block.weights)), np.where(wild, 0.0, ticks)
    return replace(block, others={**(block.others or {}), TICK: ticks})


def iso(seconds: float | None) -> str | None:
    """A time as ISO 8601 text in UTC, to the second or the millisecond."""
    if seconds is None or not math.isfinite(seconds):
        return None
    milliseconds = round(min(max(seconds, -1e15), 1e15) * 1000)
    moment = np.datetime64(milliseconds, "ms")
    return f"{np.datetime_as_string(moment, unit='ms' if milliseconds % 1000 else 's')}Z"
