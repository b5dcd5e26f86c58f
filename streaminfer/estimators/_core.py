"""The one mutable thing in a regression: what it has learned, and the rows waiting to join that."""

from __future__ import annotations

import itertools
import math
import sys
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._loops import Lane
from streaminfer._loops._reader import Plan, Read, RowReader
from streaminfer._model import Needs
from streaminfer.errors import CheckpointError, ConfigurationError, DataError
from streaminfer.estimators import _clustering, _counting, _knots, _merging, _panels
from streaminfer.estimators._alarming import AlarmFeeder
from streaminfer.estimators._blocks import MethodFeeder, Progress
from streaminfer.estimators._predictor import Predictor
from streaminfer.estimators._reporting import snapshot_of
from streaminfer.estimators._state import RegressionState
from streaminfer.families._base import Family
from streaminfer.features._counts import copies_in, expanded
from streaminfer.features._packed import row_format, unpacked
from streaminfer.features._parts import for_predictions
from streaminfer.features._plans import plan_to_learn, plan_to_predict
from streaminfer.features._row_reader import read_point, read_row
from streaminfer.features._rows import Rows
from streaminfer.features._variables import Variables
from streaminfer.inference._fit import Alarm
from streaminfer.inference._snapshot import Snapshot

_MOST_ALARMS = 100


def _reader(plan: Plan | None) -> Read | None:
    return None if plan is None else RowReader(plan).read


