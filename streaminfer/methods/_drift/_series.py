"""Drift alarms on the means of several series, such as a deployed model's loss on each row.

The rules are those of a regression's alarms. Each series is tested alone, and an alarm starts all afresh.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import TypeAlias

import numpy as np

from streaminfer._block import Array, Block, padded, stacked, widened
from streaminfer._clock import TIME
from streaminfer._records import record
from streaminfer.inference._fit import Alarm
from streaminfer.methods._drift._alarms import DriftAlarms, critical_values, least_changes, matters
from streaminfer.methods._drift._epoch import is_due, is_kept
from streaminfer.methods._drift._inflation import PART
from streaminfer.methods._drift._means import compared, mean_of, noise_of, sums_of, without_outliers
from streaminfer.methods._drift._places import PASSED, Change, Place, continues, rearmed
from streaminfer.methods._drift._shuffled import OWN_PLACE, Shuffled, allowing_for
from streaminfer.methods._drift._wander import Wander

_RECENT_ROWS, _RECENT_CELLS = 4000, 2**17
_NAMING_ERROR = 0.01
_WELL_BEFORE = 4

Least: TypeAlias = tuple[Array, Array | float]
"""The least change that matters in each series: in its own units, and in standard deviations of its rows."""


@record("series-mark", since=2)
class SeriesMark:
    """The `sums_of` an epoch's first `rows` rows, and the place of the next."""

    checks: int
    rows: int
    sums: Array
    next: Place | None = None
    reading: Array | None = None
    """For shuffled rows, the dependence that they had shown by then."""


@record("series-epoch", since=2)
class SeriesEpoch:
    """The rows since the last alarm. The sums are of each value less its series' `origin`."""

    now: SeriesMark
    marks: tuple[SeriesMark, ...]
    origin: Array
    ignored: Array
    recent: tuple[Block, ...]


_NO_ROWS = SeriesEpoch(SeriesMark(0, 0, np.zeros((6, 0))), (), np.zeros(0), np.zeros(0, dtype=np.int64), ())


@record("series-watch", since=2)
class SeriesWatch:
    seen: int = 0
    rows: int = 0
    """Those of the `seen` rows that have weight, and are not `pending`."""
    pending: tuple[Block, ...] = ()
    epoch: SeriesEpoch = _NO_ROWS
    wander: Wander = Wander.empty()
    last: Alarm | None = None
    shuffled: Shuffled = Shuffled()


def watch_series(
    settings: DriftAlarms,
    state: SeriesWatch | None,
    values: Array,
    names: Sequence[str],
    weights: Array | None = None,
    times: Array | None = None,
    numbers: Array | None = None,
    least: Least | None = None,
    places: Array | None = None,
) -> tuple[SeriesWatch, list[Alarm]]:
    """The state after further rows, and the alarms that they raise. How the rows are cut does not matter.

    `values` has a column for each of `names`, with NaN where a row has none. Later calls may append series.
    `numbers` are those by which alarms know the rows, and `least` stands in for the settings' `min_change`.
    `places` give the order in which the rows happened, if they may come in another.
    """
    state, count, every = state or SeriesWatch(), len(values), int(settings.every)
    weights = np.ones(count) if weights is None else weights
    waiting = sum(map(len, state.pending))
    numbers = state.seen + np.arange(1, count + 1) if numbers is None else numbers
    least = least or (least_changes(settings, names, lambda: np.ones(len(names))), 0.0)
    roles = {PASSED: numbers - (state.rows + waiting + np.cumsum(weights != 0))}
    roles |= {name: role for name, role in ((TIME, times), (OWN_PLACE, places)) if role is not None}
    rows = Block(values, np.zeros(count), weights, None, roles)
    rows, state = rows[np.flatnonzero(weights)], replace(state, seen=state.seen + count)
    parts = [*state.pending, rows] if len(rows) else list(state.pending)
    if waiting + len(rows) < every and len(parts) < 16:
        return replace(state, pending=tuple(parts)), []
    rows, alarms = _joined(parts, len(names)), []
    whole = len(rows) - len(rows) % every
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for start in range(0, whole, every):
            state, alarm = _checked(settings, state, rows[start : start + every], tuple(names), least)
            alarms += [alarm] if alarm else []
    return replace(state, pending=(rows[np.arange(whole, len(rows))],) * (whole < len(rows))), alarms


