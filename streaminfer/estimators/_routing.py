"""Groups for late labels that come without the grouping column: each belongs where its prediction went.

`Routes` joins ids to groups as a monitor joins predictions to labels. A *stray* is a label with an id and no
group. One that follows its prediction is given that group. One that comes first waits here, and is then
written into its prediction's row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streaminfer._block import Array
from streaminfer._records import record
from streaminfer._watching._plan import Plan
from streaminfer._watching._seen import label_code
from streaminfer._watching._waiting import LABEL, Limits, Waiting
from streaminfer.errors import MergeError
from streaminfer.features._exact import coded
from streaminfer.features._frames import Frame
from streaminfer.features._ids import keys_of
from streaminfer.features._labels import plain
from streaminfer.features._rows import Rows

_GROUPED = np.inf
"""Stands for a label that has its own group, and so needs no help."""
_MOST_WORDS = 100


@record("routes", since=2)
class Routes:
    waiting: Waiting = Waiting()
    groups: tuple[str, ...] = ()
    """A prediction waits as the place of its group here."""
    words: tuple[Any, ...] = ()
    """The labels that are not numbers. A stray waits as its `label_code`."""

    def route(
        self, plan: Plan, frame: Frame, codes: Array, names: Sequence[str]
    ) -> tuple[Routes, Array, list[str], Array | None, int]:
        """Take a table whose rows have the groups `names[codes]`, or -1 for none.

        Returns the routes after it; the codes and names with its strays placed; its labels with earlier
        strays written in, or None if there are none; and how many those are.
        """
        if plan.id not in frame.places:
            return self, codes, list(names), None, 0
        keys, gaps, _ = keys_of(frame.fetch(frame.places[plan.id]))
        y, words = _label_codes(plan, frame, self.words)
        groups = list(dict.fromkeys([*self.groups, *names]))
        places = {name: place for place, name in enumerate(groups)}
        codes = np.array([*(places[name] for name in names), -1])[codes]
        predicted = (codes >= 0) & _has(frame, plan.predictions[0])
        rows = np.flatnonzero(~gaps & (predicted | ~np.isnan(y)))
        if not len(rows):
            return self, codes, groups, None, 0

        sides = np.where(predicted, codes, np.nan), np.where((codes >= 0) & ~np.isnan(y), _GROUPED, y)
        others = {"id": keys, "arrived": np.zeros(len(y))}
        taken = Rows(sides[:1], (), sides[1], others=others)[rows]
        waiting, pairs, ends, _ = self.waiting.join(taken, Limits(plan.max_waiting, None))
        strays = np.flatnonzero(pairs.y != _GROUPED)
        ends, homes, labels = rows[ends[strays]], pairs.numbers[0][strays], pairs.y[strays]
        early = codes[ends] >= 0
        codes[ends] = homes
        written = None
        if early.any():
            y = y.copy()
            y[ends[early]] = labels[early]
            spelt = {label_code(word): word for word in words}
            written = (
                np.array([spelt.get(v, v) if v == v else None for v in y.tolist()], object) if words else y
            )
        return Routes(waiting, tuple(groups), words), codes, groups, written, int(early.sum())

    def merge(self, other: Routes, plan: Plan) -> Routes:
        if any(
            ((run.status == LABEL) & (run.rows.y != _GROUPED)).any()
            for side in (self, other)
            for run in side.waiting.runs
        ):
            raise MergeError(
                "Some labels came without the grouping column and still wait for their prediction, which may "
                "be in the other shard. Read the rows in one stream, or give the labels' rows their group."
            )
        groups = tuple(dict.fromkeys([*self.groups, *other.groups]))
        places = np.array([*map(groups.index, other.groups), np.nan])
        runs = []
        for run in other.waiting.runs:
            moved = places[np.nan_to_num(run.rows.numbers[0], nan=-1).astype(np.intp)]
            runs.append(replace(run, rows=replace(run.rows, numbers=(moved,))))
        waiting, _ = self.waiting.merge(Waiting(tuple(runs)), 0.0, Limits(plan.max_waiting, None))
        return Routes(waiting, groups, self.words)


def _has(frame: Frame, name: str) -> Array:
    if name not in frame.places:
        return np.zeros(frame.length, dtype=bool)
    series = frame.column(name)
    return series.values >= 0 if series.kind in ("text", "mixed") else ~np.isnan(series.values)


def _label_codes(plan: Plan, frame: Frame, words: tuple[Any, ...]) -> tuple[Array, tuple[Any, ...]]:
    """Each row's label as a number, and `words` with any new. A word past the limit is no label."""
    if plan.label not in frame.places:
        return np.full(frame.length, np.nan), words
    series = frame.column(plan.label)
    if series.kind not in ("text", "mixed", "bool"):
        return series.values, words
    series = coded(series)
    labels = list(map(plain, series.labels))
    words = tuple(dict.fromkeys([*words, *labels]))[:_MOST_WORDS]
    codes = [label_code(label) if label in words else np.nan for label in labels]
    return np.array([*codes, np.nan])[series.values], words