class RegressionCore:
    """A `Core`. Single rows wait in its `lane` until a block is due; all else goes through `state`.

    Every change is worked out in full and then stored by `restore`, so a call that raises changes nothing.
    """

    def __init__(self, method: str, feeder: MethodFeeder, watcher: AlarmFeeder | None) -> None:
        self.method, self.feeder, self.watcher, self.schema = method, feeder, watcher, feeder.schema
        self.lane = Lane()
        self._planned_for: Variables | None = None
        self.restore(RegressionState())

    def __reduce__(self) -> tuple[Any, ...]:
        return RegressionCore, (self.method, self.feeder, self.watcher), self.export()

    def __setstate__(self, state: RegressionState) -> None:
        self.restore(state)

    @property
    def n(self) -> int:
        return self.fed - self.state.surplus

    @property
    def fed(self) -> int:
        """The rows that the method has been given. With counts, they are not the rows that were read."""
        return self.state.track.n + len(self.lane.staged) // self._format.size

    @property
    def skipped(self) -> int:
        return self.state.skipped + self.lane.gaps

    @property
    def taken(self) -> int:
        return self.n

    @property
    def width(self) -> int:
        return self.state.track.layout.width

    @property
    def needs(self) -> Needs:
        return Needs(
            *self.schema.columns(),
            self.schema.target_column,
            self.schema.text is not None,
            self.schema.knots_from_rows,
        )

    @property
    def alarms(self) -> Mapping[str | None, tuple[Alarm, ...]]:
        return {None: self.state.alarms} if self.state.alarms else {}

    @property
    def ordered(self) -> bool:
        return self.watcher is not None

    @property
    def needs_pilot(self) -> bool:
        loss = self.feeder.setup.loss
        return self.schema.knots_from_rows or not (isinstance(loss, Family) and loss.quadratic)

    @property
    def _waits_for_knots(self) -> bool:
        return bool(_knots.rows_wanted(self.schema, self.state.variables))

    def _settled(self) -> RegressionState:
        """What `export` gives, with any knots fixed by the rows so far."""
        return _knots.settled(self.feeder, self.export())

    def _with_gaps(self) -> RegressionState:
        return replace(self.state, skipped=self.skipped) if self.lane.gaps else self.state

    def export(self) -> RegressionState:
        state = self._with_gaps()
        # The staged rows never complete a block, so they only join those that wait for one.
        for rows in self.staged_rows():
            state = replace(state, weights=_counting.kind_of_weights(state.weights, self.schema, [rows]))
            state = replace(state, clusters=_clustering.with_rows(state.clusters, self.schema, [rows]))
            if self._waits_for_knots:
                return replace(state, track=_knots.waiting(state.track, [rows]))
            state = replace(state, track=self.feeder.pushed(state.track, state.variables, rows))
            if self.watcher is not None:
                seen = state.track.n - len(rows) - state.watch_start
                state = replace(
                    state, watch=self.watcher.watched(state.watch, state.variables, rows, seen)[0]
                )
        return state

    def restore(self, state: object) -> None:
        if not isinstance(state, RegressionState):
            raise CheckpointError("The checkpoint does not hold the state of a regression.")
        room = self.feeder.room(state.track)
        if wanted := _knots.rows_wanted(self.schema, state.variables):
            room = wanted - state.track.n
        elif self.watcher is not None:
            room = min(room, self.watcher.room(state.watch))
        room = 1 if self.schema.has_counts else min(room, _clustering.spare(state.clusters, self.schema) + 1)
        self._format = row_format(self.schema, state.variables)
        lane = self.lane
        if state.variables is not self._planned_for or not state.track.n:
            lane.pack, lane.point, self._planned_for = None, None, state.variables
        self.predictor: Predictor | None = None
        self._classes: list[tuple[Any, int]] | None = None
        self.state: RegressionState = state
        lane.follow, lane.gaps, lane.staged = None, 0, bytearray()
        lane.limit = min((room - 1) * self._format.size, sys.maxsize)

    def staged_rows(self) -> list[Rows]:
        return (
            [unpacked(bytes(self.lane.staged), self.schema, self.state.variables)] if self.lane.staged else []
        )

    def snapshot(self, level: float, anytime: bool | int) -> Snapshot:
        if self._waits_for_knots:
            return snapshot_of(
                self.feeder, self._settled(), [], self.method, level, anytime, knots_fixed=False
            )
        return snapshot_of(self.feeder, self._with_gaps(), self.staged_rows(), self.method, level, anytime)

    def skip(self, count: int, empty: int = 0) -> None:
        """Count rows with a missing value, and `empty` ones, which were read but have a count of zero."""
        self.state = replace(
            self.state, skipped=self.state.skipped + count, surplus=self.state.surplus - empty
        )

    def reject(self, count: int, reason: str) -> None:
        state = self.state
        self.state = replace(
            state,
            skipped=state.skipped + count,
            rejected=state.rejected + count,
            rejection=state.rejection or reason,
        )

    def learn_row(self, x: Any, y: Any, w: Any, offset: Any) -> None:
        """Learn one row by the full reader: one that the plan did not take, or that completes a block."""
        schema, variables = self.schema, self.state.variables
        row = read_row(schema, variables, self.fed, x, y, w, offset)
        if row is None or row.empty:
            self.skip(int(row is None), int(row is not None))
            return
        data = row_format(schema, row.variables).pack(
            *row.numbers, *row.codes, row.y, row.weight, row.offset, *row.others
        )
        if row.variables is not variables:
            self.learn(row.variables, [*self.staged_rows(), unpacked(data, schema, row.variables)])
        elif len(self.lane.staged) < self.lane.limit:
            self.lane.staged += data
        else:
            self._complete_block(data)
        if self.lane.pack is None:
            self.lane.pack = _reader(plan_to_learn(schema, self.state.variables))

    def _complete_block(self, data: bytes) -> None:
        """Learn the staged rows and one more where they lie: a copy of a block is slow."""
        lane, variables = self.lane, self.state.variables
        staged, length = lane.staged, len(lane.staged)
        try:
            staged += data
            self.learn(variables, [unpacked(staged, self.schema, variables)])
        finally:
            if lane.staged is staged:  # Nothing was stored.
                lane.staged = staged[:length]

    def learn(self, variables: Variables, parts: list[Rows], skipped: int = 0, empty: int = 0) -> None:
        """Learn `parts`, which begin with the staged rows. `variables` include what they bring."""
        state, schema, watcher = self.state, self.schema, self.watcher
        if variables is not state.variables:
            self.feeder.check(variables)
            if state.track.had_offsets and schema.sign(variables) != schema.sign(state.variables):
                raise DataError(
                    "The target's second label shows that the first was the event, but offsets were already "
                    "applied the other way. Start again with event= (--event) set"
                )
        clusters = _clustering.with_rows(state.clusters, schema, parts)
        track, watch, start = state.track, state.watch, state.watch_start
        fed: Iterator[Rows] = iter(parts)
        if schema.has_counts:
            fed = expanded(parts, schema.repeats, track.n)
        if wanted := _knots.rows_wanted(schema, variables):
            while track.n < wanted and (rows := next(fed, None)) is not None:
                track = _knots.waiting(track, [rows])
            if track.n >= wanted:
                variables = _knots.with_knots(schema, variables, track.pending[0])
                # Rows from before a merge are not watched.
                waited = filter(len, (track.pending[0][:start], track.pending[0][start:]))
                track, fed = Progress(), itertools.chain(waited, fed)
        raised: list[Alarm] = []
        for rows in fed:
            track = self.feeder.pushed(track, variables, rows)
            if watcher is not None and track.n > start:
                watch, found = watcher.watched(watch, variables, rows, track.n - len(rows) - start)
                raised += [
                    replace(alarm, row=alarm.row + start, start=alarm.start + start) for alarm in found
                ]
        alarms = (*state.alarms, *raised)[-_MOST_ALARMS:]
        self.restore(
            replace(
                state,
                variables=variables,
                track=track,
                watch=watch,
                alarms=alarms,
                clusters=clusters,
                skipped=self.skipped + skipped,
                surplus=state.surplus + track.n - state.track.n - sum(map(len, parts)) - empty,
                copies=state.copies
                + sum(float(np.sum(copies_in(p.others or {}))) for p in parts if schema.has_counts),
                weights=_counting.kind_of_weights(state.weights, schema, parts),
            )
        )
        if watcher is not None and (callback := watcher.algorithm.settings.on_alarm) is not None:
            for alarm in raised:
                callback(alarm)

    def predict_row(self, x: Any, offset: Any) -> Any:
        """The linear predictor at a row that the lane did not take; NaN if it has a missing value."""
        if not self.fed:
            return offset
        lane, schema, variables = self.lane, for_predictions(self.schema), self.state.variables
        lane.point = lane.point or _reader(plan_to_predict(schema, variables))
        if lane.point is None or (point := lane.point(x, None, None, offset)) is None:
            row = read_point(schema, variables, x, offset)
            point = row is not None and np.array([*row.numbers, *row.codes, row.offset]).tobytes()
        if point is False:
            return math.nan
        predictor = self.current_predictor()
        eta = predictor.predict(lane.staged, point)
        return eta if predictor.effects is None else eta + _panels.effects_at(predictor.effects, x)

    def current_predictor(self) -> Predictor:
        if self.predictor is None or not self.predictor.catch_up(self.lane.staged):
            if self._waits_for_knots:
                state = self._settled()
                self.predictor = Predictor(
                    self.feeder, state.track, state.variables, [], len(self.lane.staged)
                )
            else:
                state = self.state
                self.predictor = Predictor(self.feeder, state.track, state.variables, self.staged_rows())
            self.lane.follow = self.predictor.predict if self.predictor.effects is None else None
        return self.predictor

    def reported_classes(self) -> list[tuple[Any, int]]:
        """The target's labels in the order of the terms, each with its code."""
        if self._classes is None:
            variables = self.state.variables
            self._classes = [(variables.classes[code], code) for code in self.schema.class_order(variables)]
        return self._classes

    def why_not_mergeable(self) -> str | None:
        if self.feeder.algorithm.merging is None:
            return f"{self.method} follows one path through the rows; only prox-newton keeps sums that add up"
        if self.feeder.setup.half_life is not None and not self.feeder.setup.timed:
            return "with a half_life in rows, a row's weight depends on its place in one stream"
        return None

    def absorb(self, other: RegressionCore) -> None:
        left, right = self.export(), other.export()
        clusters = _clustering.joined(left.clusters, right.clusters, self.schema)
        self.restore(replace(_merging.merged(self.feeder, left, right), clusters=clusters))

    def seed(self) -> None:
        self.restore(_merging.seeded(self.feeder, self._settled()))

    def pin(self) -> None:
        if reason := self.why_not_mergeable():
            raise ConfigurationError(f"This model cannot make further passes: {reason}.")
        state = _merging.pinned(self.feeder, self._settled())
        self.watcher = None
        self.restore(state)

    def keep_drift(self, result: Snapshot) -> None:
        for warning in result.warnings:
            if warning.code == "drift":
                self.state = replace(self.state, drift=warning.message)

    def adopt(self, refined: RegressionCore) -> None:
        mine, theirs = self._settled(), refined.export()
        same = (
            theirs.variables.codes == mine.variables.codes and theirs.variables.names == mine.variables.names
        )
        if refined.n != self.n or not same:
            raise DataError(
                f"A further pass must read the same rows, but it read {refined.n:,} and the first {self.n:,}"
                + ("" if same else ", with other columns or levels")
            )
        track = _merging.unpinned(self.feeder, self.feeder.closed(theirs.track, theirs.variables))
        start = self.fed if self._waits_for_knots else mine.watch_start
        self.restore(replace(mine, track=track, watch_start=start))