def with_copies(state: SeriesWatch, sources: Sequence[int | None], names: Sequence[str]) -> SeriesWatch:
    """With further series, the last of `names`. Each has the past of its source, or no past for None."""
    old = len(names) - len(sources)
    columns = [*range(old), *(old if source is None else source for source in sources)]

    def copied(values: Array, nothing: float = 0) -> Array:
        gaps = [(0, 0)] * (values.ndim - 1) + [(0, old + 1 - values.shape[-1])]
        return np.pad(values, gaps, constant_values=nothing)[..., columns]

    def blocks(parts: Sequence[Block]) -> tuple[Block, ...]:
        return tuple(replace(part, x=copied(part.x, np.nan)) for part in parts)

    epoch, wander = state.epoch, state.wander.renamed(tuple(names[:old]))
    now, *marks = (replace(mark, sums=copied(mark.sums)) for mark in (epoch.now, *epoch.marks))
    return replace(
        state,
        pending=blocks(state.pending),
        epoch=SeriesEpoch(
            now, tuple(marks), copied(epoch.origin), copied(epoch.ignored), blocks(epoch.recent)
        ),
        wander=Wander(tuple(names), wander.knots, copied(wander.sums), copied(wander.variances)),
    )


def _joined(parts: Sequence[Block], width: int) -> Block:
    """All rows, with NaN for the series that came after them."""
    gaps = [((0, 0), (0, width - part.x.shape[1])) for part in parts]
    return stacked(
        [
            replace(part, x=np.pad(part.x, gap, constant_values=np.nan)) if gap[1][1] else part
            for part, gap in zip(parts, gaps, strict=True)
        ],
        width,
    )


def _centred(rows: Block, origin: Array) -> tuple[Array, Array]:
    """The values less `origin`, and a weight for each: zero where there is no value."""
    there = np.isfinite(rows.x)
    return np.where(there, rows.x - origin, 0.0), there * rows.weights[:, None]


