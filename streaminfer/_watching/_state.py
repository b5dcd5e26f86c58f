"""Everything that a monitor has learned, as one immutable value, and how rows advance it.

Rows are cut twice, at positions that do not depend on how they arrived: into *steps* for the clock, the join
and the alarms, and then into blocks for the sums.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from streaminfer._block import Array
from streaminfer._clock import TIME, Clock, iso, without_strays
from streaminfer._keyed._set import KeySet
from streaminfer._records import record
from streaminfer._watching._alarms import NUMBERED, Watches
from streaminfer._watching._features import FeatureSums
from streaminfer._watching._placed import PLACE, placed_later
from streaminfer._watching._plan import Plan
from streaminfer._watching._reader import NO_ID
from streaminfer._watching._scored import Scored
from streaminfer._watching._seen import Seen
from streaminfer._watching._tracks import BLOCK, STAMP, Track, cut
from streaminfer._watching._waiting import Limits, Waiting
from streaminfer.errors import DataError
from streaminfer.features._rows import Rows, joined
from streaminfer.inference._fit import Alarm

_STEP = 8192
_DAY = 86_400.0


@record("monitor", since=2)
class MonitorState:
    seen: Seen
    pending: tuple[Rows, ...] = ()
    """The rows of the unfinished step. The fields below do not count them."""
    stepped: int = 0
    predictions: int = 0
    scored: Track[Scored] = Track(Scored())
    features: Track[FeatureSums] = Track(FeatureSums())
    waiting: Waiting = Waiting()
    clock: Clock = Clock()
    clock_shift: float = 0.0
    """Added to times, so that setting the clock anew ages no row."""
    arrived: float | None = None
    """The time by which waiting rows expire, which a lone row dated ahead of its neighbours does not move."""
    watches: Watches = Watches()
    alarms: tuple[Alarm, ...] = ()
    skipped: int = 0
    rejected: int = 0
    rejection: str = ""
    """Why the first of the `rejected` rows was."""
    clusters: dict[str, KeySet] | None = None
    """The clusters so far, for the limit on their number."""

    @property
    def taken(self) -> int:
        return self.stepped + sum(map(len, self.pending))


def step_size(plan: Plan) -> int:
    if plan.alarms is not None:
        return int(plan.alarms.every)
    # With no join and no clock, a step only hands its rows on, so it may as well fill a block.
    timed = any(role.name == TIME for role in plan.schema.roles)
    return _STEP if plan.id is not None or timed else BLOCK


def pushed(plan: Plan, state: MonitorState, seen: Seen, rows: Rows) -> tuple[MonitorState, list[Alarm]]:
    """`state` after `rows`, of which it keeps no reference, and the alarms that they raise."""
    check_event(plan, state, seen)
    state, raised = replace(state, seen=seen), list[Alarm]()
    steps, pending = cut(state.pending, rows, step_size(plan))
    for step in steps:
        state, pairs, asked = _stepped(plan, state, step)
        if plan.alarms is not None:
            now = state.predictions, iso(state.clock.now)
            watches, alarms = state.watches.after(plan, seen, pairs, asked, *now)
            state, raised = replace(state, watches=watches), raised + alarms
    return replace(state, pending=pending), raised


def caught_up(plan: Plan, state: MonitorState) -> MonitorState:
    """`state` as if its unfinished step were whole."""
    return replace(_stepped(plan, state, joined(state.pending))[0], pending=()) if state.pending else state


def closed(plan: Plan, state: MonitorState) -> MonitorState:
    """`state` with every row in its sums."""
    state = caught_up(plan, state)
    scored, features = state.scored.closed(plan, state.seen), state.features.closed(plan, state.seen)
    return replace(state, scored=scored, features=features)


def merged(plan: Plan, left: MonitorState, right: MonitorState) -> MonitorState:
    """Both streams, `right` after `left`. A prediction that waits in one finds its label in the other."""
    seen = left.seen.joined(right.seen, plan)
    left, right = caught_up(plan, left), caught_up(plan, right)
    for side in (left, right):
        check_event(plan, side, seen)
    runs = tuple(replace(run, rows=placed_later(run.rows, left.predictions)) for run in right.waiting.runs)
    shift = 0.0 if plan.timed_wait else left.stepped
    waiting, pairs = left.waiting.merge(replace(right.waiting, runs=runs), shift, _limits(plan))

    # Rows that are not yet in the sums stay rows, so that small shards need not know the task.
    mine, theirs = left.scored.beside(right.scored, plan)
    later = replace(theirs.sums, sums=theirs.sums.sums.placed_later(left.predictions))
    pending = [placed_later(rows, left.predictions) for rows in theirs.pending]
    scored = replace(mine, sums=mine.sums.merge(later), done=mine.done + theirs.done)
    for rows in (*pending, *([pairs] if pairs else [])):
        scored = scored.pushed(plan, seen, rows)
    ours, others = left.features.closed(plan, left.seen).beside(right.features.closed(plan, right.seen), plan)
    return MonitorState(
        seen,
        stepped=left.stepped + right.stepped,
        predictions=left.predictions + right.predictions,
        scored=scored,
        features=replace(
            ours, sums=ours.sums.merge(others.sums, right.seen, seen), done=ours.done + others.done
        ),
        waiting=waiting,
        clock=left.clock.joined(right.clock, plan.setup.half_life)[0],
        clock_shift=right.clock_shift,
        arrived=max((side.arrived for side in (left, right) if side.arrived is not None), default=None),
        skipped=left.skipped + right.skipped,
        rejected=left.rejected + right.rejected,
        rejection=left.rejection or right.rejection,
    )


def check_event(plan: Plan, state: MonitorState, seen: Seen) -> None:
    """Refuse a second label that changes what the first meant, once sums have been made of that."""
    first = [label for label in state.seen.labels if label is not None]
    if state.scored.done and seen.classifies and len(first) == 1:
        before, now = (each.event(plan) == first[0] for each in (state.seen, seen))
        if before != now:
            raise DataError(
                f"The second label of {plan.label!r} shows that {first[0]!r} was {'not ' * before}the event, "
                "but its rows were already counted the other way. Start again with event= (--event) set"
            )


def _limits(plan: Plan) -> Limits:
    return Limits(plan.max_waiting, plan.max_wait)


def _stepped(plan: Plan, state: MonitorState, rows: Rows) -> tuple[MonitorState, Rows, Rows]:
    """`state` after one step, the step's scored pairs, and the features of its new predictions."""
    state, rows = _timed(plan, state, rows)
    models = len(plan.predictions)
    whole, waiting = replace(rows, numbers=rows.numbers[:models]), state.waiting
    predicted = ~np.isnan(rows.numbers[0])
    complete = predicted & ~np.isnan(rows.y)
    if plan.id is None:
        pairs = _picked(whole, complete)
    else:
        assert rows.others is not None
        whole = replace(whole, others={**rows.others, PLACE: state.predictions + np.cumsum(predicted) - 1.0})
        named = rows.others["id"] != NO_ID
        pairs, ends = _picked(whole, complete & ~named), np.flatnonzero(complete & ~named)
        if len(places := np.flatnonzero(named)):
            waiting, found, at, new = waiting.join(_picked(whole, named), _limits(plan))
            predicted = predicted & ~named
            predicted[places[new]] = True
            pairs = joined([pairs, found])[np.argsort(np.append(ends, places[at]))] if len(pairs) else found
    asked = _picked(replace(rows, numbers=rows.numbers[models:]), predicted)
    return (
        replace(
            state,
            stepped=state.stepped + len(rows),
            predictions=state.predictions + len(asked),
            scored=state.scored.pushed(plan, state.seen, pairs),
            features=state.features.pushed(plan, state.seen, asked) if plan.features else state.features,
            waiting=waiting,
        ),
        pairs,
        asked,
    )


