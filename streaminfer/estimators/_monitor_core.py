"""The one mutable thing in a monitor: what it has learned, and the single rows waiting to join that."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._model import Needs
from streaminfer._watching import _state
from streaminfer._watching._one_row import RowPacker
from streaminfer._watching._plan import REGRESSION, Plan
from streaminfer._watching._reader import read_rows
from streaminfer._watching._report import snapshot_of
from streaminfer._watching._seen import Seen
from streaminfer._watching._state import MonitorState
from streaminfer.errors import CheckpointError, ConfigurationError, DataError, MergeError
from streaminfer.estimators import _clustering
from streaminfer.features._frames import Frame, read_frame
from streaminfer.features._roles import Weight
from streaminfer.features._rows import Rows
from streaminfer.inference._fit import Alarm
from streaminfer.inference._snapshot import Snapshot, with_effects
from streaminfer_connectors._values._python import flat_row

_MOST_ALARMS = 100
_GIVEN_WEIGHT = "the weight w"


class MonitorCore:
    """A `Core`. Plain single rows are packed into `staged`, but never so many that they complete a step."""

    width = 0
    needs_pilot = False

    def __init__(self, plan: Plan) -> None:
        self.plan, self.packer = plan, RowPacker(plan)
        self._nested = any("." in name for name in plan.columns)
        self.restore(MonitorState(Seen.start(plan)))

    def __reduce__(self) -> tuple[Any, ...]:
        return MonitorCore, (self.plan,), self.export()

    def __setstate__(self, state: MonitorState) -> None:
        self.restore(state)

    @property
    def n(self) -> int:
        return self._now().scored.n

    @property
    def skipped(self) -> int:
        if self.plan.id is not None:
            return self.state.skipped
        now = self._now()
        return now.skipped + now.predictions - now.scored.n

    @property
    def taken(self) -> int:
        return self.state.taken + len(self.staged)

    @property
    def needs(self) -> Needs:
        plan = self.plan
        roles = [role for role in plan.schema.roles if role.column is not None]
        bare = {factor.columns[0] for factor in plan.features if not factor.categorical}
        numeric = [*plan.predictions, *(str(role.column) for role in roles if role.numeric)]
        numeric += [plan.label] * (plan.task == REGRESSION)
        text = [name for name in plan.columns if name not in (plan.label, *bare, *numeric)]
        predicted = tuple(name for name in plan.columns if name not in (plan.label, plan.id))
        parts = () if plan.id is None else (predicted, (plan.label,))
        return Needs(plan.columns, tuple(text), tuple(numeric), plan.label, has_formula=True, parts=parts)

    @property
    def alarms(self) -> Mapping[str | None, tuple[Alarm, ...]]:
        return {None: self.state.alarms} if self.state.alarms else {}

    @property
    def ordered(self) -> bool:
        return self.plan.alarms is not None

    def export(self) -> MonitorState:
        if self.staged:
            self.restore(self._after(self.state, self.seen, self.packer.unpack(self.staged))[0])
        return self.state

    def restore(self, state: object) -> None:
        if not isinstance(state, MonitorState):
            raise CheckpointError("The checkpoint does not hold the state of a monitor.")
        room = _state.step_size(self.plan) - (state.taken - state.stepped) - 1
        self._room = min(room, _clustering.spare(state.clusters, self.plan.schema))
        self.state: MonitorState = state
        self.seen, self.staged = state.seen, list[tuple[Any, ...]]()
        self._caught_up: MonitorState | None = None

    def snapshot(self, level: float, anytime: bool | int) -> Snapshot:
        return with_effects(snapshot_of(self.plan, self._now(), level, anytime), (), self.plan.contrasts)

    def reject(self, count: int, reason: str) -> None:
        state = self.export()
        state = replace(state, skipped=state.skipped + count, rejected=state.rejected + count)
        self.restore(replace(state, rejection=state.rejection or reason))

    def learn_row(self, row: Mapping[str, Any], w: Any) -> None:
        row = flat_row(dict(row)) if self._nested else row
        if w is None and len(self.staged) < self._room and (packed := self.packer.pack(self.seen, row)):
            self.seen = packed[0]
            self.staged.append(packed[1])
            return
        if not any(name in row for name in (self.plan.label, *self.plan.predictions)):
            self.plan.schema.require(self.plan.predictions, map(str, row))
        try:
            self.learn_table({name: [row.get(name)] for name in self.plan.columns}, None, w)
        except DataError as error:
            raise DataError(error.reason) from None

    def learn_table(self, table: Any, y: Any, w: Any) -> None:
        plan, frame, state = self.plan, read_frame(table), self.export()
        if not frame.length:
            return
        if y is not None:
            frame = with_column(plan, frame, plan.label, y)
        if w is not None:
            frame = with_column(plan, frame, _GIVEN_WEIGHT, w)
            roles = (Weight("weight", _GIVEN_WEIGHT), *plan.schema.roles[1:])
            plan = replace(plan, schema=replace(plan.schema, roles=roles))
        seen, rows, skipped = read_rows(plan, state.seen, frame)
        state, raised = self._after(replace(state, skipped=state.skipped + skipped), seen, rows)
        self.restore(state)
        if plan.alarms is not None and plan.alarms.on_alarm is not None:
            for alarm in raised:
                plan.alarms.on_alarm(alarm)

    def _after(self, state: MonitorState, seen: Seen, rows: Rows) -> tuple[MonitorState, list[Alarm]]:
        clusters = state.clusters
        if self.plan.setup.clusters:
            predicted = rows[np.flatnonzero(~np.isnan(rows.numbers[0]))]
            clusters = _clustering.with_rows(clusters, self.plan.schema, [predicted])
        state, raised = _state.pushed(self.plan, state, seen, rows)
        return replace(state, clusters=clusters, alarms=(*state.alarms, *raised)[-_MOST_ALARMS:]), raised

    def _now(self) -> MonitorState:
        """The state with its unfinished step taken, which shows how many predictions have their label."""
        state = self.export()
        if self._caught_up is None:
            self._caught_up = _state.caught_up(self.plan, state)
        return self._caught_up

    def why_not_mergeable(self) -> str | None:
        if self.plan.setup.half_life is not None and not self.plan.setup.timed:
            return "with a half_life in rows, a row's weight depends on its place in one stream"
        return None

    def absorb(self, other: MonitorCore) -> None:
        left, right = self.export(), other.export()
        clusters = _clustering.joined(left.clusters, right.clusters, self.plan.schema)
        try:
            self.restore(replace(_state.merged(self.plan, left, right), clusters=clusters))
        except DataError as error:
            raise MergeError(f"{error}.") from None

    def seed(self) -> None:
        self.restore(MonitorState(Seen.start(self.plan)))

    def pin(self) -> None:
        raise ConfigurationError("A monitor makes one pass: a further one would not change its metrics.")

    def adopt(self, refined: MonitorCore) -> None:
        self.pin()

    def keep_drift(self, result: Any) -> None:
        """A monitor has no such warning."""


def with_column(plan: Plan, frame: Frame, name: str, given: Any) -> Frame:
    """`frame` with the column `name`: the one that `given` names, or holds, or one value for all rows."""
    if isinstance(given, str) and given == name:
        return frame
    if isinstance(given, str):
        plan.schema.require([given], frame.names)
        given = frame.fetch(frame.places[given])
    elif not hasattr(given, "__len__"):
        given = np.full(frame.length, given)
    names = [*(other for other in frame.names if other != name), name]
    return Frame(
        names, frame.length, lambda k: given if names[k] == name else frame.fetch(frame.places[names[k]])
    )