def _checked(
    settings: DriftAlarms, state: SeriesWatch, rows: Block, names: tuple[str, ...], least: Least
) -> tuple[SeriesWatch, Alarm | None]:
    epoch, scores, variance = _advanced(state.epoch, rows)
    parts, share = np.add.reduceat(scores, np.arange(len(rows) // PART) * PART), len(rows) / epoch.now.rows
    wander, shuffled = (
        state.wander.renamed(names).extended(parts, variance / len(parts), share),
        state.shuffled,
    )
    if (places := (rows.others or {}).get(OWN_PLACE)) is not None:
        shuffled = shuffled.added(names, places, *_centred(epoch.recent[-1], epoch.origin))
        epoch = replace(epoch, now=replace(epoch.now, reading=shuffled.reading()))
    state = replace(state, rows=state.rows + len(rows), epoch=epoch, wander=wander, shuffled=shuffled)
    if not np.isfinite(epoch.now.sums).all():
        return replace(state, epoch=_NO_ROWS, shuffled=shuffled.rearmed(True)), None
    change, dependent = _change(settings, epoch, wander, names, least)
    if change is None:
        return state, None
    alarm = change.alarm(names, state.rows, Place.of(rows.others, len(rows) - 1))
    more = continues(state.last, alarm, shuffled.since)
    wander = rearmed(wander, change, alarm, None if more else state.last, dependent)
    shuffled = shuffled.rearmed(forget=wander is not state.wander)
    after = replace(state, epoch=_NO_ROWS, wander=wander, last=alarm, shuffled=shuffled)
    return after, None if more else alarm


def _advanced(epoch: SeriesEpoch, rows: Block) -> tuple[SeriesEpoch, Array, Array]:
    """The epoch after a check's `rows`, their scores in typical units, and the variance of their sum."""
    width = rows.x.shape[1]
    marks = [*epoch.marks, replace(epoch.now, next=Place.of(rows.others, 0))]
    if len(epoch.origin) < width:
        marks = [replace(mark, sums=widened(mark.sums, width)) for mark in marks]
    past, origin = marks[-1], padded(epoch.origin, width).copy()
    for column in np.flatnonzero((past.sums[0] == 0) & np.isfinite(rows.x).any(axis=0)):
        origin[column] = np.median(rows.x[np.isfinite(rows.x[:, column]), column])
    values, weights = _centred(rows, origin)
    weights, ignored = without_outliers(values, weights, past.sums, padded(epoch.ignored, width))
    new = sums_of(values, weights)
    now = SeriesMark(past.checks + 1, past.rows + len(rows), past.sums + new)
    kept = tuple(mark for mark in marks if mark.rows and is_kept(mark.checks, now.checks))
    most = max(min(_RECENT_ROWS, _RECENT_CELLS // max(width, 1)) // len(rows), 1)
    recent = (*epoch.recent, replace(rows[np.arange(len(rows))], x=np.where(weights > 0, rows.x, np.nan)))

    mean = mean_of(now.sums)
    typical = noise_of(now.sums, mean) / now.rows
    typical = np.where(typical > 1e-300, typical, np.inf)
    scores, variance = weights * (values - mean) / np.sqrt(typical), noise_of(new, mean) / typical
    return (
        SeriesEpoch(now, kept, origin, ignored, recent[-most:]),
        np.nan_to_num(scores),
        np.nan_to_num(variance),
    )


def _change(
    settings: DriftAlarms, epoch: SeriesEpoch, wander: Wander, names: tuple[str, ...], wanted: Least
) -> tuple[Change | None, bool]:
    """The change that the tests find, if any, and whether the rows were seen to be dependent."""
    now, total = epoch.now, epoch.now.sums[:, None]
    marks = [mark for mark in epoch.marks if is_due(mark.checks, now.checks)]
    tests = int(np.count_nonzero(now.sums[0]))
    if not marks or not tests:
        return None, False
    strict, lenient = critical_values(settings, now.checks - 1, len(marks), tests)
    earlier = np.stack([mark.sums for mark in marks], axis=1)
    gaps, errors = compared(total, earlier, epoch.origin)
    spreads = np.sqrt(noise_of(now.sums, mean_of(now.sums)) / np.maximum(now.sums[3], 1e-300))
    least = np.maximum(wanted[0], wanted[1] * spreads)
    z = np.abs(gaps) / errors * matters(gaps, errors, least)
    if not z.max() > strict:
        return None, False

    before = np.array([mark.rows for mark in marks])
    after = now.rows - before
    lengths = np.minimum(before, after) / PART
    inflation = wander.measured(after // PART, lengths)
    if readings := [mark.reading for mark in marks if mark.reading is not None]:
        first, newest = epoch.marks[0], Place.of(epoch.recent[-1].others, len(epoch.recent[-1]) - 1)
        passed = max(newest.passed - (first.next or newest).passed, 0)
        inflation = allowing_for(inflation, readings, lengths, 1 + passed / (now.rows - first.rows))
    inflation = inflation.borrowed((total[0] / earlier[0] - 1) * (before / after)[:, None])
    worth = earlier[0] * (total[0] - earlier[0]) / total[0]
    rows = before * after / now.rows
    z *= (z > strict) & inflation.upholds(z, rows, wander.persists(after // PART), strict, lenient, worth)
    if not z.any():
        return None, False
    window, lead = np.unravel_index(z.argmax(), z.shape)
    # Among shuffled rows a change comes in slowly, so only the readings from well before it are clean.
    clean = max(np.count_nonzero(after >= _WELL_BEFORE * after[window]), 1) if readings else len(marks)
    dependent = bool(inflation.dependent[:clean].any())
    start = _start(epoch, int(lead))
    gaps, errors = compared(now.sums, start.sums, epoch.origin)
    errors *= np.sqrt(inflation.likely[window])
    evidence = np.abs(gaps) / errors
    clear = -NormalDist().inv_cdf(_NAMING_ERROR / (2 * tests))
    named = ((evidence > clear) | (np.arange(len(names)) == lead)) & matters(gaps, errors, least)
    order = [k for k in np.argsort(-evidence).tolist() if named[k]]
    sizes = tuple(gaps[order].tolist()), tuple(errors[order].tolist())
    return Change(now.rows - start.rows, tuple(order), *sizes, start.next) if order else None, dependent


def _start(epoch: SeriesEpoch, lead: int) -> SeriesMark:
    """The mark, or the recent row, after which a shift best fits the series `lead`."""
    now, rows = epoch.now, _joined(epoch.recent, len(epoch.origin))
    values, weights = _centred(rows, epoch.origin)
    whole, total = now.sums[1:3, lead]
    # The weight and the weighted sum from each mark on, and then from each recent row on.
    after = np.hstack(
        [
            np.array([(now.sums - mark.sums)[1:3, lead] for mark in epoch.marks]).T,
            np.cumsum([weights[::-1, lead], (weights * values)[::-1, lead]], axis=1)[:, :19:-1],
        ]
    )
    information = after[0] * (1 - after[0] / whole)
    fits = (after[1] - after[0] * total / whole) ** 2 / np.where(
        information > 1e-9 * whole, information, np.inf
    )
    if (best := int(fits.argmax())) < len(epoch.marks):
        return epoch.marks[best]
    row = best - len(epoch.marks)
    sums = now.sums - sums_of(values[row:], weights[row:])
    return SeriesMark(0, now.rows - len(rows) + row, sums, Place.of(rows.others, row))