def _timed(plan: Plan, state: MonitorState, rows: Rows) -> tuple[MonitorState, Rows]:
    """With the rows' stamps, by which they fade, and when they `arrived`, by which they expire."""
    others, setup = dict(rows.others or {}), plan.setup
    times, before = np.full(len(rows), np.nan), state.clock
    if TIME in others and len(dated := np.flatnonzero(~np.isnan(others[TIME]))):
        half_life = setup.half_life if setup.timed else None
        clock, ticks = before.read(others[TIME][dated], half_life)
        sane, shift = dated[~np.isnan(ticks)], state.clock_shift
        if clock.resets > before.resets and before.now is not None and len(sane):
            shift += before.now - others[TIME][sane[0]] + ticks[~np.isnan(ticks)][0] * (half_life or _DAY)
        times[sane] = others[TIME][sane] + shift
        state = replace(state, clock=clock, clock_shift=float(shift))
    if setup.half_life is not None or plan.alarms is not None:
        numbers = state.predictions + np.cumsum(~np.isnan(rows.numbers[0]), dtype=float)
        if setup.half_life is not None:
            others[STAMP] = times if setup.timed else numbers
        if plan.alarms is not None:
            others[NUMBERED] = numbers
    if plan.id is not None and plan.timed_wait:
        # Rows that come before any time has do not age.
        times = without_strays(times, (plan.max_wait or 0.0) / 10)
        arrived = np.fmax(np.fmax.accumulate(times), np.nan if state.arrived is None else state.arrived)
        others["arrived"] = arrived
        state = state if np.isnan(arrived[-1]) else replace(state, arrived=float(arrived[-1]))
    elif plan.id is not None:
        others["arrived"] = state.stepped + np.arange(len(rows), dtype=np.float64)
    return state, replace(rows, others=others or None)


def _picked(rows: Rows, marks: Array) -> Rows:
    return rows if marks.all() else rows[np.flatnonzero(marks)]
