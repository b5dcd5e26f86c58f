"""The one mutable thing in a regression: what it has learned, and the rows waiting to join that."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from streaminfer.errors import DataError
from streaminfer.estimators._engine import Engine
from streaminfer.estimators._learned import Learned
from streaminfer.estimators._predictor import Predictor
from streaminfer.features._row_reader import read_row
from streaminfer.features._rows import Rows
from streaminfer.features._shortcut import NO_SHORTCUT, make_shortcut, row_format, unpacked
from streaminfer.features._table_reader import read_table
from streaminfer.features._variables import Variables
from streaminfer.inference._fit import Alarm

_MOST_ALARMS = 100


class Learner:
    """Single rows are packed into `staged` until a block is due; everything else goes through `learned`.

    Every change is worked out in full and then stored by `reset`, so a call that raises changes nothing.
    """

    def __init__(self, engine: Engine, watcher: Engine | None) -> None:
        self.engine, self.watcher = engine, watcher
        self._shortcut_for: Variables | None = None
        self.reset(Learned())

    def __getstate__(self) -> tuple[Engine, Engine | None, Learned]:
        return self.engine, self.watcher, self.settled()

    def __setstate__(self, state: tuple[Engine, Engine | None, Learned]) -> None:
        self.engine, self.watcher, learned = state
        self._shortcut_for = None
        self.reset(learned)

    def reset(self, learned: Learned) -> None:
        room = self.engine.room(learned.track)
        if self.watcher is not None:
            room = min(room, self.watcher.room(learned.watch))
        self._row_size = size = row_format(learned.variables).size
        if learned.variables is not self._shortcut_for:
            (self.pack, self.point), self._shortcut_for = NO_SHORTCUT, None
        self.predictor: Predictor | None = None
        # `limit` is the length of `staged` at which the next row completes a block.
        self.learned, self.staged, self.limit = learned, bytearray(), (room - 1) * size

    @property
    def n(self) -> int:
        return self.learned.track.n + len(self.staged) // self._row_size

    def staged_rows(self) -> list[Rows]:
        return [unpacked(bytes(self.staged), self.learned.variables)] if self.staged else []

    def settled(self) -> Learned:
        """`learned` with the staged rows, which never complete a block."""
        return self._after(self.learned, self.staged_rows(), [])

    def count_skipped(self, count: int, rejection: str | None = None) -> None:
        learned = self.learned
        if rejection is not None:
            learned = replace(
                learned, rejected=learned.rejected + count, rejection=learned.rejection or rejection
            )
        self.learned = replace(learned, skipped=learned.skipped + count)

    def learn_row(self, x: Any, y: Any, w: Any, offset: Any) -> None:
        """Learn one row that the shortcut did not take, or that completes a block."""
        variables = self.learned.variables
        row = read_row(self.engine.schema, variables, self.n, x, y, w, offset)
        if row is None:
            self.count_skipped(1)
            return
        data = row_format(row.variables).pack(*row.numbers, *row.codes, row.y, row.weight, row.offset)
        if row.variables is not variables:
            self._learn(row.variables, [*self.staged_rows(), unpacked(data, row.variables)], 0)
        elif len(self.staged) < self.limit:
            self.staged += data
        else:
            self._learn(variables, [unpacked(b"".join([self.staged, data]), variables)], 0)
        self.prepare_shortcut(x)

    def learn_table(self, table: Any, y: Any, w: Any, offset: Any) -> None:
        variables, rows, skipped = read_table(
            self.engine.schema, self.learned.variables, self.n, table, y, w, offset
        )
        if rows is None:
            self.count_skipped(skipped)
        else:
            self._learn(variables, [*self.staged_rows(), rows], skipped)

    def prepare_shortcut(self, example: Any) -> None:
        variables = self.learned.variables
        if self._shortcut_for is not variables and type(example) is dict:
            self.pack, self.point = make_shortcut(self.engine.schema, variables, example)
            self._shortcut_for = variables

    def current_predictor(self) -> Predictor:
        if self.predictor is None or not self.predictor.caught_up(self.staged):
            self.predictor = Predictor(
                self.engine, self.learned.track, self.learned.variables, self.staged_rows()
            )
        return self.predictor

    def _learn(self, variables: Variables, parts: list[Rows], skipped: int) -> None:
        """Learn `parts`, which begin with the staged rows."""
        learned, schema = self.learned, self.engine.schema
        if variables is not learned.variables:
            self.engine.check(variables)
            if learned.track.had_offsets and schema.sign(variables) != schema.sign(learned.variables):
                raise DataError(
                    "The target's second label shows that the first was the event, but offsets were already "
                    "applied the other way. Start again with event= (--event) set"
                )
        raised: list[Alarm] = []
        self.reset(
            self._after(
                replace(learned, variables=variables, skipped=learned.skipped + skipped), parts, raised
            )
        )
        if self.watcher is not None and (callback := self.watcher.method.settings.on_alarm) is not None:
            for alarm in raised:
                callback(alarm)

    def _after(self, learned: Learned, parts: list[Rows], raised: list[Alarm]) -> Learned:
        """`learned` after `parts`; their alarms are appended to `raised`."""
        track, watch, watcher, start = learned.track, learned.watch, self.watcher, learned.watch_start

        def look(before: Any, after: Any, terms: tuple[str, ...]) -> None:
            for alarm in watcher.method.raised(before, after, terms) if watcher else ():
                raised.append(replace(alarm, row=alarm.row + start, start=alarm.start + start))

        for rows in parts:
            track = self.engine.pushed(track, learned.variables, rows)
            if watcher is not None:
                watch = watcher.pushed(watch, learned.variables, rows, look)
        return replace(learned, track=track, watch=watch, alarms=(*learned.alarms, *raised)[-_MOST_ALARMS:])
