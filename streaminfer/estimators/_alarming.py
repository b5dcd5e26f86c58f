"""Feeding a regression's rows to its drift alarms."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from streaminfer._block import Block
from streaminfer.estimators._blocks import BlockFeeder, FitInputs, Progress
from streaminfer.features._layout import Layout
from streaminfer.features._rows import Rows
from streaminfer.features._variables import Variables
from streaminfer.inference._fit import Alarm
from streaminfer.methods._base import Problem
from streaminfer.methods._drift._moves import WatchProblem
from streaminfer.methods._drift._places import PASSED
from streaminfer.methods._drift._watcher import DriftWatcher, Watch

R = TypeVar("R", Rows, Block)


class AlarmFeeder(BlockFeeder[DriftWatcher]):
    """Leaves out rows of zero weight, and hands over the rows of several checks at once where it may."""

    _watched: tuple[Problem, WatchProblem] | None = None

    def problem(self, layout: Layout, variables: Variables) -> tuple[tuple[str, ...], Problem]:
        terms, problem = super().problem(layout, variables)
        if not layout.width:
            return terms, problem
        if (known := self._watched) is None or known[0] is not problem:
            references = self.schema.references(layout, variables)
            known = self._watched = problem, WatchProblem.of(problem, terms, references)
        return terms, known[1]

    def inputs(
        self,
        track: Progress,
        variables: Variables,
        more: Sequence[Rows] = (),
        settled: int | None = None,
        coded: bool = False,
    ) -> FitInputs:
        """The alarms keep their newest rows, and plain numbers are copied soonest as they lie."""
        return super().inputs(track, variables, more, settled, coded and track.layout.origin is None)

    def watched(
        self, track: Progress, variables: Variables, rows: Rows, seen: int
    ) -> tuple[Progress, list[Alarm]]:
        """`track` after `rows`, and the alarms raised. `seen` rows, of any weight, came before them."""
        track, rows = _upgraded(track), _counted(rows, seen - track.n)
        alarms: list[Alarm] = []
        start = 0
        while len(rows) - start >= (room := self.room(track)):
            if isinstance(track.state, Watch):
                size = room + track.n - track.done
                more = min(
                    self.algorithm.checks_to_go(track.state, size) - 1, (len(rows) - start - room) // size
                )
                # A new column or level must arrive with its own check, and no earlier.
                if more and all(
                    map(track.layout.covers, [*track.pending, rows[start : start + room + more * size]])
                ):
                    room += more * size
            track = self.closed(track, variables, [rows[start : start + room]])
            alarms += track.state.raised if isinstance(track.state, Watch) else ()
            start += room
        return self.pushed(track, variables, rows[start:]), alarms


def _counted(rows: Rows, passed: int) -> Rows:
    """The rows that have weight, each with the number before it that had none."""
    if rows.weight is None or rows.weight.all():
        return _with_passed(rows, np.broadcast_to(passed, len(rows)))
    weightless = rows.weight == 0
    return _with_passed(rows, passed + np.cumsum(weightless))[np.flatnonzero(~weightless)]


def _with_passed(rows: R, passed: np.ndarray) -> R:
    return replace(rows, others={**(rows.others or {}), PASSED: passed})


def _upgraded(track: Progress) -> Progress:
    """The rows in a version 1 checkpoint lack the count of those passed over."""

    def marked(parts: tuple[R, ...]) -> tuple[R, ...]:
        return tuple(part if part.others else _with_passed(part, np.zeros(len(part), int)) for part in parts)

    state = track.state
    if isinstance(state, Watch) and state.epoch is not None and state.wander is None:
        state = replace(state, epoch=replace(state.epoch, recent=marked(state.epoch.recent)))
    return replace(track, state=state, pending=marked(track.pending))
